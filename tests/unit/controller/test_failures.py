"""Nodes that die, lag or refuse; a controller that is replaced; a store that fails."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp_controller.changes import planning
from pecmp_controller.healing.exchange import Agent
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.server import Config, running_controller
from pecmp_controller.store import StoreError
from pecmp_proto.v1.operator_pb2 import PHASE_IDLE
from pecmp_proto.v1.probe_pb2 import ProbeAnswer
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.operator import DrainTarget
from tests.unit.controller.rig import MemoryDevice, Rig, fabric, on_both_stores


def node(status, name):
    return next(node for node in status.nodes if node.name == name)


@pytest.mark.parametrize("name", ["leaf3", "h2"])
@on_both_stores
async def test_a_failed_stage_leaves_the_old_version_whole(rig, name):
    before = {name: device.state() for name, device in rig.devices.items()}
    rig.devices[name].refusal = "the table is full"
    with pytest.raises(PecmpError, match=f"aborted.*{name} refused its table: the table is full"):
        await rig.operator.drain("leaf1")
    await rig.converged()
    assert {name: device.state() for name, device in rig.devices.items()} == before
    assert rig.metric("rollout_aborts_total") == 1
    rig.devices[name].refusal = None
    await rig.operator.drain("leaf1")
    assert await rig.states() == [(3, "live"), (2, "aborted"), (1, "superseded")]


async def test_a_dead_switch_can_be_drained(rig):
    await rig.disconnect("leaf1")
    await rig.operator.drain("leaf1")
    await rig.operator.drain("leaf2")
    assert rig.devices["leaf1"].version == 1
    await rig.start_nodes("leaf1")  # its active bank has been reused meanwhile
    await rig.operator.undrain("leaf1")
    await rig.converged()
    assert rig.versions() == {4}


async def test_hung_switches_can_be_drained_together(rig):
    for name in ("leaf1", "leaf2"):
        rig.devices[name].running.clear()
    targets = [DrainTarget(node="leaf1"), DrainTarget(node="leaf2")]
    assert (await rig.operator.set_drained(targets, True)).version == 2


async def test_a_switch_that_comes_back_empty_is_refilled(rig):
    await rig.disconnect("tor1")
    table = rig.devices["tor1"].tables[0]
    rig.devices["tor1"] = MemoryDevice()
    await rig.start_nodes("tor1")
    await rig.converged()
    assert rig.devices["tor1"].tables == [table, None]


async def test_a_restarted_daemon_is_handed_its_table_and_writes_nothing(rig):
    await rig.disconnect("tor1")
    device = rig.devices["tor1"]
    table, device.tables, device.calls = device.tables[0], [None, None], []
    await rig.start_nodes("tor1")
    await rig.converged()
    assert (device.tables, device.calls) == ([table, None], [])


async def test_a_host_without_an_agent_is_not_waited_for(start_rig):
    rig = await start_rig(without=["h2"])
    assert not (await rig.operator.drain("leaf1")).lagging
    assert (await rig.operator.drain("leaf2")).version == 3


@on_both_stores
async def test_a_lagging_host_holds_its_bank_even_across_a_restart(rig):
    await rig.disconnect("h2")
    assert list((await rig.operator.drain("leaf1")).lagging) == ["h2"]
    await rig.stop("controller")
    await rig.start_controller()
    await rig.until(lambda status: list(status.lagging) == ["h2"])
    assert rig.metric("lagging_hosts") == rig.metric("node_lagging", node="h2") == 1
    change = asyncio.create_task(rig.operator.drain("leaf2"))
    await rig.converged_but("h2")
    assert rig.devices["tor1"].labels[0].version == 1
    await rig.start_nodes("h2")  # within its lease
    assert not (await change).lagging
    assert [version for call, version in rig.devices["h2"].calls if call == "commit"] == [1, 2, 3]


async def test_a_hung_host_is_named_once_patience_runs_out(rig):
    rig.devices["h2"].running.clear()
    assert (await rig.give_up_on(rig.operator.drain("leaf1"), "h2")).lagging == ["h2"]


@on_both_stores
async def test_an_evicted_host_frees_the_bank_and_catches_up_later(rig):
    await rig.disconnect("h2")
    await rig.operator.drain("leaf1")
    with pytest.raises(InputError, match="tor1 is a switch"):
        await rig.operator.evict("tor1")
    assert node(await rig.operator.evict("h2"), "h2").evicted
    await rig.operator.drain("leaf2")
    await rig.start_nodes("h2")
    await rig.until(lambda status: node(status, "h2").expected)
    assert rig.devices["h2"].version == 3


async def test_evicting_gets_past_a_host_that_refuses_every_new_table(rig):
    rig.devices["h2"].refusal = "out of memory"
    await rig.operator.evict("h2")
    await rig.operator.drain("leaf1")
    assert node(await rig.operator.status(), "h2").evicted
    rig.devices["h2"].refusal = None
    await rig.until(lambda status: node(status, "h2").expected and status.converged)


async def test_switches_move_in_waves_and_a_silent_one_holds_up_the_next(rig, monkeypatch):
    """Until it is drained."""
    waves = SimpleNamespace(failures=(), waves=(("leaf2",), ("tor1", "tor2")))
    monkeypatch.setattr(planning, "verify_rollout", lambda old, new: waves)
    monkeypatch.setattr(rig.devices["leaf2"], "commit", lambda bank: asyncio.Event().wait())
    call = asyncio.create_task(rig.operator.drain("leaf1"))
    await rig.until(lambda status: status.version == 2 and list(status.waiting_for) == ["leaf2"])
    assert "must not move before leaf2" in (await rig.give_up_on(call, "leaf2")).notes[-1]
    assert [rig.devices[name].version for name in ("leaf3", "tor1")] == [2, 1]
    await rig.operator.drain("leaf2")
    assert rig.devices["tor1"].version == 3


@on_both_stores
async def test_a_stale_controller_is_fenced_off(rig):
    coordinator = rig.controller.coordinator
    coordinator.election_id -= 1  # as if the nodes had since obeyed another
    with pytest.raises(PecmpError, match=r"aborted.*has been replaced by another"):
        await rig.operator.drain("leaf1")
    assert all(device.labels[1] is None for device in rig.devices.values())


async def test_a_second_controller_refuses_to_start(rig, folder):
    async def start(address, store):
        async with running_controller(Config(Endpoint(address), store)):
            pytest.fail("it started")

    with pytest.raises(PecmpError, match="another controller is using the store"):
        await start(f"unix:{folder}/other", rig.store)
    with pytest.raises(PecmpError, match="another controller is using unix:"):
        await start(rig.endpoint.address, folder / "other.db")
    async with running_controller(Config(Endpoint("127.0.0.1:0"), folder / "tcp.db")) as first:
        with pytest.raises(PecmpError, match=f"cannot listen on {first.address}"):
            await start(first.address, folder / "other.db")
    assert (await rig.operator.drain("leaf1")).version == 2


def fail_writes(rig, monkeypatch, first_phase):
    store, failing = rig.controller.coordinator.store, False
    advance = store.advance

    def failing_advance(checkpoint):
        nonlocal failing
        if failing := failing or checkpoint.phase is first_phase:
            raise StoreError("the disk is full")
        advance(checkpoint)

    monkeypatch.setattr(store, "advance", failing_advance)


async def test_a_decision_that_cannot_be_stored_is_an_abort(rig, monkeypatch):
    fail_writes(rig, monkeypatch, Phase.MOVING_HOSTS)
    with pytest.raises(PecmpError, match=r"aborted.*the disk is full"):
        await rig.operator.drain("leaf1")
    assert (await rig.converged()).version == 1
    monkeypatch.undo()
    await rig.operator.drain("leaf1")
    assert await rig.states() == [(3, "live"), (2, "aborted"), (1, "superseded")]


async def test_a_decided_rollout_waits_for_the_store(rig, monkeypatch):
    fail_writes(rig, monkeypatch, Phase.FREEING)
    with pytest.raises(PecmpError, match=r"version 2 is decided.*the disk is full"):
        await rig.operator.drain("leaf1")
    assert all(rig.devices["tor1"].labels)
    assert list((await rig.operator.status()).problems) == ["the disk is full"]
    monkeypatch.undo()
    await rig.until(lambda status: status.phase == PHASE_IDLE and not status.problems)


async def test_the_first_plan_can_come_after_the_nodes(folder):
    rig = Rig(folder, fabric())
    try:
        await rig.start_controller(fabric=None)
        await rig.start_nodes(*rig.devices)
        await rig.until(lambda status: len(status.strangers) == len(rig.devices))
        with pytest.raises(PecmpError, match="no plan has been applied"):
            await rig.operator.drain("leaf1")
        await rig.operator.apply(rig.topology)
        assert rig.versions() == {1}
    finally:
        await rig.close()


async def test_no_call_outlasts_the_controller(rig, monkeypatch):
    async def converse(self, context):
        try:
            begun.set()
            await context.read()
        finally:
            for _ in range(1000):  # a handler may take some turns to tidy up
                with suppress(asyncio.CancelledError):
                    await asyncio.sleep(0)
            ended.set()

    begun, ended = asyncio.Event(), asyncio.Event()
    monkeypatch.setattr(Agent, "converse", converse)
    async with rig.endpoint.channel() as channel:
        call = ProbeServiceStub(channel).TakeOrders()
        await call.write(ProbeAnswer(node="h1"))
        await begun.wait()
        await rig.stop("controller")
        assert ended.is_set()
