import random
from collections import Counter
from dataclasses import replace

import pytest

from pecmp.builder import build_topology
from pecmp.clos import Clos, Homing
from pecmp.compiler import compile_fabric
from pecmp.cost import TableCost, table_cost
from pecmp.errors import CompileError
from pecmp.paths import flow, hop_paths, trace
from pecmp.topology import OffsetScheme, Policy, SelectorSpec, TableLimits, WeightPolicy
from pecmp.verify import Check, Guarantee, verify
from tests.unit.compiler.fabrics import FLOW_LABEL, clos, example, wired


def peers(plan, node, destination, selector):
    ports = plan.topology.ports[node]
    return [ports[port].peer for port in plan.route(node, destination).matrix.row(selector)]


def limited(topology, switch, **limits):
    table = TableLimits(**limits)
    switches = (replace(s, table=table) if s.name == switch else s for s in topology.switches)
    return replace(topology, switches=tuple(switches))


def two_racks(*weights, **policy):
    links = [f"tor{n}-leaf{leaf}:{weight}" for n in (1, 2) for leaf, weight in enumerate(weights)]
    return wired(" ".join(["h1-tor1 h2-tor2", *links]), weights=WeightPolicy.EXPLICIT, **policy)


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed"])
def test_a_re_pathed_flow_shares_no_avoidable_switch_and_its_replies_follow(name):
    plan = compile_fabric(example(name))
    unavoidable = 2 if name == "dual-homed" else 4
    for port in range(1000, 1040):
        packet = flow(plan.topology, "h1", plan.topology.hosts[-1].name, port, 80, ipv6=port % 2)
        before = trace(plan, packet).nodes
        for selector in plan.selectors.successors[0]:
            moved = plan.selectors.mark(packet, selector, bank=port // 2 % 2)
            after = trace(plan, moved).nodes
            assert len(set(before) & set(after)) == unavoidable
            assert trace(plan, moved.reply()).nodes == after[::-1]


def test_reserved_and_unused_code_points_are_ordinary_traffic():
    plan = compile_fabric(clos(leaves_per_pod=4, selector=SelectorSpec(reserved=(7, 11, 43))))
    used = {code for bank in plan.selectors.codes for code in bank[1:]}
    assert len(used) == 6
    assert not used & {0, 7, 11, 43}
    packet = flow(plan.topology, "h1", "h2", 1000, 80)
    for dscp in set(range(64)) - used:
        assert trace(plan, replace(packet, dscp=dscp)) == trace(plan, packet)


def test_the_order_of_nodes_and_links_changes_nothing():
    nodes, links = Clos(2, 2, 2, 3, 2, Homing.SHARED).parts()
    digests = set()
    for seed in range(3):
        shuffle = random.Random(seed)
        flipped = [replace(k, a=k.b, b=k.a) if shuffle.random() < 0.5 else k for k in links]
        parts = (shuffle.sample(own, len(own)) for own in (nodes, flipped))
        digests.add(compile_fabric(build_topology("x", *parts, policy=Policy(hop=True))).digest)
    assert len(digests) == 1


def test_parallel_links_rotate_by_neighbour():
    links = "h1-t1 h2-t2 t1-a t1-a t1-b t1-c t2-a t2-b t2-c"
    plan = compile_fabric(wired(links, offsets=OffsetScheme.SPREAD))
    assert [peers(plan, "t1", "h2", s) for s in (0, 1)] == [list("aabc"), list("bcaa")]
    assert verify(plan).ok


def test_parallel_links_to_the_only_neighbour_rotate_by_link():
    plan = compile_fabric(wired("h1-t1 h2-t2 t1-t2 t1-t2"))
    assert plan.route("t1", "h2").matrix.rows == ((1, 2), (2, 1))
    assert verify(plan).guarantee is Guarantee.FIRST_RTO


def test_weighted_rows_keep_the_shares_and_leave_the_neighbour():
    plan = compile_fabric(two_racks(1, 1, 2, 2))
    rows = [peers(plan, "tor1", "h2", selector) for selector in plan.selectors.offsets]
    assert len(rows) == 3
    assert all(Counter(row) == {"leaf0": 1, "leaf1": 1, "leaf2": 2, "leaf3": 2} for row in rows)
    assert all(len(set(column)) == 3 for column in zip(*rows, strict=True))
    assert verify(plan).warnings == ()


def test_escape_wins_where_one_neighbour_has_over_half():
    plan = compile_fabric(two_racks(4, 1, 1))
    assert Counter(peers(plan, "tor1", "h2", 1)) == {"leaf0": 2, "leaf1": 2, "leaf2": 2}
    assert "over half the weight" in plan.notes[0]
    report = verify(plan)
    assert report.guarantee is Guarantee.FIRST_RTO
    assert [warning.check for warning in report.warnings] == [Check.SHARES]


def test_weights_are_reduced_to_the_table_counting_offset_rows_and_banks():
    topology = two_racks(2, 2, 3, 5, offsets=OffsetScheme.SPREAD)
    plan = compile_fabric(limited(topology, "tor1", members=28))
    assert Counter(peers(plan, "tor1", "h2", 0)) == {"leaf0": 1, "leaf1": 1, "leaf2": 2, "leaf3": 3}
    assert table_cost(plan, "tor1") == TableCost(groups=4, members=28)
    assert plan.oversubscription == {"tor1": pytest.approx(8 / 7)}
    assert verify(plan).ok


def test_a_table_too_small_for_any_weights_names_the_switch():
    with pytest.raises(CompileError, match=r"tor1, in each of its two banks: .* need 8 entries"):
        compile_fabric(limited(two_racks(2, 2, 3, 5), "tor1", members=12))


def test_identical_groups_are_shared_between_destinations():
    plan = compile_fabric(clos(racks_per_pod=9, leaves_per_pod=4))
    assert table_cost(plan, "tor5") == TableCost(groups=8, members=32)
    assert table_cost(plan, "leaf1") == TableCost(groups=0, members=0)


def test_overflow_names_the_switch_and_the_shortfall():
    compile_fabric(limited(example("leaf-spine"), "tor2", groups=16, members=40))
    with pytest.raises(CompileError, match="tor2 needs 16 groups and holds 15, 1 too few"):
        compile_fabric(limited(example("leaf-spine"), "tor2", groups=15))
    with pytest.raises(CompileError, match="tor2 needs 40 members and holds 32, 8 too few"):
        compile_fabric(limited(example("leaf-spine"), "tor2", members=32))


def test_too_many_selectors_says_how_many_bits_and_what_would_fit():
    shape = {"pods": 2, "leaves_per_pod": 8, "spines_per_plane": 8, "policy": Policy(hop=True)}
    with pytest.raises(CompileError, match=r"\(8 bits\).*flow_label.*policy.hop to false"):
        compile_fabric(clos(**shape))
    assert len(compile_fabric(clos(selector=FLOW_LABEL, **shape)).selectors.hops) == 64


def test_few_code_points_mean_fewer_offsets_but_never_none():
    plan = compile_fabric(clos(leaves_per_pod=8, selector=SelectorSpec(granted=(5, 9))))
    assert plan.selectors.codes == ((0, 5), (0, 9))
    with pytest.raises(CompileError, match="grant 1 more code points"):
        compile_fabric(clos(selector=SelectorSpec(granted=(5,))))


def test_hop_rows_alone():
    plan = compile_fabric(clos(leaves_per_pod=3, policy=Policy(offset=False, hop=True)))
    assert [(p.selector, p.nodes[2]) for p in hop_paths(plan, "h1", "h2")] == [
        (1, "leaf1"),
        (2, "leaf2"),
        (3, "leaf3"),
    ]
    report = verify(plan)
    assert (report.ok, report.guarantee) == (True, Guarantee.NONE)


def test_hop_rows_are_refused_on_a_ring():
    ring = " ".join(f"s{n}-s{(n + 1) % 7} s{n}-s{(n + 1) % 7}" for n in range(7))
    assert verify(compile_fabric(wired(ring))).ok
    with pytest.raises(CompileError, match="need a tree-like fabric"):
        compile_fabric(wired(ring, hop=True, selector=FLOW_LABEL))


def test_the_selector_field_may_not_be_hashed():
    with pytest.raises(CompileError, match="h1 hashes the flow label"):
        compile_fabric(clos(selector=FLOW_LABEL, fabric_hash={"flow_label": True}))


def test_a_drain_may_not_cut_hosts_apart():
    with pytest.raises(CompileError, match="no path from h1 to h2"):
        compile_fabric(example("leaf-spine").with_switch_drained("tor2"))


def test_hop_selectors_still_reach_a_drained_switch():
    plan = compile_fabric(example("leaf-spine").with_switch_drained("leaf2"))
    assert [path.nodes[2] for path in hop_paths(plan, "h1", "h2")] == ["leaf1", "leaf3", "leaf4"]
    drained = [p for p in hop_paths(plan, "h1", "h2", include_drained=True) if not p.in_service]
    assert [path.nodes[2] for path in drained] == ["leaf2"]
    assert verify(plan).ok


def test_a_rack_is_one_prefix_and_its_own_tor_knows_each_host():
    plan = compile_fabric(clos(racks_per_pod=3, hosts_per_rack=2))
    ipv4 = [[str(p) for p in r.prefixes if p.version == 4] for r in plan.table("tor1").routes]
    assert ipv4 == [["10.0.1.1/32"], ["10.0.1.2/32"], ["10.0.2.0/23"]]
