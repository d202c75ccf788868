"""Moving flows off congested paths.

This is `pecmp experiment balance`: four pairs of hosts share four paths of 100 Mbit/s, with CUBIC.
pecmp's agents run with `--balance`. "Random re-pathing" answers the same congestion marks with a
random new path, as [PLB](glossary.md#plb) does.

The long flows are started eight times, and their total throughput is taken over the last third of
2 s. Completion times are means over one run of flows whose sizes follow a web-search or a Hadoop
workload; those rows need [public data](#public-data). Flows get their first paths by chance, so
expect the ratios to vary.
"""

import asyncio
from pathlib import Path
from statistics import fmean

from benchmarks.harness import Figure
from pecmp_lab.experiments import balance
from pecmp_lab.experiments.comparison import ECMP, PECMP, RANDOM
from pecmp_lab.experiments.result import Options

CDFS = Path(__file__).parent.parent.parent / "shared/data/cdf"


def run() -> list[Figure]:
    sizes = (CDFS / "MsftWebSearch.txt", CDFS / "FbHadoop.txt") if CDFS.exists() else ()
    data = asyncio.run(balance.run(Options(sizes=sizes))).data

    def settled(scheme: str) -> list[float]:
        return [fmean(rates[-len(rates) // 3 :]) / 1e6 for rates in data[scheme]["rates"]]

    def completion(scheme: str, name: str) -> list[float]:
        return [1e3 * fmean(seconds for _, seconds in data[scheme]["finished"][name])]

    figures = []
    for other in (ECMP, RANDOM):
        figures.append(Figure("long flows", other, "Mbit/s", settled(PECMP), settled(other)))
        for name in data[PECMP]["finished"]:
            times = completion(PECMP, name), completion(other, name)
            figures.append(Figure(f"completion time, {name}", other, "ms", *times))
    return figures
