"""Other traffic patterns.

The same network and method as in [the solvers compared](#the-solvers-compared), with the other
[models of demand](te.md#demands).
"""

from benchmarks.harness import Figure
from benchmarks.te_zoo import auto_beside_lp


def run() -> list[Figure]:
    return auto_beside_lp(
        ("Cogentco", "uniform", 0.6), ("Cogentco", "bimodal", 0.6), ("Cogentco", "poisson", 1.2)
    )
