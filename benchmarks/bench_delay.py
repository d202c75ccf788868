"""A lab's delay.

Two hosts ping each other across four links, which all have the same `delay:`, under Linux's own
routing. Each figure is the median of 100 round trips, against the sum of the settings. A lab
promises 10% or 0.3 ms. A kernel without netem uses the delay line, a process. The transfer is one
TCP connection over links of 1 Gbit/s, with and without a round trip of 2 ms.
"""

import asyncio
import re
import statistics
import time

from benchmarks.harness import Figure
from pecmp.formats import parse_fabric
from pecmp_lab import running_lab
from pecmp_lab.workloads import Bulk

ROUNDS = 3
ROUND_TRIPS = (0.2, 2, 20)  # milliseconds
CROSSINGS = 8
SIZE = 100_000_000


def lab_with(milliseconds: float, more: str = ""):
    text = f"clos: {{delay: {milliseconds / CROSSINGS}ms, {more}}}"
    return running_lab(parse_fabric(text).topology, datapath="kernel")


async def round_trip(wanted: float) -> Figure:
    medians = []
    async with lab_with(wanted) as lab:
        for _ in range(ROUNDS):
            ping = await lab["h1"].run("ping", "-c", 100, "-i", 0.025, lab["h2"].ipv4)
            medians.append(statistics.median(map(float, re.findall(r"time=(\S+)", ping.stdout))))
    limit = round(max(1.1, 1 + 0.3 / wanted), 2)
    name = f"round trip of {wanted:g} ms"
    return Figure(name, "the setting", "ms", medians, [wanted] * ROUNDS, at_most=limit)


async def transfers(milliseconds: float) -> list[float]:
    seconds = []
    async with lab_with(milliseconds, "speed: 1G") as lab:
        for _ in range(ROUNDS):
            began = time.perf_counter()
            async with Bulk(lab["h1"], lab["h2"], size=SIZE) as load:
                await load.finish()
            seconds.append(time.perf_counter() - began)
    return seconds


def run() -> list[Figure]:
    figures = [asyncio.run(round_trip(wanted)) for wanted in ROUND_TRIPS]
    delayed, direct = (asyncio.run(transfers(milliseconds)) for milliseconds in (2, 0))
    return [*figures, Figure("100 MB with delay", "no delay", "s", delayed, direct, at_most=2)]
