"""`pecmp reduce`."""

from pathlib import Path
from typing import Annotated

from pecmp.weights import Algorithm, Reduction, reduce_groups
from pecmp_cli.options import Json, argument, example, option, time_limit_seconds
from pecmp_cli.output import print_json, print_note, print_table

_GROUPS_SHOWN, _WEIGHTS_SHOWN = 20, 16


@example("pecmp reduce groups.json --table-size 4096")
def reduce(
    file: Annotated[Path, argument("GROUPS.json", "A list of groups, each one weight per port.")],
    table_size: Annotated[int, option("--table-size N", "The entries in the switch's table.")],
    algorithm: Annotated[
        Algorithm,
        option(
            "--algorithm",
            "optimal is exact; the others are published heuristics.",
            case_sensitive=False,
        ),
    ] = Algorithm.OPTIMAL,
    prune: Annotated[
        bool, option("--prune/--no-prune", "Let a light port lose all weight.")
    ] = True,
    min_ports: Annotated[int, option("--min-ports N", "The ports that a pruned group keeps.")] = 1,
    share: Annotated[bool, option("--share/--no-share", "Install equal groups only once.")] = True,
    max_group_size: Annotated[
        int | None, option("--max-group-size N", "The most entries that one group may have.")
    ] = None,
    max_groups: Annotated[int | None, option("--max-groups N", "The most groups that fit.")] = None,
    target: Annotated[
        float, option("--target RATIO", "An oversubscription that is good enough, such as 1.05.")
    ] = 1.0,
    time_limit: Annotated[str, option("--time-limit TIME", "How long dmir may search.")] = "10s",
    as_json: Json = False,
) -> None:
    """Fit weighted multipath groups into a switch's table with the least oversubscription.

    A port of weight 5 takes five entries, so weights must be rounded. Oversubscription is the most
    traffic that a port then gets, as a multiple of its intended share.
    """
    from pecmp.weights.groupfile import read_groups

    asked = read_groups(file)
    for key in asked.ignored:
        print_note(f"{file}: ignored the key {key!r:.40}; only groups and volumes are read")
    result = reduce_groups(
        asked.groups,
        table_size,
        algorithm=algorithm,
        prune=prune,
        min_ports=min_ports,
        share=share,
        volumes=asked.volumes,
        max_group_size=max_group_size,
        max_groups=max_groups,
        target=target,
        time_limit=time_limit_seconds(time_limit),
    )
    if result.timed_out:
        print_note(f"dmir stopped at --time-limit {time_limit}; these are the best weights found")
    if not as_json:
        _print_summary(result, table_size)
        return
    print_json(
        {
            "groups": result.groups,
            "oversubscription": result.oversubscription,
            "worst_oversubscription": result.worst,
            "entries": result.entries,
            "table_size": table_size,
            "distinct_groups": result.distinct,
            "pruned_ports": result.pruned,
            "algorithm": algorithm,
            "timed_out": result.timed_out,
        }
    )


def _print_summary(result: Reduction, table_size: int) -> None:
    count = len(result.groups)
    worst_first = sorted(range(count), key=lambda index: -result.oversubscription[index])
    rows = []
    for index in sorted(worst_first[:_GROUPS_SHOWN]):
        weights = result.groups[index]
        shown = ":".join(map(str, weights[:_WEIGHTS_SHOWN]))
        shown += ":…" if len(weights) > _WEIGHTS_SHOWN else ""
        rows.append((index + 1, sum(weights), f"{result.oversubscription[index]:.4g}", shown))
    print_table(("group", "entries", "oversubscription", "weights"), rows)
    if count > _GROUPS_SHOWN:
        print(f"These are the worst {_GROUPS_SHOWN} of {count:,} groups; --json gives all in full.")
    print(
        f"{result.entries:,} of {table_size:,} entries, worst oversubscription {result.worst:.4g}, "
        f"ports pruned: {result.pruned:,}, groups shared: {count - result.distinct:,}"
    )
