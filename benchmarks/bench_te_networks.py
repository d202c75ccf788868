"""Max-flow on smaller Topology Zoo networks, by the method of `te`."""

from benchmarks.harness import Figure
from benchmarks.te_zoo import auto_beside_lp


def run() -> list[Figure]:
    return auto_beside_lp(
        ("UsCarrier", "gravity", 0.6),
        ("UsCarrier", "poisson", 1.2),
        ("Colt", "uniform", 0.4),
        ("Colt", "bimodal", 0.4),
    )
