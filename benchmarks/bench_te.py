"""Max-flow on Cogentco (197 nodes, 10G links, all pairs, gravity demand of which 73% fits).

Each solver runs on one thread beside the full path LP under the faster of HiGHS's interior point
(`ipx`) and first-order (`pdlp`) methods; simplex is slower than either. Times count
building the model, and leave out finding the four edge-disjoint paths, which all share. Needs
../shared/data/zoo.
"""

from benchmarks.harness import Figure
from benchmarks.te_zoo import ZOO, Case


def run() -> list[Figure]:
    if not ZOO.exists():
        return []
    case = Case("Cogentco", "gravity", 0.6)
    auto = [case.solve("auto") for _ in range(3)]
    lp = case.fastest_lp(auto[0], ("pdlp", "ipx"))
    others = ([case.solve(solver)] for solver in ("pop", "ncflow", "cspf"))
    return [figure for runs in (auto, *others) for figure in case.figures(runs, lp)]
