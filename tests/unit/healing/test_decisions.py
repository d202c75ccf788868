from dataclasses import replace
from types import SimpleNamespace

import pytest

from pecmp.errors import InputError
from pecmp.formats import load_fabric
from pecmp_controller.drains import link_key, part_names, set_parts_drained, switch_part
from pecmp_controller.healing.auto_drain import Stalls, not_cleared
from pecmp_controller.healing.localise import Fault, Suspect, localise
from pecmp_controller.healing.safeguards import MAX_HOLD, Probation, clean_probes, judge
from tests.support import FABRICS
from tests.unit.healing.surveys import fabric, survey

LEAF1 = switch_part("leaf1")


def verdicts(name, losses, limit=0.5, drained=(), rounds=8, topology=None):
    topology = set_parts_drained(topology or fabric(name), set(map(switch_part, drained)), True)
    tallies = survey(name, losses, rounds)
    judged = judge(topology, tallies, localise(tallies), limit)
    return [verdict.refusal or part_names(topology, verdict.parts) for verdict in judged]


def speaks_for(part, losses, rounds=100):
    tallies = survey("clos", losses, rounds)
    return clean_probes(part, tallies, localise(tallies))[0] > 0


def test_a_refusal_ends_only_when_probes_clear_its_part_or_that_is_out_of_service():
    def lasts(tallies, drained=frozenset()):
        topology = set_parts_drained(fabric("leaf-spine"), drained, True)
        in_service = {switch.name for switch in topology.switches if not switch.drained}
        version = SimpleNamespace(plan=SimpleNamespace(topology=topology), in_service=in_service)
        found = SimpleNamespace(version=version, tallies=tallies, no_carrier=frozenset())
        judged = judge(topology, tallies, localise(tallies), 0)
        return bool(not_cleared(frozenset({frozenset({LEAF1})}), found, judged))

    sound = survey("leaf-spine", {})
    elsewhere = [tally for tally in sound if LEAF1 not in tally.path.parts]
    assert lasts(survey("leaf-spine", {"leaf1": 1}))
    assert lasts(elsewhere)
    assert not lasts(sound)
    assert not lasts(elsewhere, {LEAF1})


def test_a_bad_link_costs_only_that_link():
    assert verdicts("clos", {("leaf1", "tor2"): 1}) == [["leaf1:to-tor2--tor2:to-leaf1"]]


def test_suspects_that_cannot_be_told_apart_are_all_drained():
    assert verdicts("leaf-spine", {"leaf1": 1}) == [["leaf1"]]
    links = ["leaf1:to-tor1--tor1:to-leaf1", "leaf1:to-tor2--tor2:to-leaf1"]
    assert verdicts("leaf-spine", {("leaf1", "tor2"): 1}) == [links]


def test_the_limit_holds_over_several_faults_and_counts_the_operators_drains():
    too_much = "tor1 would have 75% of its uplink capacity out of service, and the limit is 50%"
    three = dict.fromkeys(("leaf1", "leaf2", "leaf3"), 1)
    assert [v == too_much for v in verdicts("leaf-spine", three)] == [False, False, True]
    assert verdicts("leaf-spine", {"leaf1": 1}, drained=["leaf2", "leaf3"]) == [too_much]
    assert verdicts("leaf-spine", {"leaf1": 1}, 0.75, ["leaf2", "leaf3"]) == [["leaf1"]]


def test_capacity_goes_by_speed():
    topology = fabric("leaf-spine")
    links = (replace(x, speed=10**9 * (9 if x.a == "leaf1" else 1)) for x in topology.links)
    [refusal] = verdicts("leaf-spine", {"leaf1": 1}, topology=replace(topology, links=tuple(links)))
    assert "75% of its uplink capacity" in refusal


def test_the_last_path_stays_whatever_the_limit():
    last = "no sound path would be left from h1 to h2"
    assert verdicts("leaf-spine", {"leaf1": 1}, 1, ["leaf2", "leaf3", "leaf4"]) == [last]
    assert verdicts("leaf-spine", {"tor1": 1}, 1) == [last]


def test_a_rack_that_is_cut_off_already_stops_no_drain_elsewhere():
    refusal, drain = sorted(
        verdicts("clos", {"tor3": 1, "spine1": 1}), key=lambda v: v == ["spine1"]
    )
    assert "no sound path" in refusal
    assert drain == ["spine1"]


def test_a_dead_dual_homed_host_loses_neither_link():
    assert (
        verdicts("dual-homed", {("tor2a", "h2"): 1, ("tor2b", "h2"): 1}, 1)
        == ["no sound path would be left from h1 to h2"] * 2
    )


def test_nothing_is_drained_for_loss_that_is_everywhere():
    tallies = [t._replace(sent=1000, lost=30) for t in survey("leaf-spine", {})]
    fault = Fault((Suspect.switch("leaf1"),), sent=2000, lost=60, paths=2)
    [verdict] = judge(fabric("leaf-spine"), tallies, [fault], 0.5)
    assert verdict.refusal == "the paths around it lose 3.0% too"


def test_slight_loss_and_faults_that_are_out_of_service_are_left_alone():
    assert verdicts("three-tier", {"leaf1": 0.005}, rounds=500) == ["it loses less than 1%"]
    assert verdicts("leaf-spine", {"leaf1": 1}, drained=["leaf1"]) == []


def test_only_probes_that_crossed_a_part_cleanly_speak_for_it():
    link = link_key(fabric().links_between("tor1", "leaf1")[0])
    for part in (LEAF1, link):
        assert speaks_for(part, {})
        assert speaks_for(part, {"leaf5": 1})
        assert not speaks_for(part, {("leaf1", "tor1"): 0.05})
        assert not speaks_for(part, {"leaf1": 1})
    assert not speaks_for(link, {("h1", "tor1"): 1, ("h2", "tor1"): 1})  # one direction is masked


def test_a_burst_is_three_stalls_in_five_seconds():
    stalls = Stalls()
    assert [stalls.note(("a", "b"), now) for now in (0, 3, 6, 7, 20)] == [0, 0, 0, 1, 0]
    assert stalls.commonest(20) == [(("a", "b"), 1)]


def test_a_failed_survey_restarts_the_hold():
    probation = Probation(5)
    probation.failed(LEAF1)  # a survey may end before the drain's rollout does
    probation.drained([LEAF1], 0)
    assert [probation.passed(LEAF1, at, at + 1) for at in (1, 4)] == [False, False]
    probation.failed(LEAF1)
    assert [probation.passed(LEAF1, at, at + 1) for at in (7, 10, 11)] == [False, False, True]


def test_each_relapse_doubles_the_hold_until_an_hour_passes_without_one():
    probation, holds = Probation(5), []
    for now in (*range(12), 12 + MAX_HOLD):
        probation.drained([LEAF1], now)
        probation.restored([LEAF1], now)
        holds.append(probation.hold(LEAF1))
    assert holds == [5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600, 5]


def test_the_policy_brings_the_hop_rows_that_it_needs(tmp_path):
    file, plain = tmp_path / "fabric.yaml", (FABRICS / "dual-homed.yaml").read_text()
    file.write_text(plain + "policy: {auto_drain: true}\n")
    assert load_fabric(file).topology.policy.hop
    file.write_text(plain + "policy: {auto_drain: true, hop: false}\n")
    with pytest.raises(InputError, match="remove `hop: false`"):
        load_fabric(file)
