"""The solvers compared.

Each [solver](te.md#solvers) finds the most traffic that Cogentco can carry. That is a real
wide-area network of 197 nodes, from the [public data](#public-data), here with 10G links. All pairs
have [gravity demands](te.md#demands), of which 73% fit.

The baseline is the linear program, solved by the faster of two methods of the HiGHS solver:
interior point (`ipx`) and first-order (`pdlp`). Its simplex method is slower than either. `auto`
stops within 0.5% of the optimum, so the fair baseline is "to 0.5%": HiGHS at the loosest of eight
tolerances that carries as much, once its flow is made feasible and topped up as `auto`'s is. That
tolerance is chosen with hindsight, which favours HiGHS. "Exact" is its default tolerance.

Everything runs on one thread. The times include building the model. Only the row that says so
includes finding each pair's four disjoint paths and checking the answer, which all solvers share.
"""

from benchmarks.harness import Figure
from benchmarks.te_zoo import ZOO, Case


def run() -> list[Figure]:
    if not ZOO.exists():
        return []
    case = Case("Cogentco", "gravity", 0.6)
    auto = [case.solve("auto") for _ in range(3)]
    lp = case.baselines(auto[0])
    others = ([case.solve(solver)] for solver in ("pop", "ncflow", "cspf"))
    return [figure for runs in (auto, *others) for figure in case.figures(runs, *lp)]
