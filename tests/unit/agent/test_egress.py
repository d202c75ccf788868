"""The tc program on single frames, against `forward`, and the Device's rules."""

import os
import random
import socket
from contextlib import asynccontextmanager
from dataclasses import replace
from ipaddress import ip_network

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError, PecmpError
from pecmp.formats import parse_fabric
from pecmp.forwarding import forward
from pecmp.paths import flow
from pecmp.table import Matrix
from pecmp_agent.bpf import encoding, structs
from pecmp_agent.host import open_host
from pecmp_agent.routing import SENDERS
from pecmp_agent.settings import Match, Mode, Settings, Steering
from pecmp_lab.processes import cgroups
from pecmp_lab.setup.routes import route_socket
from pecmp_runtime import bpf, netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.netlink import Interface
from tests.integration.connections import egress_program
from tests.support import FABRICS

PASSED_ON, REDIRECTED = -1, 7
FIRST, SECOND = BankLabel(1, 11), BankLabel(2, 22)


def plan_of(name, extra=""):
    return compile_fabric(parse_fabric((FABRICS / f"{name}.yaml").read_text() + extra).topology)


@pytest.fixture
def place(lab_support):
    cgroup = cgroups.own_cgroup() / f"pecmp-test-{os.getpid()}"
    cgroup.mkdir()
    with netns.temporary() as namespace:
        yield namespace, cgroup
    cgroup.rmdir()


@asynccontextmanager
async def agent_of(place, plan, **settings):
    table = plan.table("h1")
    async with route_socket(place[0]) as netlink:
        for port in table.ports:
            await netlink.link("add", ifname=port.name, kind="veth", peer=f"x{port.name}"[:15])
    async with open_host("h1", *place, Settings(**settings)) as host:
        await host.stage(0, FIRST, table)
        await host.commit(0)
        yield host


def frame_of(packet, ecn=0):
    tos = packet.dscp << 2 | ecn
    ends = {"src": str(packet.src), "dst": str(packet.dst)}
    ip = (
        IP(**ends, tos=tos)
        if packet.src.version == 4
        else IPv6(**ends, tc=tos, fl=packet.flow_label)
    )
    ethernet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    return bytes(ethernet / ip / UDP(sport=packet.src_port, dport=packet.dst_port))


def run(place, port, frame):
    with netns.entered(place[0]):
        ifindex = socket.if_nametoindex(port)
        forwarded = bpf.SkbContext(ifindex=ifindex, ingress_ifindex=1)  # so it has no cgroup
        return egress_program(None, port).test_run(frame, forwarded)


def datagram(plan, ipv6=False, port=1000):
    return flow(plan.topology, "h1", "h2", port, 2000, protocol=17, ipv6=ipv6)


@pytest.mark.parametrize("function", ["mix", "crc32", "pearson"])
@pytest.mark.parametrize("lost", [None, "carrier", "route"])
async def test_the_nic_is_the_one_that_forward_names(place, function, lost):
    plan = plan_of("dual-homed", f"policy: {{hop: true}}\nhash: {{function: {function}}}\n")
    ports, draw = [port.name for port in plan.table("h1").ports], random.Random(function)
    down = [draw.choice(ports)] if lost else []
    async with agent_of(place, plan) as host:
        indexes = dict(zip(ports, host.datapath.ifindexes(0), strict=True))
        up = {port: lost != "carrier" or port not in down for port in ports}
        host.datapath.note_carrier({p: Interface(indexes[p], up[p], 1500) for p in ports})
        hops = {indexes[port]: None for port in ports if lost != "route" or port not in down}
        everywhere = ip_network("0.0.0.0/0"), ip_network("::/0")
        host.datapath.note_routes(0, dict.fromkeys(everywhere, [hops] * len(SENDERS)))
        for _ in range(40):
            packet = datagram(plan, draw.random() < 0.5, draw.randrange(1, 65536))
            selector = draw.randrange(plan.selectors.count)
            pin_all(host, plan, packet.dst, selector)
            wanted = forward(plan, "h1", plan.selectors.mark(packet, selector), down).port.name
            for port in (port for port in ports if indexes[port] in hops):
                verdict = run(place, port, frame_of(packet)).verdict
                assert verdict == (PASSED_ON if port == wanted else REDIRECTED)


def pin_all(host, plan, destination, selector):
    rule, hop = (
        Steering(Mode.PIN, "h2", match=Match()),
        (selector, plan.selectors.codes[0][selector]),
    )
    host.datapath.replace("steering", 0, encoding.encode_steering(0, 0, rule, [destination], [hop]))
    live = structs.read(host.datapath.maps["live"], 0, structs.Live)
    live.has_rules = True
    host.datapath.maps["live"].update(structs.index(0), bytes(live))


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("override", [False, True])
async def test_ordinary_traffic_keeps_every_traffic_class(place, ipv6, override):
    """Except for a DSCP that would pass for a selector, now or after the next update."""
    plan = plan_of("leaf-spine")
    async with agent_of(place, plan, override_dscp=override):
        for tos in range(256):
            packet = replace(datagram(plan, ipv6), dscp=tos >> 2)
            clashes = plan.selectors.decode(packet)
            expected = frame_of(replace(packet, dscp=0) if clashes else packet, tos & 3)
            result = run(place, plan.table("h1").ports[0].name, frame_of(packet, tos & 3))
            assert (result.verdict, result.frame) == (PASSED_ON, expected)


async def test_a_random_flow_label_never_passes_for_a_selector(place):
    plan = plan_of("leaf-spine", "selector: {field: flow_label}\n")
    table, codes = plan.table("h1"), plan.selectors.codes
    async with agent_of(place, plan) as host:
        await host.stage(1, SECOND, table)
        for label, expected in (codes[0][1], 0), (codes[1][-1], 0), (0xABCDE, 0xABCDE):
            packet = replace(datagram(plan, ipv6=True), flow_label=label, dscp=46)
            sent = run(place, table.ports[0].name, frame_of(packet, ecn=1)).frame
            assert sent == frame_of(replace(packet, flow_label=expected), ecn=1)


async def test_damaged_frames_pass_unchanged(place):
    plan = plan_of("leaf-spine")
    async with agent_of(place, plan):
        for whole, header in (frame_of(datagram(plan)), 34), (frame_of(datagram(plan, True)), 54):
            for frame in (whole[:length] for length in range(header, len(whole))):
                result = run(place, plan.table("h1").ports[0].name, frame)
                assert (result.verdict, result.frame) == (PASSED_ON, frame)


async def test_banks_follow_the_devices_rules_and_outlive_the_daemon(place):
    plan = plan_of("leaf-spine")
    table = plan.table("h1")
    async with agent_of(place, plan) as host:
        with pytest.raises(PecmpError, match="bank 0 of h1 is active; stage"):
            await host.stage(0, SECOND, table)
        with pytest.raises(PecmpError, match="bank 1 of h1 is empty"):
            await host.commit(1)
        with pytest.raises(PecmpError, match="bank 0 of h1 is active; commit"):
            await host.free(0)
        routes = len(list(host.datapath.maps["routes"].keys()))
        await host.stage(1, SECOND, table)
        await host.commit(1)
    async with open_host("h1", *place, Settings()) as host:
        assert host.state() == DeviceState((FIRST, SECOND), 1)
        await host.free(0)
        assert host.state() == DeviceState((None, SECOND), 1)
        assert len(list(host.datapath.maps["routes"].keys())) == routes


async def test_maps_of_another_layout_are_replaced(place, monkeypatch):
    async with agent_of(place, plan_of("leaf-spine")):
        monkeypatch.setattr(structs, "LAYOUT", structs.LAYOUT + 1)
    async with open_host("h1", *place, Settings()) as host:
        assert host.state() == DeviceState()
    assert len(bpf.cgroup.attached(place[1], bpf.cgroup.Hook.SOCK_OPS)) == 1


async def test_a_table_that_does_not_fit_is_refused_whole(place):
    plan = plan_of("dual-homed")
    table = plan.table("h1")
    route = replace(table.routes[0], matrix=Matrix(((0, 1) * 200,)))
    async with agent_of(place, plan) as host:
        with pytest.raises(PecmpError, match="400 slots, and an agent holds 254; use smaller"):
            await host.stage(1, SECOND, replace(table, routes=(route,)))
        assert host.state() == DeviceState((FIRST, None), 0)


async def test_a_folder_that_is_no_cgroup_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not a cgroup"):
        async with open_host("h1", None, tmp_path, Settings()):
            pass
