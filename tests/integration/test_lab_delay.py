"""Delay and jitter, by whichever means this kernel has. tests/kernels runs it under netem.

A busy machine can only lengthen a delay, so accuracy is left to benchmarks/bench_delay.py.
"""

import asyncio
import os
import signal
import socket
import time
from contextlib import closing

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp_lab import Delay, Down, Lab, Rate
from pecmp_lab.processes.daemons import Daemon
from pecmp_lab.setup import shaping
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk, Datagrams
from pecmp_runtime import bpf
from pecmp_runtime.netlink import Netlink
from pecmp_runtime.netns import entered

FABRIC = parse_fabric("""
hosts: [a, b, c]
switches: [s]
links:
  - {ends: [a, s], delay: 5ms, mtu: 9000}
  - {ends: [b, s], mtu: 9000}
  - {ends: [c, s], delay: 5ms, speed: 8M}
""").topology


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(FABRIC, min_rto=0.2)


@pytest.fixture
def without_netem(monkeypatch):
    monkeypatch.setattr(shaping, "has_netem", lambda: False)


async def one_way(source, target, version=4, size=1):
    """The seconds that a datagram takes."""
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    with (
        source.socket(family, socket.SOCK_DGRAM) as sender,
        target.socket(family, socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind((target.address(version), 0))
        receiver.setblocking(False)
        data, began = os.urandom(size), time.monotonic()
        sender.sendto(data, receiver.getsockname())
        assert await asyncio.get_running_loop().sock_recv(receiver, 2**16) == data
        return time.monotonic() - began


async def numbered(lab, count, meanwhile=None):
    async with Datagrams(lab["b"], lab["a"], rate=500, limit=count) as load:
        await load.progress()
        if meanwhile:
            await meanwhile()
        await load.finish()
        await until(lambda: not load.lost, "every datagram")
    return load.flows[0]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("size", [1, 8000, 30_000])
async def test_a_link_delays_both_ways(lab, version, size):
    assert await one_way(lab["a"], lab["b"], version, size) >= 0.005
    assert await one_way(lab["b"], lab["a"], version, size) >= 0.005


async def test_faults_add_to_the_links_delay_in_one_direction_until_healed(lab):
    async def is_quick(source, target):
        return any([await one_way(lab[source], lab[target]) < 0.2 for _ in range(5)])

    await lab.inject(Delay("a", delay=0.1))
    await Lab.attach(lab.name).inject(Delay("a", "s", delay=0.1))
    assert await one_way(lab["a"], lab["b"]) >= 0.205
    assert await is_quick("b", "a")
    await lab.heal()
    assert await is_quick("a", "b")
    assert await one_way(lab["a"], lab["b"]) >= 0.005


@pytest.mark.parametrize("reorder", [False, True])
async def test_jitter_reorders_only_if_asked(lab, reorder):
    await lab.inject(Delay("b", delay=0.05, jitter=0.05, reorder=reorder))
    load = await numbered(lab, 100)
    assert (load.reordered > 0, load.duplicated) == (reorder, 0)


async def test_healing_loses_nothing_that_is_under_way(lab):
    await lab.inject(Delay("b", delay=0.1))
    load = await numbered(lab, 200, meanwhile=lab.heal)
    assert (load.sent, load.duplicated) == (200, 0)


@pytest.mark.parametrize("version", [4, 6])
async def test_offloaded_bursts_arrive_whole(lab, version):
    with lab.capture("b", "to-s") as capture:
        async with Bulk(lab["a"], lab["b"], size=2_000_000, version=version) as load:
            await load.finish()
    assert max(len(frame.data) for frame in capture.frames) > 9014


@pytest.mark.parametrize("restart", [False, True])
async def test_captures_and_the_agent_meet_each_frame_once(lab, restart):
    if restart:
        await lab.daemons["agent"].restart()
    word = os.urandom(8)
    with lab.capture("a") as at_a, lab.capture("s") as at_s:
        with lab["a"].socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(word, (lab["b"].ipv4, 9))
        await until(lambda: sum(word in f.data for f in at_s.frames if f.outgoing), "the datagram")
    assert [f.outgoing for f in at_a.frames if f.data.endswith(word) and f.data[23] == 17] == [True]
    seen = [(f.port, f.outgoing) for f in at_s.frames if word in f.data and f.data[23] == 17]
    assert seen == [("to-a", False), ("to-b", True)]
    # The first program takes a frame that is back from the line past the agent's.
    with entered(lab["a"].netns), closing(Netlink()) as netlink:
        hook = bpf.Attachment("", bpf.tc.EGRESS, netlink, None)
        names = [occupant.name for occupant in hook.occupants(socket.if_nametoindex("to-s"))]
    if not shaping.has_netem():
        assert (names[0], names[-1], len(names) > 2) == ("pecmp_delayed", "pecmp_delay", True)


async def test_a_delayed_link_keeps_its_speed_through_other_faults(lab):
    def speed():
        with entered(lab["s"].netns):
            netlink = Netlink()
            bucket = netlink.token_buckets()[socket.if_nametoindex("to-c")]
        netlink.close()
        return bucket.rate

    async with lab.during(Rate("s", "c", speed=1e6)), lab.during(Down("s", "c")):
        assert speed() == 1e6
    assert speed() == 8e6
    await lab.wait_for_traffic()
    assert await one_way(lab["b"], lab["c"]) >= 0.005
    began = time.monotonic()
    async with Bulk(lab["b"], lab["c"], size=300_000) as load:
        await load.finish()
    assert 8 * 300_000 / (time.monotonic() - began) < 8e6


@pytest.mark.needs("ip", "tc")
@pytest.mark.parametrize("means", ["either", "line"])
async def test_healing_leaves_nothing(start_lab, request, means):
    async def state():
        script = "ip -br link; tc qdisc show dev to-tor1 root; tc filter show dev to-tor1 egress"
        return (await lab["h1"].run("sh", "-c", script)).stdout

    if means == "line":
        request.getfixturevalue("without_netem")
    lab = await start_lab(parse_fabric("clos: {leaves_per_pod: 1}").topology, datapath="kernel")
    before = await state()
    async with lab.during(Delay("h1", delay=0.02)):
        assert await one_way(lab["h1"], lab["h2"], size=5000) >= 0.02
        assert ("netem" in await state()) == shaping.has_netem()
    assert (await state(), Daemon.hidden(lab.record, "delay-line").pid) == (before, None)


async def test_the_line_refuses_what_it_cannot_carry_and_recovers_from_a_crash(
    start_lab, without_netem
):
    text = "hosts: [a, b]\nswitches: [s]\nlinks: [[a, s], {ends: [b, s], mtu: 20000}]"
    lab = await start_lab(parse_fabric(text).topology, datapath="kernel")
    with pytest.raises(InputError, match="takes an MTU of up to 16000"):
        await lab.inject(Delay("b", delay=0.01))
    assert not lab.faults
    await lab.inject(Delay("a", delay=0.01))
    line = Daemon.hidden(lab.record, "delay-line")
    line.send_signal(signal.SIGKILL)
    await until(lambda: not line.pid, "the line to die")
    await lab.inject(Delay("a", delay=0.01))
    assert await one_way(lab["a"], lab["b"]) >= 0.02
