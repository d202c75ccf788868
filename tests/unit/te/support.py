"""Small fabrics, and linear programs that share no code with the solvers."""

from dataclasses import replace
from itertools import combinations, pairwise, permutations

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

from pecmp import te
from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.topology import Policy, WeightPolicy

G = 10**9
MESH = [(a, b, 10) for a, b in combinations("abcd", 2)] + [(f"h{s}", s, None) for s in "abcd"]


def fabric(links, isolated=(), **options):
    """From `(a, b, Gbit/s)`. Names that start with h are hosts."""
    names = {name for link in links for name in link[:2]} | set(isolated)
    nodes = [NodeSpec(name, is_host=name.startswith("h")) for name in names]
    cables = [LinkSpec(a, b, speed=speed and int(speed * G)) for a, b, speed in links]
    return build_topology("test", nodes, cables, **options)


def demands(*rows):
    return [te.Demand(src, dst, gigabits * G) for src, dst, gigabits in rows]


def solve(topology, wanted, **settings):
    return te.solve(topology, wanted, te.Settings(**settings), te.Runner(workers=0))


def engineered(topology, wanted, by_source=False, **options):
    spec = te.TeSpec(tuple(wanted), te.Settings(**options), by_source)
    return replace(topology, policy=Policy(weights=WeightPolicy.TE, te=spec))


def shares(plan, node, destination):
    row, ports = plan.route(node, destination).matrix.rows[0], plan.topology.ports[node]
    peers = [ports[port].peer for port in row]
    return {peer: peers.count(peer) / len(peers) for peer in peers}


def ring_with_chords(size, seed=0):
    random = np.random.default_rng(seed)
    pairs = [(n, (n + 1) % size) for n in range(size)]
    pairs += [(n, (n + int(random.integers(2, 9))) % size) for n in range(0, size, 2)]
    return fabric([(f"s{a}", f"s{b}", int(random.choice([10, 10, 40]))) for a, b in pairs])


@st.composite
def cases(draw, most_switches=6, hosts=False):
    """A connected fabric, perhaps with parallel links, and demands in it."""
    names = [f"s{n}" for n in range(draw(st.integers(3, most_switches)))]
    pairs = [(draw(st.sampled_from(names[:n])), names[n]) for n in range(1, len(names))]
    pairs += draw(st.lists(st.sampled_from(list(combinations(names, 2))), min_size=1, max_size=7))
    ends = names
    if hosts:
        homes = st.lists(st.sampled_from(names), min_size=1, max_size=2)
        cables = [(f"h{n}", home) for n in range(draw(st.integers(2, 4))) for home in draw(homes)]
        pairs, ends = pairs + cables, sorted({name for cable in cables for name in cable})
    links = [(a, b, draw(st.sampled_from([1, 2, 5, 10]))) for a, b in pairs]
    rates = st.sampled_from([0.001, 0.5, 1, 3, 8])
    wanted = draw(st.dictionaries(st.sampled_from(list(permutations(ends, 2))), rates, min_size=2))
    return fabric(links), demands(*((*pair, rate) for pair, rate in wanted.items()))


def capacities(topology):
    capacity = {}
    for link in filter(topology.in_service, topology.links):
        for edge in ((link.a, link.b), (link.b, link.a)):
            capacity[edge] = capacity.get(edge, 0) + link.speed
    return capacity


def assert_feasible(topology, wanted, solution):
    capacity = capacities(topology)
    load, carried = dict.fromkeys(capacity, 0), {demand[:2]: 0 for demand in wanted}
    for path in solution.paths():
        assert (path.nodes[0], path.nodes[-1]) == (path.src, path.dst)
        assert len(set(path.nodes)) == len(path.nodes)
        assert not any(topology.nodes[name].is_host for name in path.nodes[1:-1])
        assert path.flow > 0
        carried[path.src, path.dst] += path.flow
        for edge in pairwise(path.nodes):
            load[edge] += path.flow
    assert all(carried[src, dst] <= rate * (1 + 1e-9) for src, dst, rate in wanted)
    if solution.settings.objective == "min-mlu":
        assert all(carried[src, dst] >= rate * (1 - 1e-9) for src, dst, rate in solution.demands)
    else:
        assert all(load[edge] <= capacity[edge] * (1 + 1e-9) for edge in capacity)


def edge_optimum(topology, wanted, objective):
    """The optimum of the formulation with a variable per demand and edge."""
    capacity = capacities(topology)
    edges, nodes, count = list(capacity), list(topology.nodes), len(wanted)
    speed = np.array([capacity[edge] / G for edge in edges])
    rate = np.array([demand.rate / G for demand in wanted])
    net_out = np.array([[(a == node) - (b == node) for a, b in edges] for node in nodes])
    sent = np.zeros((count * len(nodes), count))
    for k, (src, dst, _) in enumerate(wanted):
        sent[k * len(nodes) + nodes.index(src), k] = 1
        sent[k * len(nodes) + nodes.index(dst), k] = -1
    conserved, shared = np.kron(np.eye(count), net_out), np.tile(np.eye(len(edges)), count)
    bounds = [
        (0, 0 if topology.nodes[a].is_host and a != demand.src else None)
        for demand in wanted
        for a, _ in edges
    ]

    def optimum(gain, limits, to_sent, to_shared, room, fixed):
        result = linprog(
            np.append(np.zeros(len(bounds)), -np.array(gain)),
            np.column_stack([shared, to_shared]),
            room,
            np.column_stack([conserved, -to_sent]),
            fixed,
            bounds + limits,
        )
        assert result.success
        return -result.fun

    no_load, nothing = np.zeros((len(edges), count)), np.zeros(len(sent))
    if objective == "max-flow":
        return G * optimum([1] * count, [(0, r) for r in rate], sent, no_load, speed, nothing)
    if objective == "concurrent-flow":
        return optimum([1], [(0, 1)], sent @ rate, no_load[:, 0], speed, nothing)
    return -optimum([-1], [(0, None)], nothing, -speed, no_load[:, 0], sent @ rate)
