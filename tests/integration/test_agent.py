"""The agent on single connections: what it marks, what it leaves alone, and when it moves."""

import asyncio
import socket
import struct
from contextlib import suppress

import pytest

from pecmp_agent.client import AgentClient
from pecmp_lab import Blackhole
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk, RequestResponse
from pecmp_runtime import netns
from tests.integration.connections import (
    CALM,
    LEAF_SPINE,
    break_path,
    calm,
    connect,
    info,
    leaf_spine,
    path_of,
    repaths,
    reset_all,
    stays_stuck,
    timeouts_in_a_row,
)
from tests.support import FABRICS, rotated

TCP_RTO_MIN_US, TCP_DELACK_MAX_US = 45, 46
EXPEDITED, SSH = 46, 4


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(LEAF_SPINE, **CALM)


def traffic_classes(capture, port):
    """Of the IPv4 TCP segments with data from `port`, which must have no IP options."""
    return [
        frame.data[15]
        for frame in capture.frames
        if frame.data[12:14] == b"\x08\x00"
        and frame.data[34:36] == port.to_bytes(2)
        and frame.data.endswith(b"ping")
    ]


@pytest.mark.parametrize(("version", "dual_stack"), [(4, False), (6, False), (4, True)])
async def test_the_first_timeouts_retransmission_takes_another_path(lab, version, dual_stack):
    pair = await connect(lab, version, dual_stack=dual_stack)
    fault = await break_path(lab, pair)
    await pair.echo()
    client, server = info(lab, pair.client), info(lab, pair.server, "h2")
    assert (client.timeouts, client.repaths, server.follows, server.repaths) == (1, 1, 1, 0)
    assert client.row == server.row != 0
    assert client.recovery_seconds > 0.2
    assert fault.fault.node not in await path_of(lab, pair)


async def test_stamping_keeps_the_ecn_bits_and_the_sockets_own_options(lab):
    pair = await connect(lab)
    await break_path(lab, pair)
    await pair.echo()
    with lab.capture("h2") as capture:
        await pair.echo()
    codes = {bank[info(lab, pair.client).row] for bank in (await lab.plan()).selectors.codes}
    (tos,) = set(traffic_classes(capture, pair.client.getsockname()[1]))
    assert tos >> 2 in codes
    assert tos & 3 == 0b10
    assert pair.client.getsockopt(socket.IPPROTO_IP, socket.IP_TOS) >> 2 == 0


async def test_metrics_count_the_repath_and_its_recovery(lab):
    pair, before = await connect(lab), await lab.metrics("agent")
    await break_path(lab, pair)
    await pair.echo()
    after = await lab.metrics("agent")

    def rise(name, **labels):
        return after.total(f"pecmp_agent_{name}", **labels) - before.total(
            f"pecmp_agent_{name}", **labels
        )

    assert rise("repaths_total", node="h1", cause="timeout") == rise("repaths_total") == 1
    assert rise("flows_hit_total") == rise("recoveries_total") == rise("follows_total") == 1
    assert rise("recovery_seconds_bucket", le="0.128") == 0
    assert rise("recovery_seconds_bucket", le="+Inf") == 1
    assert after.total("pecmp_agent_connections", node="h1") >= 1


async def test_an_applications_own_dscp_is_left_alone(lab):
    client = lab["h1"].socket()
    client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, EXPEDITED << 2)
    pair = await connect(lab, client=client)
    fault = await break_path(lab, pair)
    await stays_stuck(pair)
    assert {s.packet.dscp for lost in fault.victims().values() for s in lost} == {EXPEDITED}
    assert (info(lab, client).protected, info(lab, client).repaths) == (False, 0)


async def test_a_closing_handshake_also_avoids_the_fault(lab):
    pair = await connect(lab)
    await break_path(lab, pair)
    await pair.echo()
    pair.client.close()  # what is left of it in the kernel must acknowledge the server's FIN
    assert await asyncio.get_running_loop().sock_recv(pair.server, 1) == b""
    pair.server.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    pair.server.shutdown(socket.SHUT_WR)
    await until(lambda: not info(lab, pair.server, "h2").protected, "the server to close")
    assert info(lab, pair.server, "h2").timeouts == 0


def fill_window(pair):
    with suppress(BlockingIOError):
        while True:
            pair.client.send(bytes(65536))


def keep_alive(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_KEEPIDLE, 1),
        (socket.TCP_KEEPINTVL, 1),
        (socket.TCP_KEEPCNT, 99),
    ):
        sock.setsockopt(socket.IPPROTO_TCP, option, value)


def segments_sent(sock):
    return struct.unpack_from("I", sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 140), 136)[
        0
    ]


def backoff(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[4]


async def test_probes_move_a_connection_only_if_they_go_unanswered(lab):
    """An idle connection and a closed window, each on a sound path and on a broken one."""
    pairs = [await connect(lab, port=port) for port in (7001, 7002, 7003, 7004)]
    idle, closed, idle_broken, closed_broken = pairs
    for pair in closed, closed_broken:
        fill_window(pair)
        await until(lambda pair=pair: backoff(pair.client), "a window probe")
    for pair, port in (idle_broken, 7003), (closed_broken, 7004):
        with lab.record_paths() as seen:
            pair.server.send(b"!")
            await asyncio.get_running_loop().sock_recv(pair.client, 1)
        pair.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        await lab.inject(Blackhole(seen.path(pair.server)[2], port=port))
    sent = segments_sent(idle.client)
    keep_alive(idle.client)
    keep_alive(idle_broken.client)
    for pair in idle_broken, closed_broken:
        await until(lambda pair=pair: info(lab, pair.client).recovery_seconds, "an answer")
        assert repaths(lab, pair.client) == ["silence"]
    assert segments_sent(idle.client) >= sent + 2
    assert backoff(closed.client) >= 2
    assert [info(lab, pair.client).repaths for pair in (idle, closed)] == [0, 0]


async def test_short_timers_and_a_dead_peer(start_lab):
    lab = await start_lab(LEAF_SPINE, min_rto=0.005)
    pair = await connect(lab)
    with suppress(OSError):  # Linux tells these only from 6.15
        for sock in pair.client, pair.server:
            min_rto = sock.getsockopt(socket.IPPROTO_TCP, TCP_RTO_MIN_US)
            assert sock.getsockopt(socket.IPPROTO_TCP, TCP_DELACK_MAX_US) <= min_rto <= 20_000
    await lab.inject(Blackhole("h2"))
    before = info(lab, pair.client)
    pair.client.send(b"anyone?")
    await until(lambda: timeouts_in_a_row(pair.client) >= 7, "seven timeouts")
    events = AgentClient(lab["h1"].netns).events().events
    times = [event.time for event in events if event.kind == "repath"][before.repaths :]
    assert 4 <= len(times) <= 4 + (times[-1] - times[3])  # after four, one a second


async def test_scope_by_port_prefix_and_cgroup_and_overriding_dscp(start_lab):
    address = leaf_spine("").node("h2").ipv4
    arguments = "--port", "7000-7001", "--prefix", f"{address}/32", "--override-dscp"
    lab = await start_lab(LEAF_SPINE, **calm(*arguments, agent=["h1"]))
    with netns.entered(lab["h1"].netns):
        outside_cgroup = socket.socket()
    left_alone = [
        await connect(lab, port=7002),
        await connect(lab, 6, port=7000),
        await connect(lab, port=7000, client=outside_cgroup),
    ]
    assert [info(lab, pair.client) for pair in left_alone] == [None] * 3
    await break_path(lab, left_alone[0], "tor2")
    await stays_stuck(left_alone[0])
    await lab.heal()

    client = lab["h1"].socket()
    client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, SSH << 2)
    pair = await connect(lab, port=7001, client=client)
    await break_path(lab, pair, "tor2")
    for _ in range(3):  # its peer has no agent and stays on row 0, which must not call it back
        await pair.echo()
    assert repaths(lab, client) == ["timeout"]
    assert info(lab, client).follows == 0


async def test_a_lone_receiver_mends_the_way_back(start_lab):
    lab = await start_lab(LEAF_SPINE, **calm(agent=["h2"]))
    pair = await connect(lab)
    await break_path(lab, pair, "tor1")
    await pair.send()
    await until(lambda: repaths(lab, pair.server, "h2"), "the receiver to move")
    await pair.echo()
    assert repaths(lab, pair.server, "h2") == ["duplicate"]


async def test_with_unrelated_hashes_three_timeouts_are_enough(start_lab):
    lab = await start_lab(leaf_spine("  offsets: spread\nhash: {symmetric: false}\n"), **CALM)
    async with Bulk(lab["h1"], lab["h2"], 48, rate=2e5, chunk=2000) as load:
        await load.progress()
        await lab.inject(Blackhole("leaf1"))
        await load.progress(size=20_000)
        assert max(info(lab, flow.client).timeouts for flow in load.flows) <= 3
        receivers = [info(lab, flow.server, "h2") for flow in load.flows]
    assert not any(receiver.follows for receiver in receivers)
    assert any(receiver.repaths for receiver in receivers)  # fails by chance once in 10^6


async def test_two_senders_on_unrelated_paths_settle(start_lab):
    """Each end's timeouts are as likely the fault of the other's row as of its own."""
    lab = await start_lab(rotated("uneven"), **CALM)
    async with RequestResponse(lab["h1"], lab["h3"], 60, think=0.02) as load:
        await load.progress()
        await lab.inject(Blackhole("leaf2"))
        await load.progress(size=10 * load.size)
        assert max(info(lab, flow.client).timeouts for flow in load.flows) <= 3


async def test_a_loss_probe_moves_the_connection_before_any_timeout(start_lab):
    lab = await start_lab(LEAF_SPINE, min_rto=0.2, arguments={"agent": ["--loss-probe"]})
    for toward in "tor2", "tor1":
        for size in 4, 100_000:  # the probe repeats data, or brings new data
            pair = await connect(lab)
            await break_path(lab, pair, toward)
            earlier = len(repaths(lab, pair.client))
            await pair.send(bytes(size))
            await pair.send(back=True)
            assert repaths(lab, pair.client)[earlier] == "loss_probe"
            assert info(lab, pair.client).timeouts == 0
            await lab.heal()


async def test_selectors_in_the_flow_label(start_lab):
    lab = await start_lab(leaf_spine("selector: {field: flow_label}\n"), **CALM)
    pair = await connect(lab, 6)
    with lab.record_paths() as seen:
        await pair.echo()
    assert {way.packet.flow_label for way in seen.journeys()[flow_of(pair.client)]} == {0}
    fault = await break_path(lab, pair)
    with lab.record_paths() as seen:
        await pair.echo()
    journeys = [journey for ways in seen.journeys().values() for journey in ways]
    selectors = (await lab.plan()).selectors
    arrived = [journey.packet for journey in journeys if fault.fault.node not in journey.nodes]
    assert {selectors.decode(packet)[1] for packet in arrived} == {info(lab, pair.client).row}
    assert {journey.packet.dscp for journey in journeys} == {0}


@pytest.mark.parametrize(
    "fault",
    [Blackhole("tor1a"), Blackhole("h1", "tor1b"), Blackhole("tor2a", "h2")],
    ids=str,
)
async def test_a_dual_homed_host_escapes_with_one_repath(shared_lab, fault):
    lab = await shared_lab(FABRICS / "dual-homed.yaml", **CALM)
    version = 4 if fault.toward else 6
    async with RequestResponse(lab["h1"], lab["h2"], 32, version=version, quick_ack=True) as load:
        await load.progress()
        active = await lab.inject(fault)
        await load.progress(size=3 * load.size)
        victims = active.victims()
        hit = [flow for flow in load.flows if {flow.packet, flow.packet.reply()} & victims.keys()]
        assert hit  # fails by chance once in 2^32
        for flow in hit:
            ends = info(lab, flow.client), info(lab, flow.server, "h2")
            assert [end.repaths + end.follows for end in ends] == [1, 1]
