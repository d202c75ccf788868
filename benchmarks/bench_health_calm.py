"""Path health: false alarms.

Nothing is broken, and no lane should be taken out. For ten minutes, or `PECMP_BENCH_SECONDS`, four
paths of 20 Mbit/s with queues of 20 ms or more are kept full, and two programs for each CPU spin.
Every 15 s the load changes: 32 TCP transfers each way without ECN, then a UDP flood of one and a
half times the capacity, then two TCP transfers, which fill some paths and leave others idle.

A *detour* is what path health does on suspicion, as when [a queue forms all at
once](path-health.md#limits). It ends with the first late answer, and takes no lane out.
"""

import asyncio
import os
import sys
import time
from contextlib import AsyncExitStack
from itertools import cycle

from benchmarks.harness import Figure
from benchmarks.health_labs import lab_for, total
from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp_lab.experiments.comparison import HEALTH
from pecmp_lab.workloads import Bulk, Datagrams

PATHS, SPEED, SPELL = 4, 20_000_000, 15.0
FABRIC = build_topology("congested", *Clos(leaves_per_pod=PATHS, leaf_speed=SPEED).parts())
STREAMS, DATAGRAM = 16, 1400
FLOOD = """
import socket, sys, time
target, streams, size, rate = sys.argv[1], *map(int, sys.argv[2:])
senders = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(streams)]
due = time.monotonic()
while True:
    for sender in senders:
        sender.sendto(bytes(size), (target, 9))
    due = max(due, time.monotonic() - 0.05) + streams / rate
    time.sleep(max(due - time.monotonic(), 0))
"""


def run() -> list[Figure]:
    return asyncio.run(measure(float(os.environ.get("PECMP_BENCH_SECONDS", "600"))))


async def measure(seconds: float) -> list[Figure]:
    async with lab_for(HEALTH, FABRIC, sysctls={"net.ipv4.tcp_ecn": 0}) as lab:
        h1, h2 = lab.hosts
        for _ in range(2 * (os.cpu_count() or 1)):
            h1.spawn(sys.executable, "-c", "while True: pass")
        end = time.monotonic() + seconds
        for spell in cycle(("both ways", "flood", "uneven")):
            if (left := end - time.monotonic()) <= 0:
                break
            async with AsyncExitStack() as loads:
                if spell == "flood":
                    await loads.enter_async_context(Datagrams(h2, h1, rate=100))
                    rate = round(1.5 * PATHS * SPEED / 8 / DATAGRAM)
                    flood = h1.spawn(sys.executable, "-c", FLOOD, h2.ipv4, STREAMS, DATAGRAM, rate)
                    loads.callback(flood.kill)
                elif spell == "both ways":
                    await loads.enter_async_context(Bulk(h1, h2, 32))
                    await loads.enter_async_context(Bulk(h2, h1, 32, version=6))
                else:
                    await loads.enter_async_context(Bulk(h1, h2, 2))
                await asyncio.sleep(min(SPELL, seconds / 3, left))
        names = "lanes_taken_out", "lane_detours", "lane_probes_missed", "lane_probes"
        out, detours, missed, sent = [await total(lab, f"{name}_total") for name in names]
    during = f"in {seconds:g} s"
    return [
        Figure(f"lanes taken out {during}", "probes sent", "", [out], [sent], at_most=0),
        Figure(f"detours {during}", "probes sent", "", [detours], [sent]),
        Figure(f"probes lost or late {during}", "probes sent", "", [missed], [sent]),
    ]
