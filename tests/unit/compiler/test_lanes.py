"""Lanes: where the compiler takes them, what they promise, and what they cost."""

import json
import random
from collections import Counter
from dataclasses import replace
from itertools import permutations

import pytest

from pecmp import planfile
from pecmp.builder import LinkSpec, build_topology
from pecmp.clos import Clos, Homing
from pecmp.compiler import compile_fabric
from pecmp.cost import overflows
from pecmp.errors import CompileError, InputError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.paths import flow, hop_paths, trace
from pecmp.topology import OffsetScheme, Policy, SelectorSpec, TableLimits, WeightPolicy
from pecmp.verify import Check, Guarantee, verify, verify_rollout
from pecmp_proto.tables import decode_table, encode_table
from pecmp_runtime.validation import validate_table
from tests.support import ROOT, shared
from tests.unit.compiler.fabrics import clos, example, wired

LANES = Policy(offsets=OffsetScheme.LANES)
PAIR = "hosts: [h1, h2]\nswitches: [a, b, s1, s2]\nlinks: [[h1, a], [h2, b], {}, {}]"
UPLINKS = "[a, s1], [a, s2], [b, s1], [b, s2]"


def guarantee(plan):
    report = verify(plan)
    assert report.failures == ()
    return report.guarantee


def load_ratios(plan):
    """Each link's load under lanes over that under row 0, by following every pair of hosts."""

    def send(node, dst, selector, amount, loads):
        row = plan.route(node, dst).matrix.row(selector) if node != dst else ()
        for port, slots in Counter(row).items():
            loads[node, port] += (part := amount * slots / len(row))
            send(plan.topology.ports[node][port].peer, dst, selector, part, loads)

    plain, marked, lanes = Counter(), Counter(), plan.selectors.lanes
    for src, dst in permutations(plan.topology.destination_index, 2):
        send(src, dst, 0, 1, plain)
        for lane in lanes:
            send(src, dst, lane, 1 / len(lanes), marked)
    assert marked.keys() <= plain.keys()
    return [marked[link] / load for link, load in plain.items()]


def is_even(plan):
    return all(abs(ratio - 1) <= 0.05 + 1e-9 for ratio in load_ratios(plan))


def meshed(leaves, spines):
    links = [f"h{t}-t{t}" for t in range(4)]
    links += (f"t{t}-l{t // 2}x{n}" for t in range(4) for n in range(leaves))
    links += (f"l{p}x{n}-s{s}" for p in (0, 1) for n in range(leaves) for s in range(spines))
    return " ".join(links)


@pytest.mark.parametrize("name", ["leaf-spine", "three-tier", "dual-homed"])
def test_auto_keeps_rotated_rows_where_they_are_enough(name):
    assert compile_fabric(example(name)).selectors.lanes == ()


@pytest.mark.parametrize(
    "shape",
    [
        {"homing": Homing.SHARED},
        {"homing": Homing.SHARED, "without": ["tor1a-leaf1"]},
        {"fabric_hash": {"symmetric": False}},
        {"fabric_hash": {"flow_label": True}},
    ],
)
def test_auto_takes_lanes_where_only_they_escape_at_the_first_timeout(shape):
    rotated = compile_fabric(clos(policy=Policy(offsets=OffsetScheme.SPREAD), **shape))
    assert verify(rotated).guarantee is not Guarantee.FIRST_RTO
    plan = compile_fabric(clos(**shape))
    assert "the rows are lanes" in plan.notes[0]
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert verify_rollout(rotated, plan).ok


def test_every_fabric_of_the_collection_escapes_at_the_first_timeout():
    found = {}
    for file in shared("cases/fabrics").iterdir():
        found[file.name] = guarantee(compile_fabric(load_fabric(file).topology))
    assert len(found) > 10
    assert found == dict.fromkeys(found, Guarantee.FIRST_RTO)


@pytest.mark.parametrize("percent", [1, 2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_shared_leaves_with_links_missing(percent, seed):
    nodes, links = Clos(4, 6, 1, 4, 3, Homing.SHARED).parts()
    inner = [link for link in links if not link.a.startswith("h")]
    cut = random.Random(seed).sample(inner, len(inner) * percent // 100)
    plan = compile_fabric(build_topology("x", nodes, [k for k in links if k not in cut]))
    assert guarantee(plan) is Guarantee.FIRST_RTO


def test_where_no_lanes_exist_the_plan_passes_and_names_a_pair_and_a_remedy():
    """Each two of three leaves are all that some rack has, and the three cannot all differ."""
    plan = compile_fabric(
        wired("h1-t1 h2-t2 h3-t3 t1-a t1-b t1-c t2-a t2-b t3-b t3-c h4-t4 t4-a t4-c"
              " h5-t5 t5-a t5-b t5-c", offsets=OffsetScheme.LANES)
    )  # fmt: skip
    report = verify(plan)
    assert (report.ok, report.guarantee) == (True, Guarantee.PARTIAL)
    [warning] = (w for w in report.warnings if w.check is Check.ESCAPE)
    assert "does not escape switch" in warning.message
    assert "has no link to" in warning.message
    assert all(warning.example.fault.nodes[0] in path for path in warning.example.paths)
    assert "the lanes meet" in plan.notes[0]
    assert plan.route("h1", "h5").symmetric


@pytest.mark.parametrize("homing", Homing)
@pytest.mark.parametrize("leaves", [2, 3, 4, 5, 7])
def test_a_clos_is_loaded_as_by_plain_ecmp(homing, leaves):
    shape = {"pods": 2, "leaves_per_pod": leaves, "spines_per_plane": 3, "homing": homing}
    plan = compile_fabric(clos(policy=LANES, **shape))
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert is_even(plan)
    assert plan.notes == ()


@pytest.mark.parametrize(
    "links",
    [
        meshed(2, 2),
        meshed(4, 4),
        meshed(3, 4),
        meshed(4, 3),
        meshed(3, 3),
        "h1-a h2-b a-b a-b a-b",
        "h1-a h1-a h2-b h2-b " + "a-l1 a-l2 b-l1 b-l2 " * 2,
    ],
    ids=["2x2", "4x4", "3x4", "4x3", "3x3", "trunk", "trunks"],
)
def test_meshes_and_trunks_are_loaded_as_by_plain_ecmp(links):
    plan = compile_fabric(wired(links, offsets=OffsetScheme.LANES))
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert is_even(plan)


@pytest.mark.parametrize("weights", [(1, 1, 2), (1, 1, 2, 2), (2, 3, 4), (2, 2, 3, 5)])
def test_lanes_together_keep_the_weights(weights):
    links = " ".join(f"t{t}-l{leaf}:{w}" for t in (1, 2) for leaf, w in enumerate(weights))
    policy = {"weights": WeightPolicy.EXPLICIT, "offsets": OffsetScheme.LANES}
    plan = compile_fabric(wired(f"h1-t1 h2-t2 {links}", **policy))
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert is_even(plan)


@pytest.mark.parametrize(
    "limit",
    [
        {"policy": LANES, "selector": SelectorSpec(granted=(7, 11, 15, 19))},
        {"policy": replace(LANES, max_lanes=2)},
        {"policy": Policy(offsets=OffsetScheme.SUBSETS)},
        {"policy": Policy(offsets=OffsetScheme.RANKED)},
    ],
)
def test_two_lanes_keep_the_guarantee_and_the_imbalance_is_reported(limit):
    plan = compile_fabric(clos(leaves_per_pod=3, **limit))
    assert plan.selectors.lanes == (1, 2)
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert (min(load_ratios(plan)), max(load_ratios(plan))) == (0.75, 1.5)
    assert "from 75% to 150% (leaf2 > tor1)" in plan.notes[0]


def test_the_reported_imbalance_of_an_irregular_fabric_is_the_true_one():
    shape = {"pods": 2, "leaves_per_pod": 4, "spines_per_plane": 2, "hosts_per_rack": 2}
    plan = compile_fabric(clos(homing=Homing.SHARED, without=["tor1a-leaf1"], **shape))
    assert f"from {min(load_ratios(plan)):.0%} to {max(load_ratios(plan)):.0%}" in plan.notes[-1]


@pytest.mark.parametrize(
    ("shape", "most", "fewer"),
    [
        ({"without": ["tor1-leaf1"]}, 1.05, 2),
        ({"without": ["tor1a-leaf1"], "homing": Homing.SHARED}, 1.34, 4),
    ],
)
def test_lanes_that_group_the_leaves_anew_share_out_a_missing_links_load(shape, most, fewer):
    shape |= {"racks_per_pod": 4, "leaves_per_pod": 4}
    plan = compile_fabric(clos(policy=LANES, **shape))
    assert guarantee(plan) is Guarantee.FIRST_RTO
    assert max(load_ratios(plan)) <= most
    few = compile_fabric(clos(policy=replace(LANES, max_lanes=fewer), **shape))
    assert max(load_ratios(few)) > most
    assert f"to {max(load_ratios(few)):.0%}" in few.notes[0]


def test_a_small_table_means_fewer_lanes():
    topology = clos(leaves_per_pod=3, policy=LANES)
    switches = tuple(replace(s, table=TableLimits(groups=6)) for s in topology.switches)
    plan = compile_fabric(replace(topology, switches=switches))
    assert (len(compile_fabric(topology).selectors.lanes), len(plan.selectors.lanes)) == (4, 2)
    assert not overflows(plan)


def test_too_few_code_points_and_an_odd_limit_are_refused():
    with pytest.raises(CompileError, match="grant 2 more code points"):
        compile_fabric(clos(policy=LANES, selector=SelectorSpec(granted=(7, 11))))
    with pytest.raises(InputError, match=r"max_lanes.*multiple of 2"):
        parse_fabric("clos: {}\npolicy: {max_lanes: 3}")


def paths(plan, selector):
    packets = (flow(plan.topology, "h1", "h2", port, 80) for port in range(150))
    return [trace(plan, plan.selectors.mark(packet, selector)).nodes for packet in packets]


@pytest.mark.parametrize("homing", [Homing.SINGLE, Homing.SHARED])
def test_a_drain_keeps_the_lanes_and_the_balance_and_its_end_restores_the_plan(homing):
    whole = compile_fabric(clos(leaves_per_pod=6, homing=homing, policy=LANES))
    drained = compile_fabric(whole.topology.with_switch_drained("leaf3"), whole)
    assert guarantee(drained) is Guarantee.FIRST_RTO
    assert verify_rollout(whole, drained).ok
    assert is_even(drained)
    for selector in whole.selectors.offsets:
        before, after = paths(whole, selector), paths(drained, selector)
        assert {path[2] for path in after} == {path[2] for path in before} - {"leaf3"}
    assert all(
        a == b for a, b in zip(paths(whole, 0), paths(drained, 0), strict=True) if "leaf3" not in a
    )
    assert compile_fabric(whole.topology, drained) == whole
    heirs = set(map(whole.selectors.inherit, drained.selectors.lanes))
    assert heirs == set(whole.selectors.lanes)


def test_when_a_drain_empties_a_lane_the_others_are_split_anew():
    plan = compile_fabric(clos(leaves_per_pod=4, fabric_hash={"symmetric": False}))
    for leaf in "leaf1", "leaf3":
        plan = compile_fabric(plan.topology.with_switch_drained(leaf), plan)
        assert guarantee(plan) is Guarantee.FIRST_RTO


@pytest.mark.parametrize("name", ["te", "listed", "weighted", "flow-label"])
def test_lanes_can_be_asked_for_under_any_policy(name):
    topology = planfile.load(ROOT / f"tests/compatibility/a177894/plans/{name}.json").topology
    policy = replace(topology.policy, offsets=OffsetScheme.LANES)
    plan = compile_fabric(replace(topology, policy=policy))
    assert plan.selectors.lanes
    assert guarantee(plan) is not Guarantee.NONE


def test_a_fabric_without_hosts_has_lanes_between_its_switches():
    plan = compile_fabric(wired("a-b b-c c-d d-a", offsets=OffsetScheme.LANES))
    assert {plan.route("a", "c").matrix.row(lane) for lane in (1, 2)} == {(0,), (1,)}
    assert guarantee(plan) is Guarantee.THREE_RTOS  # as there are no hosts to follow each other


def test_the_order_of_nodes_and_links_changes_nothing():
    nodes, links = Clos(2, 3, 1, 4, 2, Homing.SHARED).parts()
    links = [link for number, link in enumerate(links) if number % 9 != 8 or link.a[0] == "h"]
    plans = [compile_fabric(build_topology("x", nodes[::way], links[::way])) for way in (1, -1)]
    assert plans[0].selectors.lanes
    assert plans[0].digest == plans[1].digest


def test_files_and_tables_say_which_rows_are_lanes():
    plan = compile_fabric(clos(homing=Homing.SHARED, policy=Policy(hop=True)))
    assert plan.selectors.lanes == plan.selectors.start == (1, 2, 3, 4)
    assert json.loads(planfile.dumps(plan))["version"] == 2
    assert planfile.loads(planfile.dumps(plan)) == plan
    table = decode_table(encode_table(plan.table("h1")))
    validate_table(table, "h1")
    assert table.selectors == plan.selectors


def test_verify_warns_of_a_peer_link_that_hosts_depend_on():
    report = verify(compile_fabric(parse_fabric(PAIR.format(UPLINKS, "[a, b]")).topology))
    assert report.guarantee is Guarantee.NONE
    assert "only over the peer link between b and a, and never through s1" in str(
        report.warnings[0]
    )


def test_an_unrouted_peer_link_is_in_no_row():
    text = PAIR.format(UPLINKS, "{ends: [b, a], routed: false}") + "\npolicy: {hop: true}"
    plan = compile_fabric(parse_fabric(text).topology)
    assert (guarantee(plan), verify(plan).warnings) == (Guarantee.FIRST_RTO, ())
    assert [p.nodes[2] for p in hop_paths(plan, "h1", "h2", include_drained=True)] == ["s1", "s2"]
    assert json.loads(planfile.dumps(plan))["version"] == 2
    links = (replace(k, routed=k.routed and k.a != "b") for k in plan.topology.links)
    links = (replace(k, routed=True) if k.b == "h2" else k for k in links)
    with pytest.raises(CompileError, match="every path from h1 to h2 has a link with `routed"):
        compile_fabric(replace(plan.topology, links=tuple(links)))


def test_racks_with_peer_links_are_proved_as_one_class():
    nodes, links = Clos(1, 30, 2, 2, 0, Homing.SHARED).parts()
    links = [*links, *(LinkSpec(f"tor{n}a", f"tor{n}b") for n in range(1, 31))]
    report = verify(compile_fabric(build_topology("mlag", nodes, links)))
    assert (report.guarantee, report.pairs_examined) == (Guarantee.FIRST_RTO, 2)
