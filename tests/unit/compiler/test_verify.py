"""Plans damaged on purpose, and what the verifier says beyond pass or fail."""

from dataclasses import replace

import pytest

from pecmp import planfile
from pecmp.clos import Homing
from pecmp.compiler import compile_fabric
from pecmp.paths import trace
from pecmp.table import Matrix
from pecmp.topology import OffsetScheme, Policy, SelectorSpec, TableLimits
from pecmp.verify import Check, Fault, Guarantee, verify
from tests.support import ROOT
from tests.unit.compiler.fabrics import clos, example, rerouted, wired, with_row


@pytest.fixture(scope="module")
def plan():
    return compile_fabric(example("leaf-spine"))


def failure(plan, check):
    report = verify(plan)
    assert not report.ok
    assert report.guarantee is Guarantee.NONE
    return next(finding for finding in report.failures if finding.check is check)


def test_a_row_that_keeps_one_column_gives_a_flow_a_fault_and_two_paths(plan):
    damaged = rerouted(plan, "tor1", "h2", with_row(1, [2, 4, 3, 1]))
    damaged = replace(damaged, selectors=replace(plan.selectors, successors=((1,), (0,), (), ())))
    example = failure(damaged, Check.ESCAPE).example
    assert example.fault == Fault(("leaf3",))
    assert example.selectors == (0, 1)
    for selector, path in zip(example.selectors, example.paths, strict=True):
        assert trace(damaged, damaged.selectors.mark(example.flow, selector)).nodes == path
        assert "leaf3" in path


def test_a_successor_that_does_not_move_at_a_tier_of_two():
    plan = compile_fabric(clos(leaves_per_pod=3, homing=Homing.PLANES))
    assert plan.selectors.successors == ((1, 2), (0,), (0,))
    careless = replace(plan.selectors, successors=((1, 2), (0, 2), (0, 1)))
    example = failure(replace(plan, selectors=careless), Check.ESCAPE).example
    assert example.selectors == (1, 2)
    assert example.fault.nodes[0].startswith("tor")


def test_a_selector_without_a_successor(plan):
    stuck = replace(plan.selectors, successors=((1,), (), (), ()))
    assert "selector 1 has nowhere to go" in str(
        failure(replace(plan, selectors=stuck), Check.ESCAPE)
    )


def test_a_loop(plan):
    finding = failure(rerouted(plan, "leaf2", "h2", with_row(3, [0])), Check.REACH)
    assert finding.message == "packets to h2 can loop: h1 > tor1 > leaf2 > tor1"
    assert finding.example.paths == (("h1", "tor1", "leaf2", "tor1"),)


def test_a_missing_route(plan):
    finding = failure(rerouted(plan, "leaf4", "h1", lambda matrix: None), Check.REACH)
    assert finding.example.paths == (("h2", "tor2", "leaf4"),)


def test_a_member_left_out_is_no_single_point_of_failure(plan):
    lazy = rerouted(plan, "tor1", "h2", lambda matrix: Matrix(((1,),)))
    assert "tor1 leaves out its shortest path through leaf2" in str(failure(lazy, Check.REACH))


def test_a_drained_switch_in_use(plan):
    stale = replace(plan, topology=plan.topology.with_switch_drained("leaf1"))
    assert "leaf1 uses its drained link" in str(failure(stale, Check.REACH))


def test_rows_that_escape_but_shift_the_load(plan):
    star = replace(plan, selectors=replace(plan.selectors, successors=((1,), (0,), (), ())))
    skewed = rerouted(star, "tor1", "h2", with_row(1, [2, 1, 1, 1]))
    assert "selector 1 changes the shares" in str(failure(skewed, Check.SHARES))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2], "no hop selector takes h1 > tor1 > leaf1"),
        ([1, 2], "hop selector 4 names no one port"),
        ([0], "hop selector 4 strays to h1"),
    ],
)
def test_damaged_hop_rows(plan, row, message):
    assert message in str(failure(rerouted(plan, "tor1", "h2", with_row(4, row)), Check.HOPS))


def test_a_false_claim_of_symmetry(plan):
    switches = [
        replace(s, hash=replace(s.hash, seed=77)) if s.name == "tor2" else s
        for s in plan.topology.switches
    ]
    topology = replace(plan.topology, switches=tuple(switches))
    assert "paths can differ" in str(failure(replace(plan, topology=topology), Check.SYMMETRY))
    rotated = replace(topology, policy=Policy(offsets=OffsetScheme.SPREAD))
    assert verify(compile_fabric(rotated)).guarantee is Guarantee.THREE_RTOS


def test_a_table_that_overflows(plan):
    switches = tuple(replace(s, table=TableLimits(groups=10)) for s in plan.topology.switches)
    small = replace(plan, topology=replace(plan.topology, switches=switches))
    assert "tor1 needs 16 groups and holds 10" in str(failure(small, Check.TABLES))


def test_a_reserved_code_point_in_use(plan):
    code = plan.selectors.codes[0][2]
    taken = replace(plan, topology=replace(plan.topology, selector=SelectorSpec(reserved=(code,))))
    assert f"code point {code} is reserved" in str(failure(taken, Check.SELECTORS))


def test_a_code_point_in_both_banks(plan):
    codes = plan.selectors.codes[0], plan.selectors.codes[0]
    shared = replace(plan, selectors=replace(plan.selectors, codes=codes))
    assert f"code point {codes[0][1]} has 2 meanings" in str(failure(shared, Check.SELECTORS))


def test_work_follows_classes_yet_one_damaged_route_among_many_is_found():
    plan = compile_fabric(clos(pods=3, racks_per_pod=8, hosts_per_rack=3, spines_per_plane=2))
    report = verify(plan)
    assert report.pairs_examined == 3 * 3 + 3
    assert len(report.single_points) == 24 + 72
    for node, destination in [("tor13", "h68"), ("tor13", "h44"), ("leaf4", "h2")]:
        damaged = rerouted(plan, node, destination, lambda matrix: None)
        assert f"to {destination} can be lost" in str(failure(damaged, Check.REACH))


def test_gaps_fail_a_tree_like_fabric_unless_the_operator_accepts_them():
    shape = {"homing": Homing.SHARED, "without": ["tor1a-leaf1"]}
    rotated = Policy(offsets=OffsetScheme.SPREAD)
    plan = compile_fabric(clos(policy=rotated, **shape))
    assert failure(plan, Check.ESCAPE).example.fault == Fault(("tor1b",))
    report = verify(compile_fabric(clos(policy=replace(rotated, best_effort=True), **shape)))
    assert (report.ok, report.guarantee) == (True, Guarantee.PARTIAL)
    assert "policy.best_effort is set" in report.warnings[0].message


def test_on_other_graphs_a_re_path_must_at_least_change_the_next_hop():
    plan = compile_fabric(wired("s-a s-b s-c a-m b-m c-n m-t n-t"))
    report = verify(plan)
    assert (report.ok, report.guarantee) == (True, Guarantee.PARTIAL)
    assert any("not tree-like" in warning.message for warning in report.warnings)
    assert failure(rerouted(plan, "s", "t", with_row(1, [0, 2, 1])), Check.ESCAPE)


@pytest.mark.parametrize(
    ("function", "polarised"), [("crc32", True), ("xor", True), ("mix", False)]
)
def test_seeds_do_not_decorrelate_linear_hashes(function, polarised):
    plan = compile_fabric(clos(pods=2, spines_per_plane=2, fabric_hash={"function": function}))
    report = verify(plan)
    assert report.ok
    assert [warning.check for warning in report.warnings] == [Check.POLARISATION] * polarised


def test_hashing_the_flow_label_voids_the_guarantee_of_rotated_rows():
    policy = Policy(offsets=OffsetScheme.SPREAD)
    report = verify(compile_fabric(clos(fabric_hash={"flow_label": True}, policy=policy)))
    assert (report.ok, report.guarantee) == (True, Guarantee.NONE)


def test_stored_subset_rows_are_proved_from_their_own_start():
    plan = planfile.load(ROOT / "tests/compatibility/a177894/plans/subsets.json")
    assert verify(plan).guarantee is Guarantee.FIRST_RTO
    from_row_0 = replace(plan, selectors=replace(plan.selectors, start=(0,)))
    assert failure(from_row_0, Check.ESCAPE).example.selectors[0] == 0
