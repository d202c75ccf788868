"""TCP in an emulated rotor network: `pecmp experiment ucmp --quick`. Needs root.

Eight ToRs with two uplinks, 20 ms slices and 10 Mbit/s circuits, so time is dilated 400 times.
A short flow opens a connection and fetches 4 KiB, on an otherwise idle network. Long flows send
400 kB from every rack to the next; the ToRs count their hops, which are weighted by bytes.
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
