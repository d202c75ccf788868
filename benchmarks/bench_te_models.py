"""Max-flow on Cogentco under the other traffic models, by the method of `te`."""

from benchmarks.harness import Figure
from benchmarks.te_zoo import auto_beside_lp


def run() -> list[Figure]:
    return auto_beside_lp(
        ("Cogentco", "uniform", 0.6), ("Cogentco", "bimodal", 0.6), ("Cogentco", "poisson", 1.2)
    )
