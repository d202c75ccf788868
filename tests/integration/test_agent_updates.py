"""The agent through updates, its own death, and a flood of events."""

import socket
from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.topology import OffsetScheme
from pecmp_agent.bpf import structs
from pecmp_agent.client import AgentClient
from pecmp_lab import Blackhole
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.workloads import Datagrams
from pecmp_runtime import bpf
from pecmp_runtime.bpf.cgroup import Hook
from tests.integration.connections import (
    CALM,
    LEAF_SPINE,
    connect,
    egress_program,
    info,
    path_of,
    reset_all,
)
from tests.support import pecmp


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


async def escaped(lab):
    """A connection that has left a leaf, which stays broken."""
    pair = await connect(lab)
    leaf = (await path_of(lab, pair))[2]
    await lab.inject(Blackhole(leaf, port=pair.server.getsockname()[1]))
    await pair.echo()
    return pair


async def markings(lab, pair):
    with lab.record_paths() as seen:
        await pair.echo()
    selectors = (await lab.plan()).selectors
    ways = [way for ways in seen.journeys().values() for way in ways if way.packet.protocol == 6]
    return {selectors.decode(way.packet) for way in ways}


async def test_an_update_changes_the_bank_and_keeps_the_path(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    pair = await escaped(lab)
    path, ((bank, row),) = await path_of(lab, pair), await markings(lab, pair)
    (fault,) = lab.faults.values()
    other = min({"leaf1", "leaf2", "leaf3"} - {*path, fault.node})
    async with lab.operator() as operator:
        await operator.drain(other)
    assert await markings(lab, pair) == {(1 - bank, row)}
    assert await path_of(lab, pair) == path
    assert info(lab, pair.client).repaths == 1


async def test_old_connections_inherit_a_row_and_new_ones_take_a_start_row(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    pairs = [await connect(lab) for _ in range(48)]
    for pair in pairs:
        AgentClient(lab["h1"].netns).call("repath", pair.client)
        await pair.echo()
    old = next(pair for pair in pairs if info(lab, pair.client).row == 3)  # none: once in 10^8
    ((bank, _),) = await markings(lab, old)
    policy = replace(lab.topology.policy, offsets=OffsetScheme.SUBSETS)
    async with lab.operator() as operator:
        await operator.apply(compile_fabric(replace(lab.topology, policy=policy)))
    selectors = (await lab.plan()).selectors
    assert selectors.inherit(3) != 3
    assert await markings(lab, old) == {(1 - bank, selectors.inherit(3))}

    with lab.record_paths() as seen:
        fresh = [await connect(lab) for _ in range(32)]
    journeys, rows = seen.journeys(), set()
    for pair in fresh:
        ways = journeys[flow_of(pair.client)] + journeys[flow_of(pair.server)]
        (row,) = {selectors.decode(way.packet) for way in ways}  # of the whole handshake
        rows.add(row)
    assert rows == {(1 - bank, start) for start in selectors.start}  # one only: once in 2^31


async def test_failover_needs_no_daemon_and_a_restart_forgets_nothing(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    agent, h1 = lab.daemons["agent"], lab["h1"]
    first = await escaped(lab)
    before = info(lab, first.client)
    async with Datagrams(h1, lab["h2"], rate=1000) as load:
        sender = load.flows[0].sender
        AgentClient(h1.netns).call("repath", sender)
        await load.progress(size=640)
        with lab.record_paths() as seen:
            await agent.kill()
            second = await escaped(lab)
            await agent.start()
            await load.progress(size=640)
            await first.echo()
        await load.settle(timeout=30)
        assert load.lost == 0
    assert [bool(way.packet.dscp) for way in seen.journeys()[load.flows[0].packet]] == [True]
    assert info(lab, first.client) == before
    assert info(lab, second.client).repaths == 1
    events = AgentClient(h1.netns).events().events  # those of the time without a daemon
    assert [(e.kind, e.local_port) for e in events] == [
        (kind, second.client.getsockname()[1]) for kind in ("repath", "recovery")
    ]
    assert (await lab.metrics("agent")).total("pecmp_agent_recoveries_total", node="h1") == 2
    assert len(bpf.cgroup.attached(h1.cgroup, Hook.SOCK_OPS)) == 1

    place = "--node", "h1", "--netns", h1.netns, "--cgroup", h1.cgroup, "--detach"
    place += "--controller", lab.controller
    assert "an agent already runs" in pecmp("agent", *place, code=1).stderr
    await agent.stop()
    assert "detached 4 programs" in pecmp("agent", *place).stderr
    assert egress_program(h1.netns, h1.ports[0].name) is None
    assert bpf.cgroup.attached(h1.cgroup, Hook.SOCK_OPS) == []


async def test_failover_goes_on_while_events_overflow(start_lab):
    lab = await start_lab(LEAF_SPINE, **CALM)
    maps = egress_program(lab["h1"].netns, lab["h1"].ports[0].name).maps()
    sender = lab["h1"].socket(type=socket.SOCK_DGRAM)
    flood = 20_000
    AgentClient(lab["h1"].netns).call("release", sender)  # gives it options, to be rewritten
    lab.daemons["agent"].pause()
    for number in range(flood):
        options = structs.SocketOptions(repaths=number + 1)
        maps[structs.OPTIONS_BY_SOCKET].update(structs.index(sender.fileno()), bytes(options))
        sender.sendto(b"", (lab["h2"].ipv4, 9))
    pair = await escaped(lab)
    lab.daemons["agent"].resume()
    assert info(lab, pair.client).repaths == 1
    page = AgentClient(lab["h1"].netns).events()
    assert page.dropped > 0
    assert len(page.events) + page.dropped == flood + 2
    metrics = await lab.metrics("agent")
    assert metrics.total("pecmp_agent_events_dropped_total") == page.dropped
    assert metrics.total("pecmp_agent_repaths_total") == flood + 1
