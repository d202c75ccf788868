from collections import Counter
from itertools import combinations, islice, pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.te import PathKind, Runner, candidates
from pecmp.te.network import Network
from tests.unit.te.support import capacities, cases, fabric, ring_with_chords


def paths_between(topology, pairs, kind, k=4):
    network = Network.of(topology)
    src, dst = np.array([[network.index[name] for name in pair] for pair in pairs]).T
    found = candidates.find_paths(network, src, dst, PathKind(kind), k, Runner(workers=0))
    by_pair = {pair: [] for pair in pairs}
    for number, owner in enumerate(found.owner):
        nodes = [network.tail[found[number][0]], *network.head[found[number]]]
        assert list(network.tail[found[number]]) == nodes[:-1]
        by_pair[pairs[owner]].append(tuple(network.names[node] for node in nodes))
    return by_pair


def graph_for(topology, pair):
    graph = nx.Graph(list(capacities(topology)))
    graph.remove_nodes_from(host.name for host in topology.hosts if host.name not in pair)
    return graph


def assert_greedily_disjoint(topology, k):
    pairs = list(permutations(topology.nodes, 2))
    for pair, found in paths_between(topology, pairs, "disjoint", k).items():
        graph = graph_for(topology, pair)
        for path in found:
            assert (path[0], path[-1]) == pair
            assert nx.is_path(graph, path)
            assert len(path) - 1 == nx.shortest_path_length(graph, *pair)
            graph.remove_edges_from(pairwise(path))
        assert len(found) == k or not nx.has_path(graph, *pair)


@given(cases(most_switches=8), st.integers(1, 4))
def test_each_disjoint_path_is_the_shortest_in_what_the_others_leave(case, k):
    assert_greedily_disjoint(case[0], k)


def test_pairs_keep_their_paths_across_words_and_batches(monkeypatch):
    monkeypatch.setattr(candidates, "_CELLS_PER_SEARCH", 3000)
    assert_greedily_disjoint(ring_with_chords(24), 4)


@given(cases(hosts=True), st.integers(1, 7))
def test_k_shortest_paths_are_as_long_as_networkx_finds(case, k):
    topology, wanted = case
    for pair, found in paths_between(topology, [d[:2] for d in wanted], "shortest", k).items():
        graph = graph_for(topology, pair)
        expected = islice(nx.shortest_simple_paths(graph, *pair), k)
        assert list(map(len, found)) == list(map(len, expected))
        assert len(set(found)) == len(found)
        assert all(nx.is_simple_path(graph, path) for path in found)


def leaf_spine(tors, spines):
    return [(f"t{t}", f"s{s}", 1) for t in range(tors) for s in range(spines)]


def test_a_host_with_one_cable_still_gets_k_paths():
    topology = fabric([*leaf_spine(2, 4), ("h1", "t0", 1), ("h2", "t1", 1), ("h3", "t0", 1)])
    found = paths_between(topology, [("h1", "h2"), ("h1", "h3")], "disjoint")
    assert sorted(path[2] for path in found["h1", "h2"]) == ["s0", "s1", "s2", "s3"]
    assert found["h1", "h3"] == [("h1", "t0", "h3")]


def test_a_dual_homed_host_uses_both_cables_evenly():
    cables = [("h1", "t0", 1), ("h1", "t1", 1), ("h2", "t2", 1), ("h2", "t3", 1)]
    (found,) = paths_between(fabric(leaf_spine(4, 4) + cables), [("h1", "h2")], "disjoint").values()
    assert Counter(path[1] for path in found) == {"t0": 2, "t1": 2}
    assert Counter(path[-2] for path in found) == {"t2": 2, "t3": 2}


def test_ties_spread_pairs_over_all_spines():
    pairs = list(combinations([f"t{n}" for n in range(20)], 2))
    found = paths_between(fabric(leaf_spine(20, 8)), pairs, "disjoint", 2)
    use = Counter(path[1] for own in found.values() for path in own)
    assert len(use) == 8
    assert max(use.values()) < 2 * min(use.values())


def test_ties_go_to_the_faster_link():
    topology = fabric([("a", "b", 1), ("b", "z", 1), ("a", "c", 10), ("c", "z", 10)])
    assert paths_between(topology, [("a", "z")], "disjoint", 1)["a", "z"] == [("a", "c", "z")]


def test_transit_paths_are_the_direct_one_and_one_through_each_other_cluster():
    mesh = [(a, b, 1) for a, b in combinations("abcdefg", 2)]
    found = paths_between(fabric(mesh), [("b", "a")], "transit")["b", "a"]
    assert found == [("b", "a"), *(("b", via, "a") for via in "cdefg")]


def test_transit_paths_climb_to_the_mesh_first():
    mesh = [(a, b, 1) for a, b in combinations("abc", 2)]
    racks = [link for c in "abc" for link in ((f"h{c}", f"t{c}", 1), (f"t{c}", c, 1))]
    found = paths_between(fabric(mesh + racks), [("ha", "hb")], "transit")["ha", "hb"]
    assert found == [("ha", "ta", "a", "b", "tb", "hb"), ("ha", "ta", "a", "c", "b", "tb", "hb")]


def test_too_many_paths_are_refused(monkeypatch):
    monkeypatch.setattr(candidates, "MAX_PATH_HOPS", 10)
    monkeypatch.setattr(candidates, "MAX_PATHS", 3)
    topology = fabric([(a, b, 1) for a, b in combinations("abcdef", 2)])
    with pytest.raises(InputError, match="limit of 10 hops"):
        paths_between(topology, [("a", "b")], "disjoint")
    with pytest.raises(InputError, match="over 3 transit paths join a and b"):
        paths_between(topology, [("a", "b")], "transit")
