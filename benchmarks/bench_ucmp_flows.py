"""TCP in a rotor network.

This is [`pecmp experiment ucmp --quick`](rotor.md#the-experiment). Eight ToRs have two uplinks
each, with 20 ms slices and 10 Mbit/s circuits, so time runs 400 times slower than in a real
network. The baselines wait for a direct circuit, go through a random ToR (VLB), or take the
shortest path of the moment.

A short flow opens a connection and fetches 4 KiB, on an otherwise idle network. Long flows send
400 kB from every rack to the next. The ToRs count their hops, and the mean is weighted by bytes.
"""

import asyncio

from benchmarks.harness import Figure
from pecmp_lab.experiments import ucmp
from pecmp_lab.experiments.result import Options


def run() -> list[Figure]:
    routings = asyncio.run(ucmp.run(Options(quick=True))).data["routings"]
    times = {n: [1000 * s for s in own["short_flow_seconds"]] for n, own in routings.items()}
    hops = {name: [own["long_flow_hops"]] for name, own in routings.items()}
    return [
        Figure("a short flow", "direct circuits", "ms", times["UCMP"], times["direct"], at_most=1),
        Figure("a short flow", "VLB", "ms", times["UCMP"], times["VLB"], at_most=1),
        Figure("a long flow", "shortest paths", "hops", hops["UCMP"], hops["KSP"], at_most=1),
    ]
