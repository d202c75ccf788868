"""Checks of imagined fabrics, whose switches hash otherwise than the plan assumes."""

from dataclasses import dataclass, field, replace
from functools import cache

import pytest

from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric, parse_fabric
from pecmp.forwarding import forward_by_table
from pecmp.paths import flow
from pecmp_controller.drains import link_key
from pecmp_controller.healing.coverage import Coverage, choose_pairs
from pecmp_controller.healing.traces import ALL_THE_WAY, Answer, Atlas, choose_traces
from pecmp_controller.healing.violations import combine, diagnose
from tests.support import ROOT

TWO_TIERS = "clos: {leaves_per_pod: 4}\n"
THREE_TIERS = "clos: {pods: 2, spines_per_plane: 2}\n"
FABRICS = {
    "rotated": TWO_TIERS,
    "lanes": TWO_TIERS + "policy: {offsets: lanes}",
    "hop rows": TWO_TIERS + "policy: {hop: true}",
    "labels": TWO_TIERS + "policy: {hop: true}\nselector: {field: flow_label}",
    "three tiers": THREE_TIERS + "policy: {hop: true}",
    "large": "clos: {racks_per_pod: 8, hosts_per_rack: 16, leaves_per_pod: 8}",
    "two NICs": "clos: {leaves_per_pod: 2, dual_homed: shared}",
    "trunks": "hosts: [h1, h2]\nswitches: [tor1, tor2, leaf1, leaf2]\nlinks: [[h1, tor1], "
    "[h2, tor2], [tor1, leaf1], [tor2, leaf1], {ends: [tor1, leaf2], count: 2}, "
    "{ends: [tor2, leaf2], count: 2}]",
}
ROWS = ["rotated", "lanes", "hop rows", "labels"]
LEAVES = {"leaf1", "leaf2", "leaf3", "leaf4"}


@cache
def plan_of(name, drained=None):
    topology = parse_fabric(FABRICS[name]).topology
    return compile_fabric(topology.with_switch_drained(drained) if drained else topology)


@dataclass
class Wire:
    plan: object
    rewrite: object = lambda sender, receiver, code: code  # None drops the packet
    ignoring: tuple = ()
    tables: dict = field(default_factory=dict)  # by switch, another plan
    silent: object = ()
    addresses: dict = field(default_factory=dict)  # unknown ones, from which switches answer
    dead: tuple = ()  # links, which each switch knows of
    allowance: int = 10**6  # of ICMP errors from a switch to a host in one step

    def journey(self, trace):
        """Each node reached, with the code point as it came in."""
        packet = flow(self.plan.topology, *trace.ends, trace.flow, 7)
        node, code, codes = trace.ends[0], trace.code, self.plan.selectors.codes[0]
        while node != trace.ends[1]:
            table = self.tables.get(node, self.plan).table(node)
            table = replace(table, hash=replace(table.hash, seed=sum(map(ord, node))))
            selector = codes.index(code) if code in codes and node not in self.ignoring else 0
            down = [p.name for p in self.plan.topology.ports[node] if p.link in self.dead]
            if not (decision := forward_by_table(table, packet, down, selector)):
                return
            if (code := self.rewrite(node, decision.port.peer, code)) is None:
                return
            node = decision.port.peer
            yield node, code

    def check(self, steps=12):
        hosts = [host.name for host in self.plan.topology.hosts]
        traces = choose_traces(self.plan, 0, choose_pairs(hosts, (), lambda _: 1, 12), 1000)
        journeys = [list(self.journey(trace)) for trace in traces]
        atlas = Atlas(self.plan, set(map(link_key, self.dead)))
        self.errors = []
        for step in range(steps):
            for *_, number, ttl in atlas.wanted(traces):
                trace, journey = traces[number], journeys[number]
                trace.tries[ttl] += 1
                if ttl == ALL_THE_WAY and journey and journey[-1][0] == trace.ends[1]:
                    trace.arrived = journey[-1][1]
                elif 0 < ttl <= len(journey) and journey[ttl - 1][0] not in self.silent:
                    node, code = journey[ttl - 1]
                    if self.errors.count(error := (step, node, trace.ends[0])) < self.allowance:
                        self.errors.append(error)
                        trace.answers[ttl] = Answer(self.addresses.get(node, node), code)
        return diagnose(atlas, traces)

    def found(self, **options):
        return sorted((one.symptom, *one.nodes) for one in self.check(**options).violations)


def rewriting(where, to=0):
    return lambda sender, receiver, code: to if where(sender, receiver) else code


@pytest.mark.parametrize("name", [name for name in FABRICS if name != "large"])
def test_a_sound_fabric_is_confirmed(name):
    diagnosis = Wire(plan_of(name)).check()
    assert (diagnosis.violations, diagnosis.unconfirmed) == ([], set())
    assert diagnosis.confirmed >= ({"h1", "h2"} if name == "two NICs" else {"tor1", "tor2"})


@pytest.mark.parametrize("by_source", [False, True])
def test_engineered_paths_of_unequal_length_are_followed(by_source):
    topology = load_fabric(ROOT / "examples/te/mesh.yaml").topology
    te = replace(topology.policy.te, by_source=by_source)
    plan = compile_fabric(replace(topology, policy=replace(topology.policy, te=te)))
    diagnosis = Wire(plan).check()
    assert (diagnosis.violations, diagnosis.unconfirmed) == ([], set())
    assert Wire(plan, rewriting(lambda a, b: b == "c3")).found() == [("remarks", "c3")]


def test_a_sample_of_a_large_fabric_covers_every_tor_and_every_hosts_port():
    wire = Wire(plan_of("large"), rewriting(lambda *ends: ends == ("h70", "tor5")), ("tor3",))
    diagnosis = wire.check(steps=3)
    assert [one.nodes for one in diagnosis.violations] == [("h70", "tor5"), ("tor3",)]
    assert (len(diagnosis.confirmed), diagnosis.unconfirmed) == (7, set())
    assert len(wire.errors) < 256  # the pairs of hosts, each with eight selectors


def test_only_hops_that_the_plan_leaves_open_are_asked():
    wire = Wire(plan_of("hop rows"))
    wire.check()
    assert {node for _, node, _ in wire.errors} == LEAVES


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("switch", ["tor1", "leaf3"])
@pytest.mark.parametrize("end", [0, 1], ids=["on the way out", "on the way in"])
def test_a_switch_that_resets_selectors_is_named(name, switch, end):
    [one] = Wire(plan_of(name), rewriting(lambda *ends: ends[end] == switch)).check().violations
    assert (one.symptom, one.nodes, one.ambiguous) == ("remarks", (switch,), False)
    assert one.cause.startswith(f"selectors are rewritten at {switch}, on the way")


def test_any_one_port_that_rewrites_to_another_selector_is_named():
    plan = plan_of("three tiers")
    other = plan.selectors.codes[0][-1]
    for link in plan.topology.links[::2]:
        for ends in (link.a, link.b), (link.b, link.a):
            wire = Wire(plan, rewriting(lambda *own, ends=ends: own == ends, other))
            assert wire.found(steps=4) == [("remarks", *ends)]


def test_one_value_of_the_idle_bank_is_enough():
    plan = plan_of("rotated")
    value = plan.selectors.codes[1][2]
    wire = Wire(plan, lambda a, b, code: 46 if (b, code) == ("leaf2", value) else code)
    [one] = wire.check().violations
    assert (one.nodes, one.cause.partition(": ")[2]) == (("leaf2",), f"from DSCP {value} to 46")


def test_unmarked_traffic_may_be_given_a_class_but_no_selector():
    plan = plan_of("rotated")
    assert Wire(plan, lambda a, b, code: code or 10).found() == []
    wire = Wire(plan, lambda a, b, code: code or plan.selectors.codes[0][1] * (a == "h1"))
    assert wire.found() == [("remarks", "h1", "tor1")]


def test_tors_that_reset_what_they_send_cannot_be_told_from_leaves_that_reset_what_comes():
    wire = Wire(plan_of("rotated"), rewriting(lambda a, b: a.startswith("tor")))
    found = wire.check().violations
    assert [(one.nodes, one.ambiguous) for one in found] == [(("tor1",), True), (("tor2",), True)]


def test_without_any_icmp_a_rewriting_hop_is_among_those_named_and_nothing_is_confirmed():
    plan = plan_of("hop rows")
    wire = Wire(plan, rewriting(lambda a, b: b == "leaf2"), silent=plan.topology.nodes)
    diagnosis = wire.check()
    assert {(v.symptom, v.ambiguous, "leaf2" in v.nodes) for v in diagnosis.violations} == {
        ("remarks", True, True)
    }
    assert (diagnosis.confirmed, diagnosis.unconfirmed) == (set(), {"tor1", "tor2"})


@pytest.mark.parametrize(
    ("name", "node"),
    [*((name, "tor2") for name in (*ROWS, "trunks")), ("three tiers", "leaf3"), ("two NICs", "h1")],
)
def test_a_node_that_ignores_selectors_is_named(name, node):
    assert Wire(plan_of(name), ignoring=(node,)).found() == [("ignores", node)]


@pytest.mark.parametrize("name", ROWS)
def test_a_switch_that_still_uses_a_drained_leaf_is_named(name):
    wire = Wire(plan_of(name, drained="leaf1"), tables={"tor1": plan_of(name)})
    [one] = wire.check().violations
    assert (one.symptom, one.nodes) == ("strays", ("tor1",))
    assert ("tor1", "leaf1") in one.links


def test_a_silent_hop_is_known_by_the_next():
    plan, leaves = plan_of("three tiers"), LEAVES
    diagnosis = Wire(plan, silent=leaves).check()
    assert (diagnosis.violations, diagnosis.unconfirmed) == ([], set())
    assert Wire(plan, silent=leaves, ignoring=("tor3",)).found() == [("ignores", "tor3")]


def test_one_error_at_a_time_is_enough():
    plan = plan_of("hop rows")
    diagnosis = Wire(plan, allowance=1).check()
    assert (diagnosis.violations, diagnosis.unconfirmed) == ([], set())
    assert Wire(plan, allowance=1, ignoring=("tor1",)).found() == [("ignores", "tor1")]
    wire = Wire(plan, rewriting(lambda a, b: a == "tor1"), allowance=1)
    assert wire.found(steps=6) == [("remarks", "tor1")]


def test_unknown_addresses_still_tell_paths_apart_unless_all_are_one():
    plan, own = plan_of("rotated"), {leaf: f"192.0.2.{leaf[-1]}" for leaf in LEAVES}
    assert Wire(plan, addresses=own).check().confirmed == {"tor1", "tor2"}
    assert Wire(plan, addresses=own, ignoring=("tor1",)).found() == [("ignores", "tor1")]
    diagnosis = Wire(plan, addresses=dict.fromkeys(LEAVES, "192.0.0.8")).check()
    assert (diagnosis.violations, diagnosis.unconfirmed) == ([], {"tor1", "tor2"})


def test_going_round_a_port_without_carrier_is_no_violation():
    plan = plan_of("hop rows")
    found = Wire(plan, dead=plan.topology.links_between("tor1", "leaf1")).found()
    assert found == [("drops", "leaf1")]  # tor2 does not know, and leaf1 has no other way


def test_a_value_that_is_dropped_is_followed_as_far_as_it_gets():
    plan = plan_of("hop rows")
    value = plan.selectors.codes[0][-1]
    wire = Wire(plan, lambda a, b, code: None if (b, code) == ("tor2", value) else code)
    causes = [one.cause for one in wire.check().violations]
    assert causes == [
        f"probes for h2 with DSCP {value} never arrive, and are last seen at leaf4, "
        "on the way to tor2",
        f"probes for h1 with DSCP {value} never arrive, and are last seen at h2, "
        "on the way to tor2",
    ]


def test_a_family_that_fails_outweighs_one_that_passes():
    plan = plan_of("rotated")
    both = combine({4: Wire(plan).check(), 6: Wire(plan, ignoring=("tor1",)).check()})
    assert [(one.nodes, one.families) for one in both.violations] == [(("tor1",), (6,))]
    assert both.confirmed == {"tor2"}


def test_only_paths_through_the_violation_are_distrusted():
    plan = plan_of("three tiers")
    [one] = Wire(plan, ignoring=("leaf3",)).check().violations
    paths = Coverage(plan).choose([host.name for host in plan.topology.hosts])
    assert [one.misleads(path) for path in paths] == ["leaf3" in p.switches for p in paths]
