"""The solvers compared.

Each [solver](te.md#solvers) finds the most traffic that Cogentco can carry. That is a real
wide-area network of 197 nodes, from the [public data](#public-data), here with 10G links. All pairs
have [gravity demands](te.md#demands), of which 73% fit.

The baseline is the exact linear program, solved by the faster of two methods of the HiGHS solver:
interior point (`ipx`) and first-order (`pdlp`). Its simplex method is slower than either.
Everything runs on one thread. The times include building the model, and leave out finding each
pair's four disjoint paths, which all solvers share.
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
