"""Pins, sprays, disjoint paths and failover through the library, as seen on the wire."""

import asyncio
import json
import os
import socket
import sys
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp_agent.api import protocol
from pecmp_agent.bpf import structs
from pecmp_agent.client import AgentClient
from pecmp_agent.library import Agent, AgentUnavailable, AsyncAgent, PathLost, Watchdog
from pecmp_lab import Blackhole
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Datagrams
from pecmp_lab.workloads.multipath import allow_subflows, open_group, open_mptcp
from pecmp_runtime import netns
from tests.integration.connections import (
    LEAF_SPINE,
    calm,
    connect,
    maps_of,
    path_of,
    reset_all,
    timeouts_in_a_row,
)

LEAVES = ["leaf1", "leaf2", "leaf3", "leaf4"]
RULES = "--pin", "to=h2,port=7001,via=leaf3", "--spray", "to=h2,protocol=udp,port=7002"


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(LEAF_SPINE, **calm(*RULES, "--mptcp"))


@pytest.fixture
def agent(lab):
    return Agent(lab["h1"].netns)


async def leaves_of(lab, load, datagrams=1):
    """How many of the load's datagrams each leaf carried, of so many more for each flow."""
    with lab.record_paths() as seen:
        load.resume()
        await load.progress(size=datagrams * load.size)
        await load.settle(timeout=30)
    counts = Counter()
    for flow in load.flows:
        for journey in seen.journeys()[flow.packet]:
            counts[journey.nodes[2]] += journey.sent
    return counts


def paused(*arguments, **options):
    load = Datagrams(*arguments, rate=1000, **options)
    load.pause()
    return load


async def test_repath_moves_udp_every_time_and_not_straight_back(lab, agent):
    async with paused(lab["h1"], lab["h2"], version=6) as load:
        leaves = [*await leaves_of(lab, load)]
        for _ in range(4):
            agent.repath(load.flows[0].sender)
            leaves += await leaves_of(lab, load)
        assert agent.info(load.flows[0].sender).repaths == 4
    assert len(leaves) == 5
    assert all(len(set(leaves[n : n + 3])) == 3 for n in range(3))


async def test_repath_moves_both_directions_of_a_stream(lab):
    pair = await connect(lab)
    before = await path_of(lab, pair)
    _, writer = await asyncio.open_connection(sock=pair.client.dup())
    await AsyncAgent(lab["h1"].netns).repath(writer)
    writer.close()
    await writer.wait_closed()
    after = await path_of(lab, pair)
    assert after[2] != before[2]
    assert await path_of(lab, pair, back=True) == after[::-1]


async def test_a_pin_holds_from_the_syn_and_even_on_a_dead_path(lab, agent):
    for leaf in LEAVES:
        client = lab["h1"].socket()
        (path,) = agent.pin(client, leaf, to="h2").paths()
        with lab.record_paths() as seen:
            pair = await connect(lab, client=client)
        assert seen.path(client) == path.nodes == ("h1", "tor1", leaf, "tor2", "h2")
    await lab.inject(Blackhole(leaf, "tor2"))
    client.send(b"held")
    await until(lambda: timeouts_in_a_row(client) >= 2, "two timeouts")
    assert agent.info(client).repaths == 0
    agent.release(client)
    assert await asyncio.get_running_loop().sock_recv(pair.server, 4) == b"held"


@pytest.mark.parametrize("by_rule", [False, True])
async def test_sprayed_counts_differ_by_at_most_one(lab, agent, by_rule):
    async with paused(lab["h1"], lab["h2"], 3 if by_rule else 1, port=7002 * by_rule) as load:
        if not by_rule:
            agent.spray(load.flows[0].sender, to="h2")
        counts = await leaves_of(lab, load, 101)
    assert sorted(counts) == LEAVES
    assert max(counts.values()) - min(counts.values()) <= 1


async def test_a_group_gets_disjoint_paths_and_outlives_any_leaf(lab):
    for leaf in "leaf1", "leaf4":
        with closing(await open_group(lab, lab["h1"], lab["h2"], 4, disjoint=True)) as group:
            assert sorted(path[2] for path in group.paths) == LEAVES
            await lab.inject(Blackhole(leaf))
            assert await group.echo(by_all=True)
            await lab.heal()


def steers_subflows(host):
    keys = map(structs.SteeringKey.from_buffer_copy, maps_of(host)["steering"].keys())
    return any(key.steering_id == structs.SUBFLOW_STEERING_ID for key in keys)


@pytest.mark.skipif(not os.path.exists("/proc/sys/net/mptcp"), reason="the kernel lacks MPTCP")
async def test_mptcp_subflows_get_disjoint_paths_and_outlive_any_leaf(lab):
    ends = lab["h1"], lab["h2"]
    await allow_subflows(*ends, 4)
    (await open_mptcp(lab, *ends, 4)).close()
    await until(lambda: all(map(steers_subflows, ends)), "both agents to fetch the paths")
    for leaf in LEAVES:
        with ExitStack() as stack:
            opened = [stack.enter_context(closing(await open_mptcp(lab, *ends, 4))) for _ in "ab"]
            # By hashing, all eight connections would pass once in 10^8.
            assert [sorted(path[2] for path in one.paths) for one in opened] == [LEAVES] * 2
            await lab.inject(Blackhole(leaf))
            assert all(await asyncio.gather(*(one.echo() for one in opened)))
            await lab.heal()


async def test_mistakes_are_explained(lab, agent):
    udp = lab["h1"].socket(type=socket.SOCK_DGRAM)
    with pytest.raises(InputError, match="not connected; connect it, or pass `to`"):
        agent.pin(udp, "leaf1")
    with pytest.raises(
        InputError, match="to h2 via leaf9; name others: the paths cross tor1, leaf1"
    ):
        agent.pin(udp, "leaf9", to="h2")
    with pytest.raises(PecmpError, match="h9"):
        agent.spray(udp, to="h9")
    with socket.socket(socket.AF_UNIX) as local, pytest.raises(InputError, match="not a TCP or"):
        agent.repath(local)
    with open(os.devnull) as file, pytest.raises(InputError, match="is not a socket"):
        agent.repath(file)
    with pytest.raises(AgentUnavailable, match="no agent answers"):
        Agent(lab["tor1"].netns).repath(udp)


@pytest.mark.parametrize(
    "request_",
    [
        b"\xff",
        b"[" * 4000,
        b" " * 10_000,
        b'{"version": 2, "operation": "events", "arguments": {}}',
        b'{"version": 1, "operation": "events", "arguments": {"host": 1}}',
        b'{"version": 1, "operation": "steer", "arguments": {"mode": "subflow", "via": 1}}',
    ],
    ids=range(6),
)
async def test_a_malformed_request_gets_an_error_with_a_remedy(lab, request_):
    with netns.entered(lab["h1"].netns), protocol.new_socket() as connection:
        connection.connect(protocol.ADDRESS)
        connection.send(request_)
        assert json.loads(connection.recv(4096)).keys() == {"error", "remedy"}


UNPRIVILEGED = """
import os, socket
from pecmp_agent.client import AgentClient
from pecmp_agent.library import Agent
os.setuid(65534)
print(*Agent().pin(socket.socket(), "leaf2", to="h2").paths()[0].nodes)
AgentClient().events()
"""


async def test_the_library_needs_no_root_but_events_do(lab):
    done = await lab["h1"].run(sys.executable, "-c", UNPRIVILEGED, check=False)
    assert done.stdout == "h1 tor1 leaf2 tor2 h2\n"
    assert "only root may read them" in done.stderr


async def test_pins_survive_updates_and_a_restart_and_report_a_lost_path(start_lab):
    lab = await start_lab(LEAF_SPINE, **calm(*RULES))
    ends = lab["h1"], lab["h2"]
    by_rule, by_socket = paused(*ends, 8, port=7001, version=6), paused(*ends, 8)
    async with by_rule, by_socket, lab.operator() as operator:

        async def leaves():
            return {*await leaves_of(lab, by_rule), *await leaves_of(lab, by_socket)}

        agent = AsyncAgent(lab["h1"].netns)
        route, *_ = [await agent.pin(flow.sender, ["leaf3"], "h2") for flow in by_socket.flows]
        lost = asyncio.create_task(route.wait_lost(0.02))
        assert await leaves() == {"leaf3"}
        await lab.daemons["agent"].kill()
        assert await leaves() == {"leaf3"}
        await lab.daemons["agent"].start()
        await operator.drain("leaf1")
        assert await leaves() == {"leaf3"}
        assert not lost.done()

        await operator.drain("leaf3")
        assert isinstance(await lost, PathLost)
        assert await leaves() <= {"leaf2", "leaf4"}
        metrics = await lab.metrics("agent")
        assert metrics.total("pecmp_agent_steerings", node="h1", state="lost") == 2
        await operator.undrain("leaf3")
        assert await leaves() == {"leaf3"}


async def test_without_bpf_the_watchdog_gives_failover(start_lab):
    lab = await start_lab(LEAF_SPINE, min_rto=0.2, arguments={"agent": ["--no-bpf"]})
    with pytest.raises(PecmpError, match="runs without BPF"):
        AgentClient(lab["h1"].netns).events()
    with Watchdog(netns=lab["h1"].netns) as near, Watchdog(netns=lab["h2"].netns) as far:
        for version, toward in (4, "tor2"), (6, None):
            guarded, control = await connect(lab, version), await connect(lab, version)
            guarded.client.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 5)
            assert near.watch(guarded.client)
            assert far.watch(guarded.server)
            for pair in guarded, control:
                leaf, port = (await path_of(lab, pair))[2], pair.server.getsockname()[1]
                await lab.inject(Blackhole(leaf, toward, port=port))
            control.client.send(b"lost")
            await guarded.echo()
            assert near.repaths(guarded.client) >= 1
            assert guarded.client.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY) == 5
            with pytest.raises(BlockingIOError):
                control.server.recv(4)
            await lab.heal()
