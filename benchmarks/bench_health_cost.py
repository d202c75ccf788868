"""Path health: the cost of probing.

A host sends 2,000 datagrams a second, in turn to 1, 100 or 1,000 addresses in another rack. The
figure is all the CPU time of its agent's process. In a lab that includes the probes' whole way,
through three emulated switches and the peer and back, which a real host would not pay for. The
agent [slows its probing down](path-health.md#cost) to keep within a share of a core, so the rounds
that it managed are given too. *Idle* is five seconds after the last datagram, beside an agent
without path health.
"""

import asyncio
import socket
import time
from ipaddress import ip_network
from itertools import cycle, islice

from benchmarks.harness import TARGET, Figure
from benchmarks.health_labs import TIMEOUTS, lab_for, total
from pecmp.formats import parse_fabric
from pecmp_lab import Lab
from pecmp_lab.experiments.comparison import HEALTH

PEERS = ip_network("10.244.0.0/16")
FABRIC = parse_fabric(
    f"clos: {{leaves_per_pod: 4}}\nhosts: {{h2: {{prefixes: [{PEERS}]}}}}"
).topology
PORT, BURST, PAUSE = 7000, 4, 0.002
SAMPLES, SECONDS, SETTLING = 5, 2.0, 5.0
PROBES_IN_A_ROUND = 8


def run() -> list[Figure]:
    return asyncio.run(measure())


async def measure() -> list[Figure]:
    cpu, rounds = {}, {}
    async with lab_for(HEALTH, FABRIC) as lab:
        for peers in 1, 100, 1000:
            talking = asyncio.create_task(talk(lab, peers))
            cpu[peers], rounds[peers] = await observe(lab)
            if (answering := await total(lab, "lane_peers", node="h1", state="answering")) < peers:
                raise AssertionError(f"only {answering:g} of {peers} peers answer")
            talking.cancel()
        idle, idle_rounds = await observe(lab)
    async with lab_for(TIMEOUTS, FABRIC, separate=["h2"]) as lab:
        without, _ = await observe(lab)
    return [
        Figure("CPU, 100 peers", TARGET, "% of a core", cpu[100], [2], at_most=1),
        Figure("CPU, 1,000 peers", TARGET, "% of a core", cpu[1000], [2], at_most=1),
        Figure("the same", "100 peers", "% of a core", cpu[1000], cpu[100], at_most=1.1),
        Figure("CPU, one peer", "100 peers", "% of a core", cpu[1], cpu[100]),
        Figure("CPU, idle", "without path health", "% of a core", idle, without),
        Figure("rounds, one peer", "100 peers", "/s", rounds[1], rounds[100]),
        Figure("rounds, idle", "100 peers", "/s", idle_rounds, rounds[100], at_most=0),
    ]


async def talk(lab: Lab, peers: int) -> None:
    addresses = cycle([str(address) for address in islice(PEERS.hosts(), peers)])
    with (
        lab["h2"].socket(type=socket.SOCK_DGRAM) as sink,
        lab["h1"].socket(type=socket.SOCK_DGRAM) as sender,
    ):
        sink.bind(("", PORT))
        while True:
            for address in islice(addresses, BURST):
                sender.sendto(b"?", (address, PORT))
            await asyncio.sleep(PAUSE)


async def observe(lab: Lab) -> tuple[list[float], list[float]]:
    """Samples of the CPU time of h1's agent, between scrapes, and its rounds a second."""
    await asyncio.sleep(SETTLING)
    probes, began, shares = await total(lab, "lane_probes_total", node="h1"), time.monotonic(), []
    for _ in range(SAMPLES):
        before = cpu_seconds(lab.daemons["agent"].pid)
        await asyncio.sleep(SECONDS)
        shares.append(100 * (cpu_seconds(lab.daemons["agent"].pid) - before) / SECONDS)
    probes = await total(lab, "lane_probes_total", node="h1") - probes
    return shares, [probes / PROBES_IN_A_ROUND / (time.monotonic() - began)]


def cpu_seconds(pid: int | None) -> float:
    """By the clock that clock_getcpuclockid(3) would name, which counts ended threads too."""
    return time.clock_gettime(~(pid or 0) << 3 | 2)
