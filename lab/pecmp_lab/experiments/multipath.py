"""Connections of two flows, with each switch black-holed in turn: hashed beside disjoint paths.

The fabric has no offset rows here, so a connection survives only by having a flow elsewhere.
"""

import asyncio
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from pecmp.clos import Clos
from pecmp_lab.experiments.comparison import avoidable, fabric, require_bpf, with_hop_rows
from pecmp_lab.experiments.result import Bars, Headline, Options, Result, Table
from pecmp_lab.faults import Blackhole
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.workloads.multipath import Multipath, allow_subflows, open_group, open_mptcp

RANDOM, PECMP = "hashed", "P-ECMP"
GROUP, MPTCP = "library group", "kernel MPTCP"
FLOWS = 2
_FABRIC = Clos(pods=2, racks_per_pod=1, leaves_per_pod=2, spines_per_plane=2)
_SURVIVAL_SECONDS = 3.0


@dataclass
class _Counts:
    connections: int = 0
    disjoint: int = 0
    survived: int = 0


async def run(options: Options) -> Result:
    require_bpf(options)
    plan, paths = with_hop_rows(fabric(options, "three-tier", _FABRIC))
    switches = avoidable(paths)
    broken, count = (switches[:1], 8) if options.quick else (switches[:8], 16)
    counts = {(kind, scheme): _Counts() for kind in (GROUP, MPTCP) for scheme in (RANDOM, PECMP)}
    for scheme in RANDOM, PECMP:
        arguments = ["--no-loss-probe", *(["--mptcp"] if scheme == PECMP else [])]
        async with running_lab(plan, min_rto=0.2, arguments={"agent": arguments}) as lab:
            source, target = lab.hosts[0], lab.hosts[-1]
            await allow_subflows(source, target, FLOWS)
            (await open_mptcp(lab, source, target, FLOWS)).close()  # the agents fetch the paths
            for switch in broken:
                options.progress(f"{scheme}: {switch} drops everything")
                results = await _trial(lab, scheme == PECMP, switch, count)
                for kind, connection, survived in results:
                    own = counts[kind, scheme]
                    own.connections += 1
                    own.disjoint += connection.overlap(switches or [switch]) == 1
                    own.survived += survived
    return _report(counts, plan.topology.name, broken, count)


async def _trial(
    lab: Lab, steered: bool, switch: str, count: int
) -> list[tuple[str, Multipath, bool]]:
    ends = lab.hosts[0], lab.hosts[-1]
    with ExitStack() as stack:
        opened = []
        for _ in range(count):
            group = stack.enter_context(closing(await open_group(lab, *ends, FLOWS, steered)))
            mptcp = stack.enter_context(closing(await open_mptcp(lab, *ends, FLOWS)))
            opened += [(GROUP, group), (MPTCP, mptcp)]
        await lab.inject(Blackhole(switch))
        survived = await asyncio.gather(*(one.echo(_SURVIVAL_SECONDS) for _, one in opened))
        await lab.heal()
    return [(*one, alive) for one, alive in zip(opened, survived, strict=True)]


def _report(
    counts: dict[tuple[str, str], _Counts], fabric_name: str, broken: Sequence[str], count: int
) -> Result:
    def total(scheme: str, what: str) -> int:
        return sum(getattr(counts[kind, scheme], what) for kind in (GROUP, MPTCP))

    connections = total(PECMP, "connections")
    shares = {
        scheme: [counts[kind, scheme].disjoint / (connections / 2) for kind in (GROUP, MPTCP)]
        for scheme in (RANDOM, PECMP)
    }
    rows = [(*key, t.connections, t.disjoint, t.survived) for key, t in counts.items()]
    return Result(
        title="Multipath: the flows of one connection share no switch that they can avoid",
        summary=(
            f"With P-ECMP, {total(PECMP, 'disjoint')} of {connections} connections had disjoint "
            f"paths and {total(PECMP, 'survived')} survived. Left to the hash, "
            f"{total(RANDOM, 'disjoint')} had and {total(RANDOM, 'survived')} did."
        ),
        headlines=[
            Headline(
                "Survived a dead switch",
                total(PECMP, "survived") / connections,
                "%",
                f"hashed: {total(RANDOM, 'survived') / connections:.0%}",
            )
        ],
        sections=[
            Table("Connections", ["kind", "paths", "opened", "disjoint", "survived"], rows),
            Bars("Connections with disjoint paths", [GROUP, MPTCP], shares, "Share", "%"),
        ],
        setup={
            "fabric": fabric_name,
            "faults": f"{', '.join(broken)}, each under {count} new connections of each kind",
            "survival": f"an echo within {_SURVIVAL_SECONDS:g} s",
        },
        ok=total(PECMP, "survived") == connections
        and total(PECMP, "disjoint") > total(RANDOM, "disjoint"),
    )
