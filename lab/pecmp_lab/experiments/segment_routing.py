"""Flows that must cross a named switch: pins beside the luck of the hash, through two updates."""

import asyncio
import random
from collections.abc import Sequence
from dataclasses import replace

from pecmp.clos import Clos
from pecmp.paths import HopPath
from pecmp_agent.library import AsyncAgent, AsyncRoute, PathLost
from pecmp_lab.experiments.comparison import avoidable, fabric, with_hop_rows
from pecmp_lab.experiments.result import Bars, Headline, Options, Result, Table
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.workloads import Datagrams

RANDOM, PECMP = "hashed", "pinned"
_FABRIC = Clos(pods=2, racks_per_pod=1, leaves_per_pod=2, spines_per_plane=2)


async def run(options: Options) -> Result:
    plan, paths = with_hop_rows(fabric(options, "three-tier", _FABRIC))
    tiers = {name: plan.topology.nodes[name].tier for name in avoidable(paths)}
    highest = [name for name, tier in tiers.items() if tier == max(tiers.values())]
    wanted = random.Random(options.seed).choice(highest or [paths[0].nodes[1]])
    other = _bystander(paths, wanted)
    count = 16 if options.quick or options.datapath == "scapy" else 200
    stages: dict[str, tuple[float, float, int]] = {}
    async with running_lab(plan, datapath=options.datapath, min_rto=0.2) as lab:
        source, target = lab.hosts[0], lab.hosts[-1]
        hashed, pinned = (Datagrams(source, target, count, version=6, rate=5) for _ in range(2))
        async with hashed, pinned, lab.operator() as operator:
            agent = AsyncAgent(source.netns)
            routes = [await agent.pin(flow.sender, wanted, target.name) for flow in pinned.flows]
            steps = {
                "at first": None,
                **({f"{other} drained": (operator.drain, other)} if other else {}),
                f"{wanted} drained": (operator.drain, wanted),
                f"{wanted} back": (operator.undrain, wanted),
            }
            for stage, step in steps.items():
                options.progress(stage)
                if step:
                    await step[0](step[1])
                by_chance, by_pin = await _shares(lab, (hashed, pinned), wanted)
                stages[stage] = by_chance, by_pin, await _lost(routes)
    setup = {"fabric": plan.topology.name, "traffic": f"{count} UDP flows of each kind"}
    return replace(_report(stages, wanted, count), setup=setup)


def _bystander(paths: Sequence[HopPath], wanted: str) -> str | None:
    """A switch to drain that leaves a path through `wanted`, and one around it."""
    for name in reversed(avoidable(paths)):
        if len({wanted in path.nodes for path in paths if name not in path.nodes}) == 2:
            return name
    return None


async def _shares(lab: Lab, loads: Sequence[Datagrams], switch: str) -> list[float]:
    """Of each load's flows, how many cross the switch on the wire."""
    with lab.record_paths() as seen:
        await asyncio.gather(*(load.progress(size=2 * load.size) for load in loads))
    paths = seen.paths()
    return [
        sum(switch in paths.get(flow.packet, ()) for flow in load.flows) / load.count
        for load in loads
    ]


async def _lost(routes: Sequence[AsyncRoute]) -> int:
    lost = 0
    for route in routes:
        try:
            await route.paths()
        except PathLost:
            lost += 1
    return lost


def _report(stages: dict[str, tuple[float, float, int]], wanted: str, count: int) -> Result:
    by_chance, by_pin, _ = stages["at first"]
    *_, reported = stages[f"{wanted} drained"]
    columns = ["fabric", RANDOM, PECMP, "pins reported lost"]
    series = {name: [row[n] for row in stages.values()] for n, name in enumerate((RANDOM, PECMP))}
    return Result(
        title=f"Segment routing: flows that must cross {wanted}",
        summary=(
            f"{by_pin:.0%} of the pinned flows crossed {wanted}, and {by_chance:.0%} of the hashed "
            f"ones. While it was drained, {reported} of {count} pins reported their path lost."
        ),
        headlines=[Headline(f"Through {wanted}", by_pin, "%", f"hashed: {by_chance:.0%}")],
        sections=[
            Table(
                f"Flows through {wanted}",
                columns,
                [[stage, *row] for stage, row in stages.items()],
                {RANDOM: "%", PECMP: "%"},
            ),
            Bars(f"Flows through {wanted}", list(stages), series, "Share", "%"),
        ],
        ok=all(
            row[1:] == ((0, count) if stage == f"{wanted} drained" else (1, 0))
            for stage, row in stages.items()
        ),
    )
