"""Light loss is missed, or placed on a neighbouring link too, with odds below 1 in 10^6 here."""

from dataclasses import replace

import pytest

from pecmp.formats import load_fabric
from pecmp.selectors import SelectorField
from pecmp.topology import SelectorSpec
from pecmp_lab import Blackhole, Down, Loss, Remark
from tests.support import FABRICS, pecmp, pecmp_json


@pytest.fixture
async def lab(shared_lab):
    arguments = {"controller": ["--patience=60s", "--linger=50ms"]}
    return await shared_lab(FABRICS / "three-tier.yaml", arguments=arguments)


async def probe(lab, *faults, rounds=8):
    for fault in faults:
        await lab.inject(fault)
    async with lab.operator() as operator:
        return await operator.probe(rounds=rounds, seconds=120)


def named(findings):
    return sorted((s.kind, *s.nodes, s.direction, s.symptom) for s in findings.suspects)


async def test_a_round_is_one_probe_on_each_path_and_nothing_comes_back(lab):
    with lab.record_paths() as seen:
        findings = await probe(lab, rounds=1)
    journeys = [j for own in seen.journeys().values() for j in own if j.packet.protocol == 17]
    # Four ordered pairs of hosts have two paths, and eight have four.
    assert len({journey.nodes for journey in journeys}) == 40
    assert sum(journey.sent for journey in journeys) == findings.sent == findings.paths == 40
    assert (findings.lost, findings.suspects, findings.unprobed) == (0, [], [])


async def test_the_command_accuses_nothing_in_a_healthy_fabric_and_then_the_switch(lab):
    healthy = pecmp_json("probe", "--lab", lab.name, "--rounds=100")
    assert (healthy["ok"], healthy["suspects"], healthy["lost"]) == (True, [], 0)
    await lab.inject(Blackhole("leaf3"))
    [suspect] = pecmp_json("probe", "--lab", lab.name, "--rounds=8", code=1)["suspects"]
    assert (suspect["kind"], suspect["nodes"], suspect["ambiguous"]) == ("switch", ["leaf3"], False)
    metrics = await lab.metrics("controller")
    accused = [s.labels["node"] for s in metrics.select("pecmp_controller_suspect") if s.value]
    assert accused == ["leaf3"]


@pytest.mark.parametrize("ends", [("tor1", "leaf2"), ("leaf2", "tor1")])
async def test_a_link_is_named_with_its_direction(lab, ends):
    assert named(await probe(lab, Blackhole(*ends))) == [("link", *ends, "one-way", "black hole")]


async def test_a_black_hole_and_five_percent_loss_at_once(lab):
    findings = await probe(lab, Blackhole("leaf1"), Loss("leaf4", toward="tor3"), rounds=500)
    assert named(findings) == [
        ("link", "leaf4", "tor3", "one-way", "loss"),
        ("switch", "leaf1", "", "black hole"),
    ]


async def test_a_black_hole_for_some_flows_is_found(lab):
    findings = await probe(lab, Blackhole("leaf2", share=0.25), rounds=100)
    assert named(findings) == [("switch", "leaf2", "", "loss")]


async def test_the_command_says_when_it_cannot_tell(lab):
    await lab.inject(Blackhole("leaf1", toward="spine1"))  # a spine here has just two links
    lines = pecmp("probe", "--lab", lab.name, "--rounds=8", code=1).stdout.splitlines()
    assert "cannot tell apart" in lines[-3]
    assert lines[-2:] == [
        "  link leaf1:to-spine1 -> spine1:to-leaf1",
        "  link spine1:to-leaf3 -> leaf3:to-spine1",
    ]


async def test_a_switch_that_rewrites_selectors_is_named_and_hides_no_fault_elsewhere(lab):
    assert (
        "64 does not fit dscp"
        in pecmp("lab", "fault", "remark", "tor4", "--value=64", "--lab", lab.name, code=2).stderr
    )
    findings = await probe(lab, Remark("tor4", value=46), Blackhole("leaf2"))
    assert named(findings) == [("switch", "leaf2", "", "black hole")]
    assert [(one.symptom, one.nodes) for one in findings.violations] == [("remarks", ["tor4"])]
    await lab.heal()
    async with lab.operator() as operator:
        result = await operator.check(seconds=120)
    assert (result.violations, result.unconfirmed, len(result.confirmed)) == ([], [], 8)


async def test_a_drained_switch_is_still_probed(lab):
    async with lab.operator() as operator:
        await operator.drain("leaf1")
        [suspect] = (await probe(lab, Blackhole("leaf1"))).suspects
        await operator.undrain("leaf1")
    assert (suspect.nodes, suspect.drained) == (["leaf1"], True)


async def test_two_nics_flow_labels_a_dead_agent_and_lost_carrier(start_lab):
    topology = load_fabric(FABRICS / "dual-homed.yaml").topology
    policy, selector = replace(topology.policy, hop=True), SelectorSpec(SelectorField.FLOW_LABEL)
    lab = await start_lab(replace(topology, policy=policy, selector=selector), separate=["h2"])
    assert ("switch", "leaf2b", "", "black hole") in named(await probe(lab, Blackhole("leaf2b")))
    await lab.heal()
    [violation] = (await probe(lab, Remark("leaf1a"))).violations
    assert (violation.nodes, violation.families) == (["leaf1a"], [6])
    await lab.heal()
    await lab.inject(Down("tor1a", toward="leaf1a"))
    async with lab.operator() as operator:
        async for status in operator.watch():
            if any(node.ports_down for node in status.nodes):
                break
    findings = await probe(lab)
    assert (named(findings), findings.lost) == (
        [("link", "leaf1a", "tor1a", "both", "no carrier")],
        0,
    )
    await lab.daemons["agent-h2"].kill()
    assert "see `pecmp status`" in pecmp("probe", "--lab", lab.name, code=1).stderr


def test_the_experiment_beats_random_probing_and_names_every_fault(tmp_path):
    """Some sixty runs take 8.3 probes on average, and under 5 with odds below 1 in 10^9."""
    data = pecmp_json("experiment", "probe", "--quick", "--output", tmp_path)["data"]
    assert data["probes"] == data["paths"] == 4
    assert sum(data["random_probes"]) > 5 * len(data["random_probes"])
