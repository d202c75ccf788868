"""A drain costs what it changes: most hosts hear of it once, and its plan shares the last one's."""

import hashlib
import json
import pickle
from dataclasses import replace

import pytest

from pecmp import planfile
from pecmp.clos import Homing
from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.verify import verify, verify_rollout
from pecmp_controller.changes import planning
from pecmp_proto.tables import cookie_of, decode_table, serialise_tables
from pecmp_proto.v1.table_pb2 import NodeTable
from tests.unit.compiler.fabrics import clos
from tests.unit.controller.rig import NO_LEASE
from tests.unit.controller.test_auto_drains import drains, heal


@pytest.fixture
def sample_of_one(monkeypatch):
    monkeypatch.setattr(planning, "REHEARSING_HOSTS", 1)


def record_directives(rig):
    coordinator, told = rig.controller.coordinator, []
    directive = coordinator.directive

    def recording(session):
        if message := directive(session):
            told.append(session.node)
        return message

    coordinator.directive = recording
    return told


async def test_all_hosts_but_a_sample_hear_of_a_drain_once(rig, sample_of_one):
    told = record_directives(rig)
    await rig.operator.drain("leaf1")
    assert (await rig.operator.status()).converged
    assert (told.count("h1"), told.count("h2"), told.count("tor1")) == (3, 1, 3)
    assert rig.devices["h2"].tables == [None, (await rig.operator.plan()).table("h2")]


async def test_the_sample_can_stop_a_drain_and_any_host_another_change(rig, sample_of_one):
    rig.devices["h1"].refusal = "no"
    with pytest.raises(PecmpError, match="h1 refused its table"):
        await rig.operator.drain("leaf1")
    rig.devices["h1"].refusal, rig.devices["h2"].refusal = None, "no"
    with pytest.raises(PecmpError, match="h2 refused its table"):
        await rig.operator.apply(replace(rig.topology, name="renamed"))


async def test_a_host_that_refuses_every_table_keeps_no_fault_in_service(rig):
    rig.devices["h1"].refusal = "out of memory"
    await heal(rig, "leaf1", True)
    status = await rig.operator.status()
    assert list(status.lagging) == ["h1"]
    assert "out of memory" in next(node.error for node in status.nodes if node.name == "h1")
    rig.be(NO_LEASE)
    await heal(rig, "leaf2", True)
    assert await drains(rig) == {"leaf1": "auto", "leaf2": "auto"}
    rig.devices["h1"].refusal = None
    await rig.converged()
    assert rig.versions() == {3}


@pytest.mark.parametrize("homing", Homing)
def test_what_drains_share_changes_no_plan_table_or_proof(homing):
    """The control forgets all that was shared, by a way through the plan file."""
    topology = clos(pods=2, hosts_per_rack=3, spines_per_plane=2, homing=homing)
    first, second, *_ = (switch.name for switch in topology.switches)
    uplink = next(port.link for port in topology.ports[second] if port.peer.startswith("spine"))
    cables = [uplink, *([topology.ports["h2"][0].link] * (homing is not Homing.SINGLE))]
    plan = compile_fabric(topology)
    for drained, parts in (
        (True, {"nodes": [first]}),
        (True, {"links": cables}),
        (False, {"nodes": [first]}),
    ):
        old, lone_old = plan, planfile.loads(planfile.dumps(plan))
        plan = compile_fabric(old.topology.with_drained(drained, **parts), old)
        lone = compile_fabric(replace(plan.topology), lone_old)
        assert plan.topology.is_drained_form_of(topology)
        assert not lone.topology.is_drained_form_of(topology)
        assert plan == lone == pickle.loads(pickle.dumps(plan))
        assert serialise_tables(plan) == serialise_tables(lone)
        assert verify(plan) == verify(planfile.loads(planfile.dumps(lone)))
        assert verify_rollout(old, plan) == verify_rollout(lone_old, lone)

        document = json.loads(planfile.dumps(plan))
        content = {k: v for k, v in document.items() if k not in ("format", "version", "digest")}
        canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
        assert plan.digest == lone.digest == hashlib.sha256(canonical.encode()).hexdigest()
        tables, cookies = serialise_tables(plan)
        for node, serialised in tables.items():
            message = NodeTable.FromString(serialised)
            assert message.SerializeToString(deterministic=True) == serialised
            assert cookie_of(message) == cookies[node]
            assert decode_table(message) == plan.table(node)
