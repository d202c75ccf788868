"""Compiling against the running plan, and proving the rollout between the two."""

from collections import Counter
from dataclasses import replace
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.clos import Homing
from pecmp.compiler import compile_fabric
from pecmp.errors import CompileError
from pecmp.paths import flow, trace
from pecmp.topology import SelectorSpec, TableLimits
from pecmp.verify import Guarantee, verify, verify_rollout
from tests.unit.compiler.fabrics import clos, example, irregular_fabrics, wired


def paths(plan, selector, count=120):
    last = plan.topology.hosts[-1].name
    packets = (flow(plan.topology, "h1", last, port, 80) for port in range(count))
    return [trace(plan, plan.selectors.mark(packet, selector)).nodes for packet in packets]


def moved_needlessly(old, new, switch, selector):
    pairs = zip(paths(old, selector), paths(new, new.selectors.inherit(selector)), strict=True)
    return sum(a != b and switch not in a and switch not in b for a, b in pairs)


def drained(plan, switch, value=True):
    return compile_fabric(plan.topology.with_switch_drained(switch, value), plan)


def lengths(plan):
    pairs = permutations([host.name for host in plan.topology.hosts], 2)
    return [len(trace(plan, flow(plan.topology, *pair, 1, 1)).nodes) for pair in pairs]


def shares(plan):
    return set(Counter(plan.route("tor1", "h2").matrix.rows[0]).values())


@pytest.mark.parametrize("switch", ["leaf2", "spine5"])
def test_a_drain_moves_only_the_flows_that_crossed_the_switch(switch):
    old = compile_fabric(clos(pods=2, leaves_per_pod=4, spines_per_plane=4))
    new, afresh = drained(old, switch), compile_fabric(old.topology.with_switch_drained(switch))
    assert moved_needlessly(old, afresh, switch, 0) > 0
    for selector in old.selectors.offsets:
        assert moved_needlessly(old, new, switch, selector) == 0
        assert not any(switch in path for path in paths(new, selector))
    assert verify(new).guarantee is Guarantee.FIRST_RTO
    assert len(verify_rollout(old, new).waves) == 1


def test_a_flow_that_fled_a_leaf_is_not_put_back_when_its_refuge_is_drained():
    old = compile_fabric(example("leaf-spine"))
    new = drained(old, "leaf2")
    for selector in old.selectors.successors[0]:
        assert all(a != b for a, b in zip(paths(old, 0), paths(new, selector), strict=True))


def test_shares_stay_equal_and_the_first_plan_returns_whatever_the_order():
    first = plan = compile_fabric(clos(leaves_per_pod=5))
    for switch, value in [("leaf4", True), ("leaf1", True), ("leaf4", False), ("leaf1", False)]:
        old, plan = plan, drained(plan, switch, value)
        assert len(shares(plan)) == 1
        assert all(moved_needlessly(old, plan, switch, s) == 0 for s in first.selectors.offsets)
        assert verify(plan).ok
    assert plan == first


def test_a_flow_on_a_spare_inherits_the_row_that_the_spare_copied():
    whole = compile_fabric(clos(pods=2, leaves_per_pod=4, spines_per_plane=4))
    old = drained(whole, "spine16")
    assert old.selectors.spares == 4
    for spare in old.selectors.offsets[4:]:
        pairs = zip(paths(old, spare), paths(whole, whole.selectors.inherit(spare)), strict=True)
        assert all(a == b for a, b in pairs if "leaf4" not in a)


def test_without_code_points_for_spares_unmarked_flows_still_stay():
    old = compile_fabric(clos(leaves_per_pod=4, selector=SelectorSpec(granted=(1, 2, 3, 4, 5, 6))))
    new = drained(old, "leaf1")
    assert new.selectors.spares == 0
    assert moved_needlessly(old, new, "leaf1", 0) == 0
    assert verify(new).guarantee is Guarantee.FIRST_RTO


def test_a_new_leaf_takes_its_share_and_nothing_else_moves():
    old = compile_fabric(clos(leaves_per_pod=3))
    new = compile_fabric(clos(leaves_per_pod=4), old)
    assert len(shares(new)) == 1
    assert all(moved_needlessly(old, new, "leaf4", s) == 0 for s in old.selectors.offsets)
    assert verify(new).ok
    assert verify_rollout(old, new).ok


def test_a_tight_table_gives_up_keeping_paths_and_says_so():
    topology = clos(leaves_per_pod=4)
    switches = tuple(replace(s, table=TableLimits(members=32)) for s in topology.switches)
    new = drained(compile_fabric(replace(topology, switches=switches)), "leaf1")
    assert new.notes == ("flows may move: rows that keep their paths do not fit the tables",)
    assert verify(new).ok


@settings(max_examples=25)
@given(irregular_fabrics(), st.data())
def test_any_series_of_drains_verifies_and_can_be_rolled_out(topology, data):
    whole = plan = compile_fabric(
        replace(topology, policy=replace(topology.policy, best_effort=True))
    )
    for _ in range(3):
        link = data.draw(st.sampled_from(plan.topology.links))
        try:
            new = compile_fabric(plan.topology.with_links_drained((link,), not link.drained), plan)
        except CompileError as error:
            assert "no path" in str(error)  # noqa: PT017
            continue
        assert verify(new).failures == ()
        if lengths(plan) == lengths(new) == lengths(whole):  # detours can lack a safe order
            assert len(verify_rollout(plan, new).waves) == 1
            assert verify_rollout(plan, new).ok
        plan = new


def test_a_ring_changes_over_in_waves_so_that_no_loop_forms():
    ring = wired("h1-a h2-d a-b b-c c-d a-e e-f f-g g-i i-j j-d h3-b")
    old = compile_fabric(ring)
    new = compile_fabric(ring.with_links_drained(ring.links_between("c", "d")), old)
    report = verify_rollout(old, new)
    wave_of = {switch: number for number, wave in enumerate(report.waves) for switch in wave}
    assert report.ok
    assert wave_of.keys() == {switch.name for switch in ring.switches}
    assert wave_of["a"] < wave_of["b"]  # or b would send to a while a still sends to b


def test_removing_a_link_moves_traffic_away_before_its_route_goes():
    old = compile_fabric(clos(racks_per_pod=3, homing=Homing.SINGLE))
    new = compile_fabric(clos(racks_per_pod=3, without=["tor3-leaf2"]), old)
    first, second = verify_rollout(old, new).waves
    assert {"tor1", "tor2", "tor3"} <= set(first)
    assert second == ("leaf2",)


def test_a_swap_that_no_order_makes_safe_is_refused():
    old = compile_fabric(wired("h1-t1 h2-t2 t1-a a-t2 h3-a"))
    new = compile_fabric(wired("h1-a h2-t2 t1-a a-t2 h3-t1"))
    assert verify_rollout(old, old).ok
    assert "in no order" in str(verify_rollout(old, new).failures[0])


def test_a_code_point_may_not_change_banks_in_one_step():
    old = compile_fabric(clos(leaves_per_pod=4))
    new = compile_fabric(clos(leaves_per_pod=4, selector=SelectorSpec(reserved=(2,))))
    assert "code point 7 would belong to both" in str(verify_rollout(old, new).failures[0])
