"""Max-flow under the other traffic models, and on other Topology Zoo networks.

The method is that of `te`. About three quarters of each demand matrix fits.
"""

from benchmarks.harness import Figure
from benchmarks.te_zoo import ZOO, Case

CASES = (
    ("Cogentco", "uniform", 0.6),
    ("Cogentco", "bimodal", 0.6),
    ("Cogentco", "poisson", 1.2),
    ("UsCarrier", "gravity", 0.6),
    ("Colt", "uniform", 0.4),
)


def run() -> list[Figure]:
    figures = []
    for network, model, load in CASES if ZOO.exists() else ():
        case = Case(network, model, load)
        auto = [case.solve("auto") for _ in range(2)]
        figures += case.figures(auto, case.fastest_lp(auto[0], ("pdlp", "ipx")))
    return figures
