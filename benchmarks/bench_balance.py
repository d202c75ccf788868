"""Moving flows off congested paths.

This is [`pecmp experiment balance`](use-cases.md#the-experiment): two racks of four dual-homed
hosts, joined by four paths of 12 Mbit/s, with CUBIC. pecmp's agents run with `--balance`. "Random
re-pathing" answers the same congestion marks with a random new path, and "plain
[PLB](glossary.md#plb)" also does without pecmp's back-off.

Flows of heavy-tailed sizes arrive at random, the same under every scheme, for each of twelve seeds.
Times are geometric means over the seeds. Each row gives the 95% confidence interval of its ratio;
one that includes 1 shows no difference. The long flows' throughput is that of the last of 3 s.
Idle CPUs are kept awake, so that flows start on time in a virtual machine.
"""

import asyncio
from statistics import fmean, geometric_mean

from benchmarks.harness import Figure, cpus_awake
from pecmp.errors import PecmpError
from pecmp_lab.experiments import balance
from pecmp_lab.experiments.balance.report import BASELINES, PLB, Ratio
from pecmp_lab.experiments.comparison import PECMP, RANDOM
from pecmp_lab.experiments.result import Options, Result


def run() -> list[Figure]:
    with cpus_awake():
        result = asyncio.run(balance.run(Options()))
    if "too busy" in result.summary:
        raise PecmpError(result.summary)
    return figures_of(result)


def figures_of(result: Result) -> list[Figure]:
    data, figures = result.data, []

    def settled(scheme: str) -> list[float]:
        return [fmean(rates[-len(rates) // 3 :]) / 1e6 for rates in data[scheme]["rates"]]

    def same_path(scheme: str) -> list[float]:
        return [100 * data[scheme]["same_path"] / max(1, data[scheme]["changes"])]

    for other in BASELINES:
        figures.append(Figure("long flows", other, "Mbit/s", settled(PECMP), settled(other)))
        for ours, theirs in zip(data[PECMP]["cases"], data[other]["cases"], strict=True):
            for figure in ("p99", "last flow"):
                _, low, high = Ratio.of(ours[figure], theirs[figure])
                what = f"{figure} at {ours['load']:.0%} load ({low:.2f} to {high:.2f})"
                times = ([1e3 * geometric_mean(own[figure])] for own in (ours, theirs))
                figures.append(Figure(what, other, "ms", *times))
    for other in (PLB, RANDOM):
        if any(same_path(other)):
            shares = same_path(PECMP), same_path(other)
            figures.append(Figure("moves onto the same path", other, "%", *shares))
    return figures
