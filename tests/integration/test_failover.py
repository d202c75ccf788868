"""The main job: ordinary TCP sockets leave a silent fault with one re-path.

What a connection tried is read off the wire, not asked of the agent. The minimum RTO is Linux's
usual 200 ms, and only a connection's first move is judged, so a busy machine changes nothing.
"""

import asyncio
import fcntl
import socket
import statistics
import struct
import termios
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import pytest

from pecmp.formats import load_fabric
from pecmp.selectors import SelectorField
from pecmp.topology import SelectorSpec
from pecmp_lab import Blackhole
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk, RequestResponse
from tests.support import FABRICS

CONNECTIONS = 200  # a quarter or more cross the fault; fewer than 15 do once in 10^10 runs
FEWEST_HIT = 15
CHUNK = 4000
TOTAL_RTO = struct.Struct("240xH")  # in struct tcp_info, since Linux 6.7

LEAF_SPINE = load_fabric(FABRICS / "leaf-spine.yaml").topology
THREE_TIER = load_fabric(FABRICS / "three-tier.yaml").topology
FLOW_LABEL = replace(THREE_TIER, name="flow-label", selector=SelectorSpec(SelectorField.FLOW_LABEL))

# A switch, with its neighbours toward the last host and toward the first.
PLACES = {
    "leaf-spine leaf": (LEAF_SPINE, "leaf1", ["tor2"], ["tor1"]),
    "three-tier leaf": (THREE_TIER, "leaf1", ["spine1", "spine2"], ["tor1"]),
    "three-tier spine": (THREE_TIER, "spine1", ["leaf3"], ["leaf1"]),
    "flow-label spine": (FLOW_LABEL, "spine1", ["leaf3"], ["leaf1"]),
}
DIRECTIONS = ["forward", "reverse", "both"]
# A loss probe would only delay the timeouts that the controls wait for.
WITHOUT_AGENTS = {"agent": False, "sysctls": {"net.ipv4.tcp_early_retrans": 0}}


def exchanges(lab, count, version):
    return RequestResponse(lab.hosts[0], lab.hosts[-1], count, version=version, think=0.1)


def transfers(lab, count, version):
    return Bulk(lab.hosts[0], lab.hosts[-1], count, version=version, chunk=CHUNK, rate=80 * CHUNK)


@asynccontextmanager
async def running(*loads):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(load) for load in loads]


async def black_hole(lab, place, direction):
    _, switch, ahead, behind = PLACES[place]
    peers = {"forward": ahead, "reverse": behind, "both": [None]}[direction]
    return [await lab.inject(Blackhole(switch, peer)) for peer in peers]


def drops_by_connection(faults, loads):
    victims = [fault.victims() for fault in faults]
    drops = {
        flow: [drop for seen in victims for way in ways(flow) for drop in seen.get(way, ())]
        for load in loads
        for flow in load.flows
    }
    return {flow: sorted(own, key=lambda drop: drop.first) for flow, own in drops.items() if own}


def ways(flow):
    return flow.packet, flow.packet.reply()


def timeouts(connection):
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TOTAL_RTO.size)
    return TOTAL_RTO.unpack(info)[0] if len(info) == TOTAL_RTO.size else 0


def unanswered_timeouts(flow):
    """How many timeouts in a row the worse end has had; an acknowledgement resets the count."""
    ends = flow.client, flow.server
    return max(end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 3)[2] for end in ends)


def unacknowledged(flow):
    queued = fcntl.ioctl(flow.client, termios.TIOCOUTQ, bytes(4))
    return int.from_bytes(queued, "little")


async def rounds(loads, count, except_for=()):
    """Waits until every connection has got `count` more requests or chunks through, intact."""

    def progress(load):
        size = count * (CHUNK if isinstance(load, Bulk) else load.size)
        return load.progress([flow for flow in load.flows if flow not in except_for], size=size)

    await asyncio.gather(*map(progress, loads))


async def drain(loads):
    """Waits until all is acknowledged: data can go on arriving while every ACK for it is lost."""
    for load in loads:
        load.pause()
    flows = [flow for load in loads for flow in load.flows]
    await until(lambda: not any(map(unacknowledged, flows)), "acknowledgements")
    for load in loads:
        load.resume()


@pytest.mark.parametrize("workload", [exchanges, transfers])
@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("place", PLACES)
async def test_every_connection_recovers_with_one_re_path(shared_lab, place, direction, workload):
    topology, switch, *_ = PLACES[place]
    lab = await shared_lab(topology, min_rto=0.2)
    selectors = (await lab.plan()).selectors
    # Only IPv6 has a flow label.
    shares = [(CONNECTIONS, 6)] if topology is FLOW_LABEL else [(100, 4), (100, 6)]

    def selector(seen):
        return selectors.decode(seen.packet)

    async with running(*(workload(lab, *share) for share in shares)) as loads:
        await rounds(loads, 1)
        with lab.record_paths() as recorder:
            await rounds(loads, 2)
            before = recorder.journeys()
            faults = await black_hole(lab, place, direction)
            await rounds(loads, 2)
            hit = drops_by_connection(faults, loads)
            await drain(loads)
            await rounds(loads, 1)
        assert statistics.median(timeouts(flow.client) for flow in hit) <= 1
    journeys = recorder.journeys()

    crossing = [
        flow
        for load in loads
        for flow in load.flows
        if all(switch in journey.nodes for way in ways(flow) for journey in before[way])
    ]
    judged = [flow for flow in crossing if flow in hit]
    assert len(judged) >= max(FEWEST_HIT, 0.9 * len(hit))
    for flow in judged:
        first_drop = hit[flow][0]
        moves = set()
        for way in ways(flow):  # an end whose own packets get through need not move
            since = (selector(seen) for seen in journeys[way] if seen.last > first_drop.first)
            moves.update([tried for tried in since if tried != selector(first_drop)][:1])
        assert len(moves) == 1, f"{flow} tried {moves}"
        assert not moves & set(map(selector, hit[flow])), f"{flow} met the fault again"


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("place", [place for place in PLACES if "flow-label" not in place])
async def test_without_agents_the_connections_hit_stay_stuck(shared_lab, place, direction):
    topology, switch, *_ = PLACES[place]
    lab = await shared_lab(topology, **WITHOUT_AGENTS)
    async with running(exchanges(lab, 100, 4), transfers(lab, 100, 6)) as loads:
        with lab.record_paths() as recorder:
            await rounds(loads, 1)
        paths = recorder.paths()
        crossing = {flow for load in loads for flow in load.flows if switch in paths[flow.packet]}
        assert len(crossing) >= FEWEST_HIT

        faults = await black_hole(lab, place, direction)

        # The second timeout shows that what the first one sent got no answer either.
        await until(lambda: min(map(unanswered_timeouts, crossing)) >= 2, "two timeouts each")
        assert drops_by_connection(faults, loads).keys() == crossing
        await rounds(loads, 1, except_for=crossing)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("direction", ["forward", "reverse"], ids=["SYN", "SYN-ACK"])
async def test_a_new_connection_gets_past_the_fault(shared_lab, direction, version):
    lab = await shared_lab(THREE_TIER, min_rto=0.2)
    faults = await black_hole(lab, "three-tier spine", direction)
    async with exchanges(lab, CONNECTIONS, version) as load:
        await load.progress()
    assert len(drops_by_connection(faults, [load])) >= FEWEST_HIT


@pytest.mark.parametrize("direction", ["forward", "reverse"], ids=["SYN", "SYN-ACK"])
async def test_without_agents_a_new_connection_does_not(shared_lab, direction):
    lab = await shared_lab(THREE_TIER, **WITHOUT_AGENTS)
    faults = await black_hole(lab, "three-tier spine", direction)
    async with exchanges(lab, CONNECTIONS, 4) as load:

        def decided():
            hit = drops_by_connection(faults, [load])
            repeated = {flow for flow, drops in hit.items() if drops[0].packets > 1}
            return all(flow.received or flow in repeated for flow in load.flows)

        await until(decided, "each connection to work or to lose a second attempt")
    hit = drops_by_connection(faults, [load])
    assert len(hit) >= FEWEST_HIT
    assert all(flow.server is None for flow in hit)


async def test_at_a_short_rto_the_metrics_tell_of_the_failover(start_lab):
    """The lab's default of 5 ms misfires on a busy machine, which must do no harm."""
    lab = await start_lab(LEAF_SPINE)
    async with running(exchanges(lab, 100, 4), transfers(lab, 100, 6)) as loads:
        await rounds(loads, 1)
        faults = await black_hole(lab, "leaf-spine leaf", "both")
        await rounds(loads, 3)
        await drain(loads)
    hit = drops_by_connection(faults, loads)
    assert len(hit) >= FEWEST_HIT

    metrics = await lab.metrics()
    assert metrics.total("pecmp_agent_repaths_total") >= len(hit) / 2
    assert lab.metrics_urls.keys() == {"controller", "switchemu", "agent"}
    assert all(url.startswith("http://127.0.0.1:") for url in lab.metrics_urls.values())
    labels = {value for sample in metrics.samples for value in sample.labels.values()}
    assert not any(lab["h1"].ipv4 in value for value in labels)
