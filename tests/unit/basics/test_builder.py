from ipaddress import IPv4Address, IPv6Address
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.clos import Clos, Homing
from pecmp.errors import InputError
from pecmp.names import is_interface_name
from pecmp.topology import TableLimits


@given(st.randoms())
def test_the_order_of_parts_changes_nothing(random):
    nodes, links = Clos(2, 2, 2, 2, 2, Homing.SHARED).parts()
    links += [LinkSpec("tor1a", "leaf1", speed=10**9), LinkSpec("leaf1", "tor1a", "x", "y")]
    first = build_topology("f", nodes, links)
    random.shuffle(nodes)
    random.shuffle(links)
    assert build_topology("f", nodes, links) == first


def test_automatic_addresses_avoid_given_ones():
    nodes = [
        NodeSpec("h1", True),
        NodeSpec("h2", True, ipv4=IPv4Address("10.254.0.1"), ipv6=IPv6Address("fd00:ec:0:1::1")),
        NodeSpec("tor1"),
        NodeSpec("tor2", ipv4=IPv4Address("10.0.1.77"), ipv6=IPv6Address("fd00:ed::1")),
    ]
    topology = build_topology("f", nodes, [LinkSpec("h1", "tor1"), LinkSpec("h2", "tor2")])
    owners = {a: node.name for node in topology.nodes.values() for a in (node.ipv4, node.ipv6)}
    assert len(owners) == 8
    first, second = topology.subnets
    for block in (first.ipv4, first.ipv6):
        assert [name for address, name in owners.items() if address in block] == ["h1"]
    assert second.ipv4 is second.ipv6 is None


def test_running_out_of_addresses_is_an_error():
    racks = range(2100)
    nodes = [NodeSpec(f"h{n}", True) for n in range(8000)] + [NodeSpec(f"t{n}") for n in racks]
    links = [LinkSpec(f"h{n}", f"t{n if n in racks else 0}") for n in range(8000)]
    with pytest.raises(InputError, match=r"addresses from 10\.0\.0\.0 to 10\.253\.255\.255"):
        build_topology("f", nodes, links)


def test_a_nodes_ports_all_differ():
    peers = ["b", "b_2", "a very long name indeed 1", "a very long name indeed 2"]
    links = [LinkSpec("a", peer) for peer in peers] * 12
    links += [LinkSpec("a", "c", "to-b"), LinkSpec("c", "a", None, "to_b_2")]
    topology = build_topology("f", map(NodeSpec, ["a", "c", *peers]), links)
    names = [port.name for port in topology.ports["a"]]
    assert len(set(names)) == len(links)
    assert all(map(is_interface_name, names))


def test_a_switch_overrides_its_tier_and_that_the_fabric():
    nodes, links = Clos().parts()
    nodes = [n for n in nodes if n.name != "tor2"]
    nodes.append(NodeSpec("tor2", hash={"seed": 9}, table=TableLimits(groups=1)))
    found = build_topology(
        "f",
        nodes,
        links,
        fabric_hash={"seed": 100, "symmetric": False},
        tier_hashes={1: {"seed": 5}},
        fabric_table=TableLimits(30, 300),
        tier_tables={1: TableLimits(members=200)},
    ).nodes
    switches = [found[name] for name in ("leaf1", "tor1", "tor2")]
    assert [switch.hash.seed for switch in switches] == [102, 5, 9]
    assert not any(switch.hash.symmetric for switch in switches)
    limits = [TableLimits(30, 300), TableLimits(30, 200), TableLimits(1, 200)]
    assert [switch.table for switch in switches] == limits


@pytest.mark.parametrize("homing", Homing)
def test_a_clos_knows_its_size_before_it_is_made(homing):
    for counts in product((1, 2), (1, 3), (0, 2), (1, 4), (0, 5)):
        clos = Clos(*counts, homing)
        assert clos.size() == tuple(map(len, clos.parts()))


@pytest.mark.parametrize(
    ("homing", "leaves"),
    [(Homing.PLANES, ["leaf3b", "leaf4b"]), (Homing.SHARED, ["leaf3", "leaf4"])],
)
def test_dual_homing(homing, leaves):
    ports = build_topology("f", *Clos(2, 1, 1, 2, 2, homing).parts()).ports
    assert [port.peer for port in ports["h2"]] == ["tor2a", "tor2b"]
    assert [port.peer for port in ports["tor2b"]] == ["h2", *leaves]
