"""Path health: UDP, QUIC and tunnels.

One of four [leaves](glossary.md#leaf) starts to drop everything. The figure is the time from then
until the last packet that the traffic loses. The fault lasts 2 s, so a figure near that means that
the traffic never recovered. All timers are Linux's own.

The traffic is 32 UDP streams of 100 datagrams a second; a QUIC transfer by aioquic, whose leaf is
the one that breaks, and which is checked to arrive whole; or 100 TCP connections inside a VXLAN
tunnel, which each ask once in 50 ms. The baselines are the agent with timeouts alone, and Linux's
[PRR](glossary.md#prr). Under both, a timeout gives a tunnelled connection another outer port, and
so a random new path.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from benchmarks.bench_recovery import LEAVES
from benchmarks.harness import TARGET, Figure
from benchmarks.health_labs import PRR, TIMEOUTS, WARM_UP, lab_for
from benchmarks.quic import transfer
from pecmp.packet import Packet
from pecmp_lab import Blackhole, Lab
from pecmp_lab.experiments.comparison import HEALTH
from pecmp_lab.workloads import Datagrams, RequestResponse
from pecmp_lab.workloads.overlay import VXLAN_PORT, vxlan

FAULT_SECONDS, PORT, TRIALS = 2.0, 7000, 3
LONGEST_LOSS = 20  # ms


@asynccontextmanager
async def udp(lab: Lab) -> AsyncIterator[str]:
    async with Datagrams(*lab.hosts, 32, version=6, port=PORT, rate=100):
        yield "leaf1"


@asynccontextmanager
async def quic(lab: Lab) -> AsyncIterator[str]:
    async with transfer(*lab.hosts, PORT):
        with lab.record_paths() as seen:
            await asyncio.sleep(0.1)
        yield next(path[2] for flow, path in seen.paths().items() if flow.dst_port == PORT)


@asynccontextmanager
async def tunnelled(lab: Lab) -> AsyncIterator[str]:
    async with RequestResponse(*await vxlan(*lab.hosts), 100, think=0.05) as load:
        await load.progress()
        yield "leaf1"


TRAFFIC = {"UDP": udp, "QUIC": quic, "TCP in VXLAN": tunnelled}


def run() -> list[Figure]:
    figures = []
    for name, traffic in TRAFFIC.items():
        ours = [asyncio.run(losing_time(HEALTH, traffic)) for _ in range(TRIALS)]
        what = f"{name}: loses packets for"
        figures += [
            Figure(what, baseline, "ms", ours, [asyncio.run(losing_time(baseline, traffic))])
            for baseline in (TIMEOUTS, PRR)
        ]
        longest = [max(ours)], [LONGEST_LOSS]
        figures.append(Figure(f"{name}: the longest of these", TARGET, "ms", *longest, at_most=1))
    return figures


async def losing_time(scheme: str, traffic: Callable) -> float:
    async with lab_for(scheme, LEAVES) as lab, traffic(lab) as faulty:
        await asyncio.sleep(WARM_UP)
        fault = await lab.inject(Blackhole(faulty))
        await asyncio.sleep(FAULT_SECONDS)
        victims = fault.victims()
        await lab.heal()
    last = (drop.last for flow, drops in victims.items() if is_traffic(flow) for drop in drops)
    return 1e3 * (max(last, default=fault.time) - fault.time)


def is_traffic(flow: Packet) -> bool:
    """And not a probe."""
    return not {PORT, VXLAN_PORT}.isdisjoint((flow.src_port, flow.dst_port))
