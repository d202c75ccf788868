"""Weights from capacity, and from the fabric file."""

import random
from collections import Counter
from itertools import pairwise, product

import networkx
import pytest

from pecmp import spans
from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import InputError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.weights import capacity
from pecmp.weights.capacity import capacity_routing
from pecmp.weights.explicit import explicit_routing
from tests.support import FABRICS


def by_capacity(topology):
    return capacity_routing(topology, shortest_routing(topology))


def weights(topology, node, destination, routing=None):
    """Each port's peer and weight."""
    index, entries = (
        topology.destination_index[destination],
        (routing or by_capacity(topology))[node],
    )
    (entry,) = [entry for entry in entries if spans.contains(entry.destinations, index)]
    peers = [topology.ports[node][port].peer for port in entry.ports]
    return list(zip(peers, entry.weights or [1] * len(peers), strict=True))


def fabric(text):
    """From `a-b:10 b-c`; names that start with h are hosts."""
    links = []
    for word in text.split():
        ends, _, speed = word.partition(":")
        links.append(LinkSpec(*ends.split("-"), speed=int(speed) if speed else None))
    names = {end for link in links for end in (link.a, link.b)}
    return build_topology("test", [NodeSpec(name, name[0] == "h") for name in names], links)


@pytest.fixture
def uneven():
    return load_fabric(FABRICS / "uneven.yaml").topology


def test_the_wcmp_papers_figure_2(uneven):
    assert weights(uneven, "tor1", "h3") == [("leaf1", 1), ("leaf1", 1), ("leaf2", 2), ("leaf3", 2)]


def test_a_drain_changes_the_weights_upstream(uneven):
    drained = uneven.with_links_drained(uneven.links_between("tor1", "leaf1")[:1])
    assert weights(uneven, "tor3", "h1") == [("leaf1", 2), ("leaf2", 2), ("leaf3", 1), ("leaf3", 1)]
    assert weights(drained, "tor1", "h3") == [("leaf1", 1), ("leaf2", 1), ("leaf3", 1)]
    drained = uneven.with_switch_drained("leaf2")
    assert weights(drained, "tor1", "h3") == [("leaf1", 1), ("leaf1", 1), ("leaf3", 2)]


def test_paths_that_meet_share_their_bottleneck():
    topology = fabric("s-a:10 s-b:20 s-c:20 a-m:40 b-m:40 c-n:40 m-d:20 n-d:20")
    assert weights(topology, "s", "d") == [("a", 1), ("b", 2), ("c", 3)]


def test_a_slow_host_link_hides_nothing():
    topology = fabric("h1-s:1 h2-d:1 s-a:100 s-b:100 a-d:100 b-d:40")
    assert weights(topology, "s", "h2") == [("a", 5), ("b", 2)]


def test_parallel_links_split_by_speed():
    topology = fabric("s-a:10 s-a:30 s-b:40 a-d:20 b-d:40")
    assert weights(topology, "s", "d") == [("a", 1), ("a", 3), ("b", 8)]
    assert weights(topology, "s", "a") == [("a", 1), ("a", 3)]


def test_a_dual_homed_host_weights_its_nics():
    topology = fabric("h1-a h1-b h2-c h2-d h3-a h3-b a-c:10 b-d:30")
    assert weights(topology, "h1", "h2") == [("a", 1), ("b", 3)]
    assert weights(topology, "h1", "h3") == [("a", 1), ("b", 1)]


def test_links_without_speeds_are_equal():
    topology = fabric("h1-s:5 h2-d s-a s-b s-b a-d b-d")
    assert weights(topology, "s", "h2") == [("a", 2), ("b", 1), ("b", 1)]


def test_speeds_on_only_some_links_are_refused():
    with pytest.raises(InputError, match=r"without one \(a to d and 1 more\); give every link"):
        by_capacity(fabric("s-a:10 s-b:10 a-d b-d"))


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed"])
def test_an_even_fabric_keeps_its_equal_groups(name):
    topology = load_fabric(FABRICS / f"{name}.yaml").topology
    assert by_capacity(topology) == dict(shortest_routing(topology))


@pytest.mark.parametrize("seed", range(20))
def test_the_split_carries_the_maximum_flow(seed):
    rng = random.Random(seed)
    layers = [["s"], *([f"{layer}{n}" for n in range(4)] for layer in "abc"), ["d"]]
    graph = networkx.DiGraph()
    for near, far in pairwise(layers):
        for (i, a), (j, b) in product(enumerate(near), enumerate(far)):
            if i == j or len(near) != len(far) or rng.random() < 0.3:
                graph.add_edge(a, b, capacity=rng.randint(1, 20))
    topology = fabric(" ".join(f"{a}-{b}:{speed}" for a, b, speed in graph.edges(data="capacity")))
    most = networkx.maximum_flow_value(graph, "s", "d")

    split = dict(weights(topology, "s", "d"))
    total = sum(split.values())
    for a, b, link in graph.edges(data=True):
        link["capacity"] *= total
        if a == "s":
            assert 0 < most * split[b] <= link["capacity"]
            link["capacity"] = most * split[b]
    assert networkx.maximum_flow_value(graph, "s", "d") == most * total


def test_work_does_not_grow_with_hosts_or_like_racks(monkeypatch):
    made = Counter()
    original = capacity.Way.__init__

    def counting(way, hops):
        made[size] += 1
        original(way, hops)

    monkeypatch.setattr(capacity.Way, "__init__", counting)
    for size in (2, 8):
        clos = f"pods: 3, racks_per_pod: {size}, hosts_per_rack: {size}, spines_per_plane: 2"
        by_capacity(parse_fabric(f"clos: {{{clos}}}").topology)
    assert made[2] == made[8] > 0


def test_explicit_weights_default_to_one():
    topology = parse_fabric("""
        switches: [s, a, b, d]
        links: [{ends: [s, a], weight: 2.5}, [s, b], [a, d], [b, d]]
    """).topology
    routing = explicit_routing(topology, shortest_routing(topology))
    assert weights(topology, "s", "d", routing) == [("a", 2.5), ("b", 1)]
    assert weights(topology, "d", "s", routing) == [("a", 1), ("b", 1)]
