"""Fairness over unequal paths.

This is `pecmp experiment wcmp`: 48 TCP flows share three paths of 25, 50 and 125 Mbit/s, with
[weights](wcmp.md) and without. The spread is the standard deviation of the flows' rates over their
mean, in four rounds of new connections. A smaller spread is fairer.
"""

import asyncio

from benchmarks.harness import Figure
from pecmp_lab.experiments import wcmp
from pecmp_lab.experiments.result import Options


def run() -> list[Figure]:
    data = asyncio.run(wcmp.run(Options())).data
    ours, baseline = ([100 * data[name]["spread"]] for name in ("WCMP", "ECMP"))
    return [Figure("Spread of flow rates with WCMP", "ECMP", "%", ours, baseline, at_most=1)]
