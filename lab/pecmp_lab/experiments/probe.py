"""Cover every path with probes, by hop selectors and at random, and name what is broken.

The probes of both kinds are counted on the wire. Random probing is given the benefit of knowing
when it has covered every path, which a real prober could not.
"""

import random
import socket
import statistics
from collections.abc import Iterator, Sequence
from ipaddress import ip_address

from pecmp.clos import Clos
from pecmp.errors import PecmpError
from pecmp.packet import UDP, Packet
from pecmp.paths import HopPath
from pecmp_lab.experiments.comparison import avoidable, fabric, require_bpf, with_hop_rows
from pecmp_lab.experiments.result import Cdf, Cell, Headline, Options, Result, Table
from pecmp_lab.faults import Blackhole, Loss
from pecmp_lab.faults.kinds import Drop
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.waiting import until
from pecmp_runtime.netns import entered
from pecmp_runtime.operator import Findings

_FABRIC = Clos(pods=2, racks_per_pod=2, leaves_per_pod=4, spines_per_plane=2)
_QUICK_FABRIC = Clos(leaves_per_pod=4)
_SOURCE_PORTS = range(1024, 30_000)
_DISCARD = 9
_SHORT_ROUNDS, _ROUNDS = 8, 800  # which miss 5% loss on one path with odds below 1 in 10^8


async def run(options: Options) -> Result:
    require_bpf(options)
    topology = fabric(options, "clos", _QUICK_FABRIC if options.quick else _FABRIC)
    plan, paths = with_hop_rows(topology)
    chance, probes = random.Random(options.seed), 500 if options.quick else 4000
    options.progress(f"starting {len(topology.nodes)} nodes")
    async with running_lab(plan) as lab:
        options.progress(f"covering {len(paths)} paths")
        precise, covered = await _cover_by_selector(lab, paths)
        at_random = await _cover_at_random(lab, len(paths), probes, chance)
        rows, all_right = [], True
        for faults in _scenarios(paths, chance):
            options.progress(f"locating: {_describe(faults)}")
            findings = await _locate(lab, faults)
            right = _is_right(faults, findings)
            rows.append(_row(faults, findings, right))
            all_right &= right
    mean = statistics.fmean(at_random)
    return Result(
        "Failure localisation",
        f"Hop selectors covered {covered} of {len(paths)} paths between two hosts with {precise} "
        f"probes. Random source ports took {mean:.1f} on average, and up to {max(at_random):g}.",
        [
            Cdf(
                "Probes until every path is covered",
                {"random probing": at_random, "hop selectors": [precise]},
                "Probes",
                x_unit="",
            ),
            Table(
                "What the probes name",
                ("injected", "named", "right", "probes"),
                rows,
                caption="Suspects joined by “or” lie on the same paths, and cannot be told apart.",
            ),
        ],
        [Headline("Fewer probes", round(mean / precise, 1), "×", "than random probing")],
        {"fabric": topology.name, "paths": len(paths), "trials of random probing": len(at_random)},
        {"paths": len(paths), "probes": precise, "random_probes": at_random},
        ok=all_right and precise == covered == len(paths),
    )


async def _cover_by_selector(lab: Lab, paths: Sequence[HopPath]) -> tuple[int, int]:
    """The probes that one round sends from the first host to the last, and their distinct paths."""
    source, target = paths[0].nodes[0], paths[0].nodes[-1]
    with lab.record_paths() as seen:
        async with lab.operator() as operator:
            await operator.probe(source, target, rounds=1)
    journeys = [
        journey
        for flow, own in seen.journeys().items()
        for journey in own
        if flow.protocol == UDP and journey.nodes[0] == source
    ]
    return sum(j.sent for j in journeys), len({(j.nodes, j.ports) for j in journeys})


async def _cover_at_random(lab: Lab, count: int, probes: int, chance: random.Random) -> list[int]:
    """Sends the probes, and cuts them into runs that each just cover `count` paths."""
    source, target = lab.hosts[0], lab.hosts[-1]
    ends = ip_address(source.ipv4), ip_address(target.ipv4)
    flows = [Packet(*ends, UDP, port, _DISCARD) for port in chance.sample(_SOURCE_PORTS, probes)]
    with lab.record_paths() as seen:
        with entered(source.netns):
            for flow in flows:
                with socket.socket(type=socket.SOCK_DGRAM) as sender:
                    sender.bind((source.ipv4, flow.src_port))
                    sender.sendto(b"", (target.ipv4, _DISCARD))
        await until(lambda: seen.path(flows[-1])[-1:] == (target.name,), "the last probe")
    journeys, runs, sent = seen.journeys(), [], 0
    found: set[object] = set()
    for flow in flows:
        sent += 1
        found.update((journey.nodes, journey.ports) for journey in journeys.get(flow, ()))
        if len(found) >= count:
            runs.append(sent)
            found, sent = set(), 0
    if not runs:
        raise PecmpError(f"{probes} random probes did not cover the {count} paths even once")
    return runs


def _scenarios(paths: Sequence[HopPath], chance: random.Random) -> Iterator[list[Drop]]:
    def first_choice(path: HopPath) -> int:
        return next((i for i, node in enumerate(path.nodes) if node in avoidable(paths)), 2)

    one = chance.choice(paths)
    other = min(paths, key=lambda path: len({*path.nodes} & {*one.nodes}))
    at = first_choice(one)
    yield []
    yield [Blackhole(one.nodes[at])]
    yield [Blackhole(one.nodes[at - 1], one.nodes[at])]
    yield [Loss(one.nodes[at], one.nodes[at - 1])]
    if one.nodes[at] not in other.nodes:
        yield [Blackhole(one.nodes[at]), Loss(other.nodes[at], other.nodes[at + 1])]


async def _locate(lab: Lab, faults: Sequence[Drop]) -> Findings:
    for fault in faults:
        await lab.inject(fault)
    evident = all(isinstance(fault, Blackhole) for fault in faults)
    async with lab.operator() as operator:
        findings = await operator.probe(rounds=_SHORT_ROUNDS if evident else _ROUNDS, seconds=60)
    await lab.heal()
    return findings


def _is_right(faults: Sequence[Drop], findings: Findings) -> bool:
    injected = {(fault.node, fault.toward) if fault.toward else (fault.node,) for fault in faults}
    named = {tuple(suspect.nodes) for suspect in findings.suspects}
    return injected <= named and len({s.fault for s in findings.suspects}) == len(faults)


def _describe(faults: Sequence[Drop]) -> str:
    return "; ".join(map(str, faults)) or "nothing"


def _row(faults: Sequence[Drop], findings: Findings, right: bool) -> list[Cell]:
    groups: dict[int, list[str]] = {}
    for suspect in findings.suspects:
        arrow = " ↔ " if suspect.direction == "both" else " → "
        groups.setdefault(suspect.fault, []).append(arrow.join(suspect.nodes))
    named = "; ".join(" or ".join(group) for group in groups.values()) or "nothing"
    return [_describe(faults), named, "yes" if right else "no", findings.sent]
