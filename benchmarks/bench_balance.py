"""`pecmp experiment balance`: four pairs of hosts over four paths of 100 Mbit/s, with CUBIC.

Long flows start eight times, and their throughput is that of the last third of 2 s. Completion
times are means over one run of flows with the web-search and Hadoop size distributions, where
`../shared/data/cdf` has them. The paths are chosen by chance, so expect the ratios to vary.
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
