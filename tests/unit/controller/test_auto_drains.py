"""Whose a drain is, and who may order probes."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from pecmp.errors import PecmpError
from pecmp_controller.certs import issue_all, node_identities
from pecmp_controller.changes.operations import StaleChange
from pecmp_controller.drains import Target, link_key, switch_part
from pecmp_controller.store import REFUSALS_KEPT
from pecmp_controller.versions import Origin
from pecmp_proto.v1.probe_pb2 import ProbeAnswer
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from pecmp_runtime.identity import Identity, Role
from pecmp_runtime.operator import Operator
from tests.unit.controller.rig import fabric, on_both_stores


async def heal(rig, switch, drained, surveyed=None):
    origin = Origin(f"auto-{'drain' if drained else 'restore'} {switch}", "controller")
    surveyed = surveyed or rig.controller.coordinator.live
    parts = frozenset([switch_part(switch)])
    await rig.controller.operations.heal(surveyed, parts, drained, origin)


async def drains(rig):
    status = await rig.operator.status()
    return {name: "auto" if name in status.auto_drained else "operator" for name in status.drained}


async def test_the_controller_neither_undoes_nor_adopts_an_operators_drain(rig):
    await rig.operator.drain("leaf1")
    for drained in (True, False):
        await heal(rig, "leaf1", drained)
        assert await drains(rig) == {"leaf1": "operator"}


@pytest.mark.parametrize("way", ["command", "file"])
async def test_an_operator_takes_an_automatic_drain_over(rig, way):
    await heal(rig, "leaf1", True)
    if way == "command":
        await rig.operator.drain("leaf1")
    else:
        await rig.operator.apply(rig.topology.with_switch_drained("leaf1"))
    await heal(rig, "leaf1", False)
    assert await drains(rig) == {"leaf1": "operator"}


@on_both_stores
async def test_an_automatic_drain_stays_so_across_changes_and_a_restart(rig):
    await heal(rig, "leaf1", True)
    await rig.operator.drain("leaf2")
    await rig.operator.apply(replace(rig.topology, name="renamed"))
    await rig.stop("controller")
    await rig.start_controller()
    await rig.converged()
    assert await drains(rig) == {"leaf1": "auto", "leaf2": "operator"}
    await heal(rig, "leaf1", False)
    assert await drains(rig) == {"leaf2": "operator"}


async def test_a_rollback_undoes_the_operators_change_and_hands_over_no_drain(rig):
    await heal(rig, "leaf1", True)
    await rig.operator.drain("leaf2")
    await heal(rig, "leaf1", False)
    await rig.operator.rollback()
    assert await drains(rig) == {"leaf1": "auto"}
    await rig.operator.drain("leaf1")
    await rig.operator.rollback(2)
    assert await drains(rig) == {"leaf1": "operator"}


@pytest.mark.parametrize("first", ["fabric", "plan file"])
async def test_no_rollback_puts_traffic_back_on_what_probes_drained(rig, first):
    if first == "plan file":
        await rig.operator.apply(replace(await rig.operator.plan(), notes=("tuned elsewhere",)))
    await rig.operator.drain("leaf2")
    await heal(rig, "leaf1", True)
    assert "stays drained: leaf1" in (await rig.operator.rollback()).notes
    assert await drains(rig) == {"leaf1": "auto"}
    await rig.operator.rollback(1)
    assert await drains(rig) == {"leaf1": "auto"}


async def test_a_links_drain_outlasts_a_new_name_for_one_of_its_ports(rig):
    [link] = rig.topology.links_between("leaf1", "tor1")
    origin, live = Origin("auto-drain", "controller"), rig.controller.coordinator.live
    await rig.controller.operations.heal(live, frozenset([link_key(link)]), True, origin)
    links = (replace(x, a_port="swp7") if x == link else x for x in rig.topology.links)
    await rig.operator.apply(replace(rig.topology, links=tuple(links)))
    assert await drains(rig) == {"leaf1:swp7--tor1:to-leaf1": "auto"}


async def test_an_operator_goes_before_automatic_changes_that_wait(rig):
    operations = rig.controller.operations
    rig.devices["tor1"].running.clear()
    first = asyncio.create_task(rig.operator.drain("leaf1"))
    await rig.until(lambda status: status.staging_version)
    automatic = asyncio.create_task(operations.refresh(Origin("auto-restore", "controller")))
    second = asyncio.create_task(operations.drain([Target("leaf2")], True, Origin("drain", "me")))
    rig.devices["tor1"].running.set()
    with pytest.raises(StaleChange, match="operator's change goes first"):
        await automatic
    assert [(await call).version for call in (first, second)] == [2, 3]


async def test_evidence_from_an_earlier_version_drains_nothing(rig):
    surveyed = rig.controller.coordinator.live
    await rig.operator.drain("leaf2")
    with pytest.raises(StaleChange):
        await heal(rig, "leaf1", True, surveyed)
    assert await drains(rig) == {"leaf2": "operator"}
    assert rig.metric("last_change_successful") == 1


async def test_only_the_latest_refusals_are_kept(rig, monkeypatch):
    monkeypatch.setattr("pecmp_controller.store.sqlite.REFUSALS_KEPT", 2)
    store = rig.controller.coordinator.store
    for number in range(3):
        store.add_refusal(1, Origin(f"auto-drain {number}", "controller"))
    actions = [entry.action for entry in (await rig.operator.history(REFUSALS_KEPT)).refusals]
    assert actions == ["auto-drain 2", "auto-drain 1"]


async def test_what_probing_lacks_is_said(rig):
    with pytest.raises(PecmpError, match="agents on two hosts or more, and 0 can"):
        await rig.operator.probe()
    policy = replace(rig.topology.policy, auto_drain=True)
    await rig.operator.apply(replace(rig.topology, policy=policy))
    await rig.until(lambda status: any("--mqtt" in problem for problem in status.problems))
    await rig.operator.apply(replace(rig.topology, policy=replace(policy, hop=False)))
    with pytest.raises(PecmpError, match=r"no hop rows.*policy: \{hop: true\}"):
        await rig.operator.probe()


async def test_a_viewer_orders_no_probes_and_an_agent_counts_for_no_other(start_rig, folder):
    certs = folder / "certs"
    issue_all(certs, [*node_identities(fabric()), Identity(Role.VIEWER, "noc")], timedelta(1))
    rig = await start_rig(tls=certs)
    async with Operator(replace(rig.endpoint, tls=certs / "viewer-noc.pem")) as viewer:
        with pytest.raises(PecmpError, match="takes the role operator"):
            await viewer.probe()
    async with rig.endpoint.channel("agent-h1.pem") as channel:
        call = ProbeServiceStub(channel).TakeOrders()
        await call.write(ProbeAnswer(node="h2"))
        assert await call.code() is grpc.StatusCode.PERMISSION_DENIED
