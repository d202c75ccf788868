"""What is lost in switch tables.

This measures the utilisation of the busiest link once a solution has been
[turned into tables](te.md#from-a-solution-to-tables). The fabric is like fabric 2 of "Precise Data
Center Traffic Engineering with Constrained Hardware Resources" (NSDI 2024). It is a
[mesh of 33 clusters](wcmp.md#generated-fabrics), 11 of each generation, with one switch for each
cluster and that paper's table sizes. A quarter of each table is left for the weights, because
failover and updates each need a second copy.

There are five sets of demands. Each cluster's ingress and egress are exponentially distributed,
with a mean of 40% of its capacity and at most 60%, and pairs follow the gravity model. The settings
are `min-mlu`, `transit` paths and a spread of 0.5.

The first row is for the set that lost most in the tables. In the second, the baseline rounds the
same weights into the same tables by the [`wcmp` algorithm](wcmp.md#algorithms), TableFitting. The
third shows how many of a demand's paths are left as next hops of its source.
"""

import statistics
from itertools import permutations

import numpy as np

from benchmarks.harness import Figure
from pecmp import te
from pecmp.builder import build_topology
from pecmp.formats.uneven import SpineFree
from pecmp.topology import Topology
from pecmp.weights import Algorithm

SETTINGS = te.Settings(paths=te.PathKind.TRANSIT, spread=0.5)


def _gravity(topology: Topology, seed: int) -> list[te.Demand]:
    names = list(topology.nodes)
    capacity = np.array([sum(p.link.speed or 0 for p in topology.ports[n]) for n in names])
    draws = np.random.default_rng(seed).exponential(0.4, (2, len(names)))
    egress, ingress = np.minimum(draws, 0.6) * capacity
    return [
        te.Demand(names[a], names[b], egress[a] * ingress[b] / (ingress.sum() - ingress[a]))
        for a, b in permutations(range(len(names)), 2)
    ]


def run() -> list[Figure]:
    mesh = SpineFree((1, 2, 3) * 11, hosts_per_rack=0, collapsed=True)
    topology = build_topology("spine-free", *mesh.parts())
    solved, ours, fitting, next_hops, paths = [], [], [], [], []
    for seed in range(5):
        solution = te.solve(topology, _gravity(topology, seed), SETTINGS, te.Runner(workers=0))
        tables = te.implement(topology, solution)
        baseline = te.implement(topology, solution, reduction=Algorithm.WCMP)
        solved.append(100 * solution.value)
        ours.append(100 * tables.max_utilisation)
        fitting.append(100 * baseline.max_utilisation)
        routes = (tables.plan.route(src, dst) for src, dst, _ in solution.demands)
        next_hops.append(statistics.mean(len(set(r.matrix.rows[0])) for r in routes if r))
        paths.append(len(list(solution.paths())) / len(solution.demands))
    worst, as_solved = max(zip(ours, solved, strict=True), key=lambda pair: pair[0] / pair[1])
    return [
        Figure(
            "worst link, least precise set of demands",
            "as solved",
            "%",
            [worst],
            [as_solved],
            at_most=1.03,
        ),
        Figure("worst link", "WCMP TableFitting", "%", ours, fitting),
        Figure("mean next hops of a source", "paths as solved", "", next_hops, paths),
    ]
