"""Tables that keep each source's split."""

import hashlib
import json
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp import planfile, te
from pecmp.compiler import compile_fabric
from pecmp.compiler.implementation import ordinary_routing, port_loads
from pecmp.errors import InputError
from pecmp.export import ExportError, export_linux
from pecmp.formats import parse_fabric
from pecmp.formats.writer import fabric_file
from pecmp.paths import flow, trace
from pecmp.plan import Route, SourceRoutes
from pecmp.selectors import SelectorField
from pecmp.table import Matrix
from pecmp.te import tables
from pecmp.topology import OffsetScheme, TableLimits
from pecmp.verify import verify, verify_rollout
from pecmp_controller.changes.frozen import FrozenCheck
from pecmp_lab.setup.routes import kernel_routes
from pecmp_lab.setup.startup import plan_for
from pecmp_proto.tables import apply_update, cookie_of, decode_table, encode_table, make_update
from tests.unit.te.support import MESH, cases, demands, engineered, fabric, shares, solve

WANTED = demands(("a", "d", 9), ("b", "d", 3))  # a goes through b, and b through a
TOPOLOGY = engineered(fabric(MESH), WANTED, by_source=True, paths="transit", spread=1)


@pytest.fixture(scope="module")
def plan():
    return compile_fabric(TOPOLOGY)


def with_policy(topology, **changes):
    return replace(topology, policy=replace(topology.policy, **changes))


def detour(plan, source, *switches, to="hd"):
    """The plan with no other routes by source than this way."""
    index, ports = plan.topology.destination_index, plan.topology.ports
    routes = {}
    for here, there in pairwise(switches):
        port = [port.peer for port in ports[here]].index(there)
        routes[here] = (Route(((index[to], index[to] + 1),), Matrix(((port,),))),)
    return replace(plan, by_source=(SourceRoutes(((index[source], index[source] + 1),), routes),))


def test_each_source_keeps_its_paths_and_transit_goes_straight_on(plan):
    for source, switch, others in (("ha", "a", "bc"), ("hb", "b", "ac")):
        packets = (flow(TOPOLOGY, source, "hd", port, 80) for port in range(1024, 1324))
        taken = Counter("".join(trace(plan, packet).nodes[1:-1]) for packet in packets)
        assert set(taken) == {f"{switch}d", *(f"{switch}{via}d" for via in others)}
        assert shares(plan.seen_from(source), switch, "hd") == dict.fromkeys(f"{others}d", 1 / 3)
    assert [list(own.routes) for own in plan.by_source] == [["a"], ["b"]]
    assert plan.notes == ()
    assert verify(plan).failures == ()


@settings(max_examples=25)
@given(cases(), st.sampled_from([0.5, 1]))
def test_no_link_carries_more_of_a_demand_than_its_paths_did(case, spread):
    topology, wanted = case
    solution = solve(topology, wanted, spread=spread)
    done = te.implement(topology, solution)
    assert done.report.failures == ()
    for demand in solution.demands:
        solved, implemented = Counter(), Counter()
        for path in solution.paths():
            if path[:2] == demand[:2]:
                solved.update(dict.fromkeys(pairwise(path.nodes), path.flow))
        for (node, port), x in port_loads(topology, ordinary_routing(done.plan), [demand]).items():
            implemented[node, topology.ports[node][port].peer] += x
        assert all(x <= solved[link] + 0.01 * demand.rate for link, x in implemented.items())


@settings(max_examples=20)
@given(cases(hosts=True), st.integers(64, 96), st.booleans())
def test_hosts_on_any_cabling_get_tables_that_fit_and_verify(case, members, hop):
    topology, wanted = case
    switches = tuple(replace(s, table=TableLimits(members=members)) for s in topology.switches)
    topology = engineered(replace(topology, switches=switches), wanted, by_source=True, spread=0.9)
    selector = replace(topology.selector, field=SelectorField.FLOW_LABEL)
    plan = compile_fabric(with_policy(replace(topology, selector=selector), hop=hop))
    assert verify(plan).failures == ()
    for a, b in permutations((host.name for host in topology.hosts), 2):
        assert trace(plan, flow(topology, a, b, 1024, 80)).outcome == "delivered"


def test_a_table_too_small_for_the_spread_is_noted():
    switches = tuple(replace(s, table=TableLimits(members=8)) for s in TOPOLOGY.switches)
    notes = compile_fabric(replace(TOPOLOGY, switches=switches)).notes
    assert any("1.50 times the share that the spread allows" in note for note in notes)


def test_lanes_and_too_many_hops_fall_back_on_destinations(monkeypatch):
    laned = compile_fabric(with_policy(TOPOLOGY, offsets=OffsetScheme.LANES))
    monkeypatch.setattr(tables, "MAX_HOPS_BY_SOURCE", 9)
    for plan, why in ((laned, "asks for lanes"), (compile_fabric(TOPOLOGY), "over 9 hops")):
        assert plan.by_source == ()
        assert why in plan.notes[0]


def test_the_verifier_finds_a_loop_that_only_one_source_meets(plan):
    (failure,) = verify(detour(plan, "ha", "a", "b", "a")).failures
    assert failure.message == "packets to hd can loop: ha > a > b > a"


def test_an_update_is_ordered_for_each_source(plan):
    old, new = detour(plan, "hc", "c", "a", "b"), detour(plan, "hc", "c", "b", "a")
    report = verify_rollout(old, new)
    wave_of = {switch: number for number, wave in enumerate(report.waves) for switch in wave}
    assert report.ok
    assert wave_of["a"] < wave_of["b"]


def test_a_drain_can_be_rolled_out(plan):
    drained = compile_fabric(TOPOLOGY.with_links_drained(TOPOLOGY.links_between("a", "d")), plan)
    assert shares(drained.seen_from("ha"), "a", "hd") == {"b": 0.5, "c": 0.5}
    assert verify_rollout(plan, drained).ok
    assert verify_rollout(compile_fabric(fabric(MESH)), plan).ok


def test_a_fabric_that_runs_its_spread_by_destination_stays_so():
    running = compile_fabric(engineered(fabric(MESH), WANTED, paths="transit", spread=1))
    again = compile_fabric(TOPOLOGY, running)
    assert (again.by_source, again.routes) == ((), running.routes)
    assert "apply `weights: equal` first" in again.notes[0]
    assert compile_fabric(TOPOLOGY, compile_fabric(fabric(MESH), again)).by_source


def test_a_frozen_switch_is_judged_by_each_sources_routes(plan):
    def harm(old, new):
        held = {"a": (encode_table(old.table("a")).SerializeToString(),)}
        return FrozenCheck(old, new, held).harm(["a"], ())

    old = detour(plan, "hc", "c", "a", "b")
    assert harm(old, detour(plan, "hc", "c", "b", "a")) == ("a", "hd")
    assert harm(old, detour(plan, "hb", "b", "a")) is None


def test_a_plan_file_has_a_format_that_older_releases_refuse(plan):
    text = planfile.dumps(plan)
    assert json.loads(text)["version"] == 3
    assert planfile.loads(text) == plan
    with pytest.raises(InputError, match="a source has two sets of routes"):
        planfile.loads(planfile.dumps(replace(plan, by_source=plan.by_source * 2)))


def test_a_table_has_a_cookie_that_older_nodes_refuse(plan):
    def released_cookie(message):
        content = message.SerializeToString(deterministic=True)
        return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())

    table = plan.table("a")
    own, plain = encode_table(table), encode_table(replace(table, by_source=()))
    assert cookie_of(own) != released_cookie(own)
    assert cookie_of(plain) == released_cookie(plain)
    assert decode_table(apply_update(make_update(own, plain), plain)) == table
    assert apply_update(make_update(plain, own), own) == plain


def test_what_cannot_match_on_the_source_gives_up_a_spread(plan):
    spec = replace(TOPOLOGY.policy.te, by_source=False)
    plain = compile_fabric(with_policy(TOPOLOGY, te=spec))
    assert export_linux(plan) == export_linux(plain)
    assert plan_for(TOPOLOGY, datapath="kernel") == plain
    assert plan_for(TOPOLOGY, datapath="bpf") == plan
    assert any("tables go by destination" in note for note in plain.notes)


def test_what_cannot_match_on_the_source_refuses_routes_asked_for_by_name():
    plan = plan_for(
        engineered(fabric(MESH), WANTED, by_source=True, paths="transit"), None, "kernel"
    )
    with pytest.raises(ExportError, match="routes by source"):
        export_linux(plan)
    with pytest.raises(InputError, match="routes by source"):
        list(kernel_routes(plan, "a", SimpleNamespace(datapath="kernel", routing=None)))


@pytest.mark.parametrize(
    ("keys", "by_source"),
    [("k: 2", False), ("spread: 1", True), ("spread: 1, by_source: false", False)],
)
def test_a_spread_in_a_fabric_file_turns_it_on(keys, by_source):
    topology = parse_fabric(
        "switches: [a, b]\nlinks: [{ends: [a, b], speed: 1G}]\n"
        f"policy: {{weights: te, te: {{demands: [{{src: a, dst: b, demand: 1M}}], {keys}}}}}"
    ).topology
    assert topology.policy.te.by_source == by_source
    assert parse_fabric(fabric_file(topology)).topology == topology
