"""Large flows collide on a path: plain ECMP, random re-pathing on ECN (PLB) and P-ECMP.

Each host of one rack sends to its own partner in the other, and every link has one speed. So a
flow is slowed only by sharing a leaf, and there are enough leaves for none to have to.
"""

import asyncio
import math
import random
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from statistics import fmean

from pecmp.clos import Clos
from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp.units import format_rate
from pecmp_lab.experiments.comparison import (
    ECMP,
    PECMP,
    RANDOM,
    fabric,
    percentile,
    require_bpf,
    variant,
)
from pecmp_lab.experiments.result import Cdf, Headline, Lines, Options, Result, Table, show
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.processes.node import Node
from pecmp_lab.workloads import Bulk
from pecmp_lab.workloads.flow_sizes import FlowSizes, read_flow_sizes

SPEED = 100_000_000
CONGESTION_CONTROL = "cubic"
_FABRIC = Clos(hosts_per_rack=4, leaves_per_pod=4, host_speed=SPEED, leaf_speed=SPEED)
_HEAVY_TAIL = FlowSizes("built-in", ((1e3, 0), (1e4, 0.3), (1e5, 0.6), (1e6, 0.8), (1e7, 1)))
_LARGE = 1_000_000
_LONGEST_FLOW = 1.0  # seconds at full speed; larger flows are cut to this
_MOST_FLOWS_PER_HOST = 300
_STEP = 0.1

Finished = list[tuple[int, float]]
"""Each flow's size and completion time."""


@dataclass
class _Trial:
    rates: list[list[float]] = field(default_factory=list)  # for each start, by step
    repaths: float = 0  # for each start
    finished: dict[str, Finished] = field(default_factory=dict)  # by distribution

    @property
    def settled(self) -> float:
        """The mean throughput of the last third."""
        return fmean(rate for run in self.rates for rate in run[-len(run) // 3 :])


async def run(options: Options) -> Result:
    require_bpf(options)
    distributions = [read_flow_sizes(path) for path in options.sizes] or [_HEAVY_TAIL]
    topology = fabric(options, "four pairs", _FABRIC)
    speed = _host_speed(topology)
    starts, seconds, busy = (2, 1.0, 1.0) if options.quick else (8, 2.0, 10.0)
    trials = {}
    for scheme in (ECMP, RANDOM, PECMP):
        arguments = ["--no-loss-probe", *(["--balance"] if scheme != ECMP else [])]
        plan = variant(topology, scheme)
        async with running_lab(plan, min_rto=0.2, arguments={"agent": arguments}) as lab:
            options.progress(f"{scheme}: long flows")
            trial = trials[scheme] = _Trial()
            trial.rates = [await _long_flows(lab, seconds) for _ in range(starts)]
            metrics = await lab.metrics("agent")
            trial.repaths = metrics.total("pecmp_agent_repaths_total", cause="congestion") / starts
            for sizes in distributions:
                options.progress(f"{scheme}: {sizes.name} sizes")
                lists = _draw(sizes, len(_pairs(lab)), speed, busy, random.Random(options.seed))
                done = await asyncio.gather(*map(_one_by_one, _pairs(lab), lists))
                trial.finished[sizes.name] = [flow for flows in done for flow in flows]
    setup = {
        "fabric": f"{topology.name}, hosts at {format_rate(speed)}bit/s",
        "long flows": f"one for each pair over IPv6, {starts} starts of {seconds:g} s",
        "drawn flows": "each host sends the same sizes in every run, one connection after another, "
        f"each cut to {_LONGEST_FLOW:g} s at full speed",
        "congestion control": CONGESTION_CONTROL,
    }
    return _report(trials, speed * (len(topology.hosts) // 2), setup)


def _host_speed(topology: Topology) -> int:
    if len(topology.hosts) < 4 or not all(link.speed for link in topology.links):
        cause = f"flows cannot collide on {topology.name}"
        remedy = "use a fabric with four hosts or more, and a speed on every link"
        raise InputError.of(cause, remedy)
    return topology.ports[topology.hosts[0].name][0].link.speed or 0


def _pairs(lab: Lab) -> list[tuple[Node, Node]]:
    half = len(lab.hosts) // 2
    return list(zip(lab.hosts[:half], lab.hosts[-half:], strict=True))


def _draw(
    sizes: FlowSizes, hosts: int, speed: int, seconds: float, draw: random.Random
) -> list[list[int]]:
    """For each host, flows that keep it busy for about so long."""
    largest = int(_LONGEST_FLOW * speed / 8)
    mean = fmean(min(size, largest) for size in sizes.sample(1000, draw))
    count = min(math.ceil(seconds * speed / 8 / mean), _MOST_FLOWS_PER_HOST)
    return [[min(size, largest) for size in sizes.sample(count, draw)] for _ in range(hosts)]


def _use_congestion_control(load: Bulk) -> None:
    for flow in load.flows:
        flow.client.setsockopt(socket.SOL_TCP, socket.TCP_CONGESTION, CONGESTION_CONTROL.encode())


async def _long_flows(lab: Lab, seconds: float) -> list[float]:
    async with AsyncExitStack() as stack:
        loads = [await stack.enter_async_context(Bulk(*pair, version=6)) for pair in _pairs(lab)]
        for load in loads:
            _use_congestion_control(load)
        start = time.monotonic()
        await asyncio.sleep(seconds + _STEP)
    series = [load.throughput(start, start + seconds + _STEP / 2, _STEP) for load in loads]
    return [sum(rate for _, rate in step) for step in zip(*series, strict=True)]


async def _one_by_one(pair: tuple[Node, Node], sizes: Sequence[int]) -> Finished:
    finished = []
    for size in sizes:
        async with Bulk(*pair, version=6, size=size) as load:
            _use_congestion_control(load)
            start = time.monotonic()
            await load.finish()
        finished.append((size, load.flows[0].times[-1] - start))
    return finished


def _report(trials: Mapping[str, _Trial], capacity: int, setup: Mapping[str, str]) -> Result:
    plain, by_chance, ours = (trials[scheme].settled / capacity for scheme in (ECMP, RANDOM, PECMP))
    throughput = {
        scheme: [((n + 0.5) * _STEP, fmean(s)) for n, s in enumerate(zip(*t.rates, strict=True))]
        for scheme, t in trials.items()
    }
    sections: list[Table | Lines | Cdf] = [
        Table(
            "Long flows",
            ["scheme", "settled throughput", "re-paths for each start"],
            [[scheme, t.settled, round(t.repaths, 1)] for scheme, t in trials.items()],
            {"settled throughput": "bit/s"},
        ),
        Lines("Throughput of all long flows, mean of the starts", throughput, "Goodput", "bit/s"),
    ]
    for name in trials[PECMP].finished:
        sections += _completion(name, {scheme: t.finished[name] for scheme, t in trials.items()})
    return Result(
        title="Load balancing: flows that share a path move on ECN marks",
        summary=(
            f"Long flows settled at {ours:.0%} of the hosts' line rate with P-ECMP, "
            f"{by_chance:.0%} with random re-pathing and {plain:.0%} with plain ECMP."
        ),
        headlines=[Headline("Settled throughput", ours, "%", f"plain ECMP: {show(plain, '%')}")],
        sections=sections,
        setup=setup,
        data={scheme: {"rates": t.rates, "finished": t.finished} for scheme, t in trials.items()},
    )


def _completion(name: str, runs: Mapping[str, Finished]) -> list[Table | Cdf]:
    columns = ["mean", "p99", "median under 1 MB", "mean from 1 MB"]

    def row(flows: Finished) -> list[float | None]:
        times = [seconds for _, seconds in flows]
        small = [seconds for size, seconds in flows if size < _LARGE]
        large = [seconds for size, seconds in flows if size >= _LARGE]
        tail = percentile(times, 0.99)
        return [fmean(times), tail, percentile(small, 0.5), fmean(large) if large else None]

    title = f"Completion times, {name} sizes"
    rows = [[scheme, len(flows), *row(flows)] for scheme, flows in runs.items()]
    times = {scheme: [seconds for _, seconds in flows] for scheme, flows in runs.items()}
    return [
        Table(title, ["scheme", "flows", *columns], rows, dict.fromkeys(columns, "s")),
        Cdf(title, times, "Completion time", log=True),
    ]
