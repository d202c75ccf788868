"""Finding and draining a fault.

The first row is from `pecmp experiment probe`. It counts, on the wire, the probes that it takes to
try all eight paths between two hosts. pecmp names each path, while the baseline draws random ports.

The second is from `pecmp experiment heal`, in which five switches of a three-tier fabric are
[black-holed](glossary.md#black-hole) in turn. The time runs from the fault until every node has
[drained](glossary.md#drain) the switch. Most of it goes on probing twice, and waiting 200 ms each
time for lost probes.
"""

import asyncio
import statistics

from benchmarks.harness import TARGET, Figure
from pecmp_lab.experiments import heal, probe
from pecmp_lab.experiments.result import Options


def run() -> list[Figure]:
    counts, times = (asyncio.run(experiment.run(Options())).data for experiment in (probe, heal))
    ours, mean = [counts["probes"]], [statistics.fmean(counts["random_probes"])]
    return [
        Figure("Probes to cover every path", "random probing", "probes", ours, mean, at_most=0.5),
        Figure("Fault to drain", TARGET, "s", times["fault_to_drain"], [1.0], at_most=1),
    ]
