"""`pecmp ucmp`: routing in rotor networks."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pecmp.errors import InputError
from pecmp.formats.schedules import ScheduleKind, generate
from pecmp.rotor import (
    MAX_HOPS,
    MAX_PATHS,
    MAX_TIES,
    PAPER_SLICE_NS,
    RotorRouting,
    RotorSpec,
    byte_thresholds,
)
from pecmp_cli.commands.changes import RolloutOptions
from pecmp_cli.options import Json, argument, example, option
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp.ucmp.study import GroupMember, Summary
    from pecmp_runtime.operator import ChangeOptions, Operator, Outcome


def _count(name: str, help: str, most: int, least: int = 1) -> Any:
    return option(f"{name} N", help, min=least, max=most)


@example("pecmp ucmp paths examples/rotor.yaml --from 0 --to 5")
def paths(
    file: Annotated[Path, argument("SCHEDULE", "A schedule file, or a fabric with a schedule.")],
    routing: Annotated[
        RotorRouting | None,
        option(
            "--routing",
            "By flow size, by direct circuits, via a random ToR, or by the k shortest paths.",
            case_sensitive=False,
        ),
    ] = None,
    k: Annotated[int | None, _count("--k", "ksp: how many paths.", MAX_PATHS)] = None,
    relax: Annotated[
        int | None, _count("--relax", "Further two-hop paths for long flows.", MAX_PATHS, 0)
    ] = None,
    max_ties: Annotated[
        int | None, _count("--max-ties", "How many equally good paths to keep.", MAX_TIES)
    ] = None,
    max_hops: Annotated[int | None, _count("--max-hops", "The longest path.", MAX_HOPS)] = None,
    hops_per_slice: Annotated[
        int | None, _count("--hops-per-slice", "The hops that fit in one time slice.", 10**6)
    ] = None,
    max_buckets: Annotated[
        int | None,
        _count("--max-buckets", "The most classes of flow size; by default, all that fit.", 64),
    ] = None,
    alpha: Annotated[
        float | None, option("--alpha X", "The weight of hops against latency.")
    ] = None,
    source: Annotated[str | None, option("--from TOR", "List the paths from this ToR.")] = None,
    destination: Annotated[str | None, option("--to TOR", "With --from: to this ToR.")] = None,
    start: Annotated[int | None, option("--start SLICE", "Only those that start in it.")] = None,
    as_json: Json = False,
) -> None:
    """Compute the paths between all ToRs, and report their number, hops and cost in a switch."""
    from pecmp.ucmp.circuits import Circuits
    from pecmp.ucmp.compiler import bucket_limit
    from pecmp.ucmp.fabric import checked_alpha
    from pecmp.ucmp.study import describe_groups, load_rotor, summarise

    spec, selector = load_rotor(file, lambda note: print_note(f"note: {note}"))
    changes: dict[str, Any] = {"routing": routing, "k": k, "relax": relax, "max_ties": max_ties}
    changes |= {"max_hops": max_hops, "hops_per_slice": hops_per_slice}
    policy = replace(spec.paths, **{key: v for key, v in changes.items() if v is not None})
    spec = RotorSpec(spec.optics, spec.alpha if alpha is None else checked_alpha(alpha), policy)
    if source is not None and destination is not None:
        _print_members(list(describe_groups(spec, source, destination, start)), as_json)
    elif (source, destination, start) != (None, None, None):
        raise InputError.of("a group needs both its ends", "give --from and --to")
    else:
        circuits = Circuits.of(spec.optics.schedule, policy.hops_per_slice)
        summary = summarise(circuits, policy, max_buckets or bucket_limit(selector))
        (_print_summary_json if as_json else _print_summary)(spec, summary)


@example("pecmp ucmp schedule --tors 8 --uplinks 2")
def schedule(
    tors: Annotated[int, option("--tors N", "How many top-of-rack switches (ToRs).")],
    uplinks: Annotated[int, option("--uplinks N", "How many uplinks each has.")],
    random: Annotated[bool, option("--random", "Pair them at random, not round-robin.")] = False,
    seed: Annotated[int, option("--seed N", "Seeds --random.")] = 0,
) -> None:
    """Print a schedule file in which every pair of ToRs is connected once a cycle."""
    from pecmp.formats.schedules import ScheduleFile, format_schedule

    kind = ScheduleKind.RANDOM if random else ScheduleKind.ROUND_ROBIN
    content = ScheduleFile(generate(kind, tors, uplinks, seed), 1, PAPER_SLICE_NS * 1000, 0)
    print(format_schedule(content), end="")


@example("pecmp ucmp alpha 2")
def alpha(
    alpha: Annotated[float, argument("ALPHA", "The weight of hops against latency.")],
    rollout: RolloutOptions,
) -> None:
    """Change α, the weight of bandwidth against latency, in a running network.

    A larger one moves growing flows to fewer hops sooner.
    """
    from pecmp.ucmp.fabric import checked_alpha, with_alpha, without_drains

    async def retune(operator: "Operator", options: "ChangeOptions") -> "Outcome":
        topology = with_alpha(without_drains((await operator.plan()).topology), alpha)
        return await operator.apply(topology, options=options)

    checked_alpha(alpha)
    rollout.run(retune)


def _print_members(members: list["GroupMember"], as_json: bool) -> None:
    if as_json:
        print_json({"paths": list(map(asdict, members))})
        return
    rows = (
        (
            member.start,
            member.role,
            " → ".join(member.tors),
            " ".join(member.circuit_switches),
            " ".join(map(str, member.slices)),
            member.latency,
            "" if member.from_bytes is None else f"{member.from_bytes:,} B",
        )
        for member in members
    )
    print_table(("start", "role", "ToRs", "through", "in slices", "latency", "flows from"), rows)


def _print_summary_json(spec: RotorSpec, summary: "Summary") -> None:
    sizes, buckets = spec.optics.schedule, summary.buckets
    print_json(
        {"tors": sizes.tors, "uplinks": sizes.uplinks, "slices": sizes.slices}
        | {"routing": spec.paths.routing, "alpha": spec.alpha}
        | asdict(summary)
        | {
            "buckets": len(buckets),
            "buckets_needed": buckets.needed,
            "boundaries": buckets.boundaries,
            "byte_thresholds": byte_thresholds(spec, buckets.boundaries),
            "merging_cost": {"mean": buckets.mean_excess, "worst": buckets.worst_excess},
        }
    )


def _print_summary(spec: RotorSpec, summary: "Summary") -> None:
    from pecmp.units import format_rate

    optics, buckets, bound = spec.optics, summary.buckets, summary.hop_bound
    sizes = optics.schedule
    shares = ", ".join(
        f"{n}: {count / summary.paths:.1%}" for n, count in summary.hop_counts.items()
    )
    rows = [
        ("groups", f"{summary.groups:,}"),
        ("paths per group", f"{summary.mean_group_size:.2f}, at most {max(summary.group_sizes)}"),
        ("hops", f"{summary.mean_hops:.2f} ({shares})"),
        ("bound on UCMP's hops", f"{bound.hops}{'' if bound.certain else ', almost surely'}"),
        ("latency", f"{summary.mean_latency:.2f} slices"),
        ("edge-disjoint paths", f"{summary.edge_disjoint:.1%}"),
        ("backup and relaxed paths", f"{summary.backups:,} and {summary.relaxed:,}"),
        ("buckets", len(buckets)),
        ("entries per ToR", f"{summary.entries_per_tor:,}"),
        ("queues per port", summary.queues_per_port),
    ]
    if thresholds := byte_thresholds(spec, buckets.boundaries):
        timing = f"{optics.slice_ns / 1000:g} µs slices at {format_rate(optics.speed)}"
        span = f"{thresholds[0]:,} to {thresholds[-1]:,} B (α = {spec.alpha:g}, {timing})"
        rows.insert(-2, ("their boundaries", span))
    title = f"{sizes.tors} ToRs, {sizes.uplinks} uplinks, {sizes.slices} slices"
    print_table((title, spec.paths.routing), rows)
    if merging := buckets.merging_note():
        print_note(f"note: {merging}")
    if summary.truncated_groups:
        cut = f"{summary.truncated_groups:,} groups have over {spec.paths.max_ties} tied paths"
        print_note(f"note: {cut}; raise --max-ties to count them all")
