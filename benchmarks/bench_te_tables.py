"""What is lost in switch tables.

This measures the utilisation of the busiest link once a solution has been
[turned into tables](te.md#from-a-solution-to-tables). The fabric is like fabric 2 of "Precise Data
Center Traffic Engineering with Constrained Hardware Resources" (NSDI 2024). It is a
[mesh of 33 clusters](wcmp.md#generated-fabrics), 11 of each generation, with one switch for each
cluster and that paper's table sizes. A quarter of each table is left for the weights, because
failover and updates each need a second copy.

There are five sets of demands. Each cluster's ingress and egress are exponentially distributed,
with a mean of 40% of its capacity and at most 60%, and pairs follow the gravity model. The settings
are `min-mlu`, `transit` paths and a spread of 0.5, so the tables go
[by source](te.md#routes-by-source).

The first row is for the set that lost most in the tables. The next rows round the same weights into
the same tables by pecmp's [algorithm](wcmp.md#algorithms), by `wcmp` (TableFitting) and by `igr`.
Rebalancing is a step of its own, so each pair of sides is compared both without it and with it. The
last row shows how many of a demand's paths are left as next hops of its source.
"""

import statistics
from itertools import permutations

import numpy as np

from benchmarks.harness import Figure
from pecmp import te
from pecmp.builder import build_topology
from pecmp.compiler import compile_fabric
from pecmp.compiler.implementation import ordinary_routing, port_loads
from pecmp.ecmp.shortest import shortest_routing
from pecmp.formats.uneven import SpineFree
from pecmp.routing import Routing
from pecmp.te.tables import routing_of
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


def _worst_links(topology: Topology, solution: te.Solution, name: str) -> tuple[float, float]:
    """In percent, after one algorithm's rounding, and after rebalancing that."""

    def fit(topology: Topology, routing: Routing) -> Routing:
        return ordinary_routing(
            compile_fabric(topology, routing=routing, reduction=Algorithm(name))
        )

    def worst(routing: Routing) -> float:
        loads = port_loads(topology, routing, solution.demands)
        return 100 * max(x / topology.ports[node][i].link.speed for (node, i), x in loads.items())

    shortest = shortest_routing(topology)
    wanted, moved = (routing_of(topology, solution, shortest, how) for how in (None, fit))
    rounded = worst(fit(topology, wanted))
    return rounded, rounded if moved == wanted else worst(moved)


def run(clusters: int = 33, sets: int = 5) -> list[Figure]:
    mesh = SpineFree((1, 2, 3) * (clusters // 3), hosts_per_rack=0, collapsed=True)
    topology = build_topology("spine-free", *mesh.parts())
    solved, ours, next_hops, paths = [], [], [], []
    links: dict[str, list[tuple[float, float]]] = {"optimal": [], "wcmp": [], "igr": []}
    for seed in range(sets):
        solution = te.solve(topology, _gravity(topology, seed), SETTINGS, te.Runner(workers=0))
        tables = te.implement(topology, solution)
        solved.append(100 * solution.value)
        ours.append(100 * tables.max_utilisation)
        for name, own in links.items():
            own.append(_worst_links(tables.plan.topology, solution, name))
        routes = (tables.plan.seen_from(src).route(src, dst) for src, dst, _ in solution.demands)
        next_hops.append(statistics.mean(len(set(r.matrix.rows[0])) for r in routes if r))
        paths.append(len(list(solution.paths())) / len(solution.demands))
    worst, as_solved = max(zip(ours, solved, strict=True), key=lambda pair: pair[0] / pair[1])
    least_precise = "worst link, least precise set of demands"
    rounded = {name: [own[0] for own in both] for name, both in links.items()}
    rebalanced = {name: [own[1] for own in both] for name, both in links.items()}
    return [
        Figure(least_precise, "as solved", "%", [worst], [as_solved], at_most=1.03),
        *(
            Figure(f"worst link, {what}", f"`{name}`", "%", own, theirs[name])
            for what, own, theirs in (
                ("rounded only", rounded["optimal"], rounded),
                ("rounded and rebalanced", ours, rebalanced),
            )
            for name in ("wcmp", "igr")
        ),
        Figure("mean next hops of a source", "paths as solved", "", next_hops, paths),
    ]
