"""`policy.auto_drain`, from real connections that stall to the update that drains."""

import asyncio
import socket
from contextlib import aclosing
from dataclasses import replace

import pytest

from pecmp.formats import load_fabric
from pecmp_lab import Blackhole, Loss, Remark
from pecmp_lab.workloads import RequestResponse
from tests.support import FABRICS, pecmp, pecmp_json

PLAIN = load_fabric(FABRICS / "leaf-spine.yaml").topology
HEALING = replace(PLAIN, policy=replace(PLAIN.policy, auto_drain=True))
OPTIONS = {
    "arguments": {"controller": ["--restore-after=100ms", "--patience=60s", "--linger=50ms"]}
}


@pytest.fixture
async def lab(shared_lab):
    lab = await shared_lab(HEALING, **OPTIONS)
    await until_metric(lab, "mqtt_connected")
    return lab


async def until(lab, condition):
    async with asyncio.timeout(90), lab.operator() as op, aclosing(op.watch()) as statuses:
        async for status in statuses:
            if status.converged and condition(status):
                return status
    return None


async def metric(lab, name, **labels):
    return (await lab.metrics("controller")).total(f"pecmp_controller_{name}", **labels)


async def until_metric(lab, name, least=1, **labels):
    async with asyncio.timeout(90):
        while await metric(lab, name, **labels) < least:
            await asyncio.sleep(0.05)


async def with_traffic(lab, waiting):
    """New connections keep coming, as on a real fabric, until `waiting` is over."""
    waiter = asyncio.ensure_future(waiting)
    while not waiter.done():
        async with RequestResponse(lab["h1"], lab["h2"], 32):
            await asyncio.wait([waiter], timeout=1)
    return waiter.result()


async def history(lab):
    async with lab.operator() as operator:
        return await operator.history()


async def until_refused(lab, reason):
    async with asyncio.timeout(90):
        while not any(reason in entry.reason for entry in (await history(lab)).refusals):
            await asyncio.sleep(0.05)


async def new_flows_meet(lab, fault):
    """Without a drain, all 128 miss the fault with odds of 1 in 10^16."""
    before = fault.victims().keys()
    async with RequestResponse(lab["h1"], lab["h2"], 128) as load:
        await load.progress()
    return any(packet.protocol == socket.IPPROTO_TCP for packet in fault.victims().keys() - before)


async def test_a_black_hole_is_drained_restored_and_held_longer_when_it_returns(lab):
    for hold in ("0.1", "0.2"):
        fault = await lab.inject(Blackhole("leaf1"))
        status = await with_traffic(lab, until(lab, lambda status: status.drained))
        assert status.drained == status.auto_drained == ["leaf1"]
        assert not await new_flows_meet(lab, fault)
        assert await metric(lab, "auto_drained", target="leaf1") == 1
        await lab.heal()
        await until(lab, lambda status: not status.drained)
        restored, drained, *_ = (await history(lab)).versions
        assert (drained.action, drained.reason) == ("auto-drain leaf1", "black hole")
        assert (restored.action, restored.author) == ("auto-restore leaf1", "controller")
        assert restored.evidence[0].endswith(f"clean in every survey for {hold} s")
    shown = pecmp("history", "--lab", lab.name).stdout
    assert "auto-drain leaf1" in shown
    assert "probes lost on 2 paths" in shown


async def test_light_loss_is_drained_and_stays_so_while_it_lasts(lab):
    await lab.inject(Loss("leaf2", toward="tor2", probability=0.1))
    status = await with_traffic(lab, until(lab, lambda status: status.drained))
    assert all("leaf2" in name for name in status.drained)
    assert (await history(lab)).versions[0].reason == "loss"
    watched = await metric(lab, "surveys_total", trigger="watch")
    await until_metric(lab, "surveys_total", watched + 2, trigger="watch")
    assert (await history(lab)).versions[0].version == status.version
    await lab.heal()
    await until(lab, lambda status: not status.drained)


async def test_a_refusal_is_on_record_and_the_operators_drains_stay(lab):
    async with lab.operator() as operator:
        await operator.drain("leaf1")
        await operator.drain("leaf2")
        await lab.inject(Blackhole("leaf3"))
        await with_traffic(lab, until_refused(lab, "the limit is 50%"))
        assert (await operator.status()).drained == ["leaf1", "leaf2"]
        assert "the limit is 50%" in pecmp("history", "--lab", lab.name).stdout
        assert await metric(lab, "drains_refused") == await metric(lab, "fabric_faults") == 1
        await lab.daemons["controller"].restart()
        async with asyncio.timeout(90):
            while not await metric(lab, "drains_refused"):  # which outlasts the controller
                await asyncio.sleep(0.1)
        await operator.wait_converged(timeout=60)
        await operator.undrain("leaf2")  # which makes room, with no new event needed
        await until(lab, lambda status: status.auto_drained == ["leaf3"])
        await lab.heal()
        assert (await until(lab, lambda status: not status.auto_drained)).drained == ["leaf1"]
        assert await metric(lab, "drains_refused") == 0
        await operator.undrain("leaf1")


async def test_a_dead_peer_a_closed_window_and_idleness_drain_nothing(lab):
    version, h1, h2 = (await history(lab)).versions[0].version, lab["h1"], lab["h2"]
    listener = h2.socket()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    listener.bind((h2.ipv4, 7))
    listener.listen()
    _, idle = await h1.open_connection(h2.ipv4, 7)
    _, unread = await h1.open_connection(h2.ipv4, 7)
    unread.write(bytes(2**20))

    # First only the service dies, so events come and probes pass. Then the whole host does.
    surveys = await metric(lab, "surveys_total", trigger="events")
    await lab.inject(Blackhole("h2", port=9))
    async with RequestResponse(h1, h2, 8, port=9):
        await until_metric(lab, "surveys_total", surveys + 3, trigger="events")
    await lab.inject(Blackhole("h2"))
    await with_traffic(lab, until_refused(lab, "no sound path would be left"))

    assert (await history(lab)).versions[0].version == version
    assert await metric(lab, "heal_decisions_total", decision="refuse")
    for writer in (idle, unread):
        writer.transport.abort()


async def test_nothing_is_drained_on_the_word_of_probes_whose_selectors_are_reset(lab):
    def blamed(status):
        return [node.name for node in status.nodes if node.problems]

    version = (await history(lab)).versions[0].version
    decisions = await metric(lab, "heal_decisions_total")
    resets = [await lab.inject(Remark(f"h{n}", toward=f"tor{n}")) for n in (1, 2)]
    await lab.inject(Blackhole("leaf4"))
    status = await with_traffic(lab, until(lab, lambda status: len(blamed(status)) == 2))
    assert blamed(status) == ["tor1", "tor2"]
    surveys = await metric(lab, "surveys_total", trigger="events")
    await with_traffic(lab, until_metric(lab, "surveys_total", surveys + 4, trigger="events"))
    assert await metric(lab, "suspect") == 0
    assert await metric(lab, "heal_decisions_total") == decisions
    assert (await history(lab)).versions[0].version == version

    for reset in resets:
        await lab.heal(reset)
    async with lab.operator() as operator:
        await operator.probe(rounds=1)  # or the controller would look again within 30 s
    status = await with_traffic(lab, until(lab, lambda status: status.drained))
    assert (status.drained, blamed(status)) == (["leaf4"], [])
    await lab.heal()
    await until(lab, lambda status: not status.drained)


async def test_without_the_policy_events_drain_nothing(lab):
    async with lab.operator() as operator:
        version = (await operator.apply(PLAIN)).version
        fault = await lab.inject(Blackhole("leaf4"))
        heard = await metric(lab, "mqtt_events_received_total")
        assert await new_flows_meet(lab, fault)
        await until_metric(lab, "mqtt_events_received_total", heard + 3)
        assert (await operator.probe(rounds=100)).suspects
        assert await new_flows_meet(lab, fault)
        assert (await operator.status()).version == version
        await lab.heal()
        await operator.apply(HEALING)


def test_the_experiment_shows_new_connections_spared(tmp_path):
    options = "--quick", "--fabric", FABRICS / "leaf-spine.yaml", "--output", tmp_path
    hit = pecmp_json("experiment", "heal", *options)["data"]["new_connections_hit"]
    assert hit["auto-drain"] == 0 < hit["re-pathing alone"]
