"""Probing and auto-drain on real packets, with the BPF datapath.

The probes are those of `pecmp experiment probe`: eight paths between two hosts, counted on the
wire. The times are those of `pecmp experiment heal`: five black-holed switches of a three-tier
fabric, from the fault until every node uses the version that drains it. Most of that time is two
surveys, each of which waits 200 ms for lost probes.
"""

import asyncio
import statistics

from benchmarks.harness import Figure
from pecmp_lab.experiments import heal, probe
from pecmp_lab.experiments.result import Options


def run() -> list[Figure]:
    counts, times = (asyncio.run(experiment.run(Options())).data for experiment in (probe, heal))
    ours, mean = [counts["probes"]], [statistics.fmean(counts["random_probes"])]
    return [
        Figure("Probes to cover every path", "random probing", "probes", ours, mean, at_most=0.5),
        Figure("Fault to drain", "the aim", "s", times["fault_to_drain"], [1.0], at_most=1),
    ]
