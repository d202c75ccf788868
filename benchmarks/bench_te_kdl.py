"""Max-flow on Kdl: 754 nodes, 10G links, gravity demand between all 567,762 pairs.

One process does all of it: reading, paths, `auto` and the check. Memory is its peak
resident size. The full LP is out of reach, so the flow stands beside its proven upper bound.
"""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import Figure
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
        Figure("peak memory", "the limit", "GB", [gigabytes], [8], at_most=1),
        Figure("demand carried", "upper bound", "%", [carried], [bound], at_least=0.995),
        Figure("time to solve", "finding the paths", "s", [solving], [paths]),
    ]
