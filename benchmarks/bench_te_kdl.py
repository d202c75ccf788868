"""A network of 754 nodes.

The `auto` solver finds the most traffic that Kdl can carry. That network, from the
[public data](#public-data), has 10G links here, and gravity demands between all 567,762 pairs.

One process reads the file, finds the paths, solves and checks the answer. Memory is its peak
resident size. The exact linear program is out of reach, so the result is compared with a proven
upper bound.
"""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import TARGET, Figure
from benchmarks.te_zoo import ZOO, Case


def _solve() -> tuple[float, float, float, float, float]:
    solution = Case("Kdl", "gravity", 0.45).solve("auto")
    percent, seconds = 100 / solution.total_demand, solution.seconds
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    flows = solution.value * percent, solution.bound * percent
    return gigabytes, *flows, seconds["solve"] + seconds["bound"], seconds["paths"]


def run() -> list[Figure]:
    if not ZOO.exists():
        return []
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        gigabytes, carried, bound, solving, paths = fresh.submit(_solve).result()
    return [
        Figure("peak memory", TARGET, "GB", [gigabytes], [8], at_most=1),
        Figure("demand carried", "upper bound", "%", [carried], [bound], at_least=0.995),
        Figure("time to solve", "finding the paths", "s", [solving], [paths]),
    ]
