"""Smaller networks.

The method of [the solvers compared](#the-solvers-compared), on two smaller networks from the
[public data](#public-data): UsCarrier with 158 nodes, and Colt with 153.
"""

from benchmarks.harness import Figure
from benchmarks.te_zoo import auto_beside_lp


def run() -> list[Figure]:
    return auto_beside_lp(
        ("UsCarrier", "gravity", 0.6),
        ("UsCarrier", "poisson", 1.2),
        ("Colt", "uniform", 0.4),
        ("Colt", "bimodal", 0.4),
    )
