from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp import te
from pecmp.te.network import Network
from pecmp.te.solvers import ncflow
from tests.unit.te.support import (
    G,
    assert_feasible,
    capacities,
    cases,
    demands,
    edge_optimum,
    fabric,
    ring_with_chords,
    solve,
)

NCFLOW = {"solver": "ncflow", "objective": "max-flow", "gap": 1}
ALL_PATHS = {"paths": "shortest", "k": 70}


def cluster_by_first_letter(network, count):
    return np.unique([name[0] for name in network.names], return_inverse=True)[1]


def solve_once(topology, wanted, find_clusters=ncflow.find_clusters, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ncflow, "MAX_ITERATIONS", 1)
        patch.setattr(ncflow, "find_clusters", find_clusters)
        return solve(topology, wanted, **NCFLOW, **options)


@given(cases(most_switches=9) | cases(hosts=True), st.none() | st.integers(1, 5))
def test_it_is_feasible_without_any_trimming(case, count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pecmp.te.pipeline.feasible", lambda problem, flow: flow)
        solution = solve(*case, clusters=count, **NCFLOW)
    assert_feasible(*case, solution)
    assert 0 < solution.value <= solution.bound * (1 + 1e-9)


@pytest.mark.parametrize("count", [1, 99], ids=["one cluster", "a cluster per node"])
@settings(max_examples=25)
@given(case=cases())
def test_theorem_2_at_either_end(count, case):
    solution = solve_once(*case, clusters=count, **ALL_PATHS)
    assert solution.value == pytest.approx(edge_optimum(*case, "max-flow"), rel=1e-6)


@st.composite
def trees_of_clusters(draw):
    groups = [[f"{c}{n}" for n in range(draw(st.integers(1, 4)))] for c in "abcd"]
    pairs = [pair for group in groups for pair in combinations(group, 2)]
    links = [(*pair, draw(st.sampled_from([1, 2, 5]))) for pair in pairs]
    for number in range(1, len(groups)):
        ends = draw(st.sampled_from(groups[:number])), groups[number]
        links.append((*(draw(st.sampled_from(group)) for group in ends), 20))
    ends = st.sampled_from(list(permutations([name for group in groups for name in group], 2)))
    wanted = draw(st.dictionaries(ends, st.integers(1, 9), min_size=3, max_size=8))
    return fabric(links), demands(*((*pair, rate) for pair, rate in wanted.items()))


@settings(max_examples=25)
@given(trees_of_clusters())
def test_theorem_2_on_a_tree_of_clusters_with_demands_that_just_fit(case):
    topology, wanted = case
    scale = 0.9999 / edge_optimum(topology, wanted, "min-mlu")
    wanted = [demand._replace(rate=demand.rate * scale) for demand in wanted]
    solution = solve_once(topology, wanted, cluster_by_first_letter, **ALL_PATHS)
    assert solution.value == pytest.approx(sum(demand.rate for demand in wanted), rel=1e-6)


def test_a_bundle_crosses_a_border_on_one_edge_per_iteration(monkeypatch):
    topology = fabric([("a1", "a2", 9), ("b1", "b2", 9), ("a1", "b1", 2), ("a2", "b2", 1)])
    wanted = demands(("a1", "b1", 5), ("a2", "b2", 5))
    assert solve_once(topology, wanted, cluster_by_first_letter).value == pytest.approx(2 * G)
    monkeypatch.setattr(ncflow, "find_clusters", cluster_by_first_letter)
    assert solve(topology, wanted, **NCFLOW).value == pytest.approx(3 * G)


def test_clusters_are_connected_and_as_many_as_asked():
    topology = ring_with_chords(30)
    network, graph = Network.of(topology), nx.Graph(list(capacities(topology)))
    cluster_of = ncflow.find_clusters(network, 5)
    assert set(cluster_of) == set(range(5))
    for cluster in range(5):
        assert nx.is_connected(graph.subgraph(np.array(network.names)[cluster_of == cluster]))


def test_it_carries_most_of_the_optimum_on_a_wan():
    topology = ring_with_chords(30)
    wanted = te.generate_demands(topology, "gravity", load=0.6)
    assert 0 < solve(topology, wanted, solver="ncflow", objective="max-flow").gap < 0.2
