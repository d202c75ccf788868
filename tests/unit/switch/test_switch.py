"""A whole switch between real interfaces, with no controller."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from ipaddress import ip_network

import pytest
from prometheus_client import CollectorRegistry
from pyroute2 import AsyncIPRoute
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from pecmp.errors import PecmpError
from pecmp.table import Matrix, SourceTable, TableRoute
from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_switchemu.bpf import datapath as bpf_datapath
from pecmp_switchemu.frames import forwarding_version
from pecmp_switchemu.metrics import SwitchCollector
from pecmp_switchemu.switch import open_switch
from tests.unit.switch.rig import FAR, NOWHERE, PORTS, SENDER, SWITCH, TABLE, needs_root, route

pytestmark = needs_root
either_datapath = pytest.mark.parametrize("datapath", ["bpf", "scapy"])

ONE, TWO, THREE = (BankLabel(version, version << 40) for version in (1, 2, 3))
INGRESS_MAC = "02:00:00:00:00:aa"
HOP_TO_UP1 = 3


class Network:
    """A switch's namespace, and one namespace that holds the far ends of all its ports."""

    def __init__(self, inside, outside):
        self.inside, self.outside = inside, outside
        with netns.entered(outside):
            self.tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
        self.tap.setblocking(False)
        self._next_index = 10

    async def configure(self, namespace, work):
        async def run():
            async with AsyncIPRoute() as ip:
                return await work(ip)

        def in_a_thread():
            with netns.entered(namespace):
                return asyncio.run(run())

        return await asyncio.to_thread(in_a_thread)

    async def set(self, namespace, name, **settings):
        await self.configure(namespace, lambda ip: ip.link("set", ifname=name, **settings))

    async def plug(self, *ports):
        # The kernel reports a lost carrier at once only if the two ends differ in index.
        indexes = range(self._next_index, self._next_index + len(ports))
        self._next_index += len(ports)

        async def inside(ip):
            await ip.addr("replace", index=1, address=SWITCH[4], prefixlen=32)
            await ip.link("set", index=1, state="up")
            with open(self.outside) as outside:
                for index, port in zip(indexes, ports, strict=True):
                    peer = {"ifname": port.name, "net_ns_fd": outside.fileno()}
                    own = {"index": 1000 + index, "address": INGRESS_MAC, "state": "up"}
                    await ip.link("add", ifname=port.name, kind="veth", peer=peer, **own)

        async def outside(ip):
            for port in ports:
                index = socket.if_nametoindex(port.name)
                await ip.addr("add", index=index, address=str(port.peer_ipv4), prefixlen=32)
                await ip.link("set", index=index, state="up")

        await self.configure(self.inside, inside)
        await self.configure(self.outside, outside)

    def inject(self, dst=FAR[4], dscp=0, ecn=0, size=0, link=None, **fields):
        packet = IP(src=SENDER[4], dst=dst, tos=dscp << 2 | ecn, **fields) / UDP() / bytes(size)
        link = link or Ether(src=INGRESS_MAC, dst=INGRESS_MAC)
        self.tap.sendto(bytes(link / packet), ("down", 0))

    async def receive(self):
        """The next frame that is addressed to the far end of a port, and that port."""
        async with asyncio.timeout(30):
            while True:
                data, (port, _, kind, *_) = await asyncio.get_running_loop().sock_recvfrom(
                    self.tap, 9999
                )
                if kind == socket.PACKET_HOST:
                    return port, data

    async def forwarded(self, **fields):
        self.inject(**fields)
        port, data = await self.receive()
        return port, forwarding_version(data)

    @asynccontextmanager
    async def running(self, datapath, table=TABLE, **options):
        async with open_switch("s1", self.inside, datapath, **options) as switch:
            await switch.stage(0, ONE, table)
            await switch.commit(0)
            await until(lambda: all(p.live for p in switch.ports.values() if p.ifindex))
            yield switch


@pytest.fixture
async def network():
    with ExitStack() as stack:
        network = Network(*(stack.enter_context(netns.temporary()) for _ in range(2)))
        stack.enter_context(network.tap)
        for namespace in (network.inside, network.outside):
            with netns.entered(namespace):  # a new namespace may inherit the machine's settings
                for scope in ("all", "default"):
                    for name in ("rp_filter", "forwarding"):
                        with open(f"/proc/sys/net/ipv4/conf/{scope}/{name}", "w") as setting:
                            setting.write("0")
        await network.plug(*PORTS[:5])
        yield network


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


def metric(switch, name, **labels):
    registry = CollectorRegistry()
    registry.register(SwitchCollector([switch], "any"))
    return registry.get_sample_value(f"pecmp_switch_{name}", {"node": "s1", **labels})


def all_to(port, extra=()):
    return replace(TABLE, routes=(route(port, "10.1.0.0/16"), route(4, "10.0.0.0/24"), *extra))


@either_datapath
async def test_banks(network, datapath):
    async with network.running(datapath, all_to(0)) as switch:
        await switch.stage(1, TWO, all_to(2))
        assert switch.state() == DeviceState((ONE, TWO), 0)
        old, new = ("up0", 1), ("up2", 2)
        assert [await network.forwarded(dscp=dscp) for dscp in (0, 1, 60)] == [old, old, new]
        await switch.commit(1)
        assert [await network.forwarded(dscp=dscp) for dscp in (0, 1, 60)] == [new, old, new]
        await switch.free(0)
        assert [await network.forwarded(dscp=dscp) for dscp in (0, 1, 60)] == [new, new, new]

        with pytest.raises(PecmpError, match="bank 1 of s1 is active; stage the other"):
            await switch.stage(1, THREE, TABLE)
        with pytest.raises(PecmpError, match="bank 1 of s1 is active; commit the other"):
            await switch.free(1)
        with pytest.raises(PecmpError, match="bank 0 of s1 is empty"):
            await switch.commit(0)
        assert switch.state() == DeviceState((None, TWO), 1)


@either_datapath
async def test_a_port_without_carrier_is_avoided_and_reported(network, datapath):
    async with network.running(datapath) as switch:
        reports, absent = [], []
        switch.report_carrier_to(reports.append)
        switch.report_absent_to(absent.append)
        assert reports == absent == [["narrow"]]  # it has no interface
        await network.set(network.outside, "up1", state="down")
        await until(lambda: reports[-1] == ["up1", "narrow"])
        assert absent[-1] == ["narrow"]
        assert metric(switch, "port_up", port="up1", peer="peer-up1") == 0
        assert (await network.forwarded(dscp=HOP_TO_UP1))[0] != "up1"
        await network.set(network.outside, "up1", state="up", address="02:00:00:00:00:bb")
        await until(lambda: switch.ports["up1"].live and switch.ports["up1"].peer_mac[5] == 0xBB)
        assert (await network.forwarded(dscp=HOP_TO_UP1))[0] == "up1"


@either_datapath
async def test_an_interface_may_come_late(network, datapath):
    async with network.running(datapath, all_to(5)) as switch:
        network.inject()
        await until(lambda: metric(switch, "drops_total", reason="no_live_port") == 1)
        await network.plug(PORTS[5])
        await until(lambda: switch.ports["narrow"].live)
        assert await network.forwarded() == ("narrow", 1)


@either_datapath
async def test_errors_and_fragments_reach_the_wire(network, datapath):
    async with network.running(datapath, all_to(0)) as switch:
        network.inject(NOWHERE[4])
        port, data = await network.receive()
        assert (port, Ether(data)[IP].src, Ether(data).sprintf("%ICMP.type%")) == (
            *("down", SWITCH[4], "dest-unreach"),
        )
        await network.set(network.inside, "up0", mtu=600)  # less than the table says
        await until(lambda: switch.ports["up0"].mtu == 600)
        network.inject(size=1000)
        assert [len((await network.receive())[1]) for _ in range(2)] == [610, 466]


@either_datapath
async def test_frames_for_others_are_not_forwarded(network, datapath):
    async with network.running(datapath) as switch:
        network.inject(link=Ether(src=INGRESS_MAC, dst="02:00:00:00:00:cc"))
        network.inject(link=Ether(src=INGRESS_MAC, dst=INGRESS_MAC) / Dot1Q(vlan=5))
        await until(lambda: metric(switch, "drops_total", reason="not_for_us") == 2)
        assert metric(switch, "row_packets_total", row="0") == 0


@either_datapath
async def test_a_frame_cut_short_anywhere_is_counted_and_harms_nothing(network, datapath):
    link = Ether(src=INGRESS_MAC, dst=INGRESS_MAC)
    headers = IP(src=SENDER[4], dst=FAR[4]), IPv6(src=SENDER[6], dst=FAR[6])
    whole = [bytes(link / header / UDP()) for header in headers]
    cut = [data[:length] for data in whole for length in range(15, len(data))]
    async with network.running(datapath, all_to(0)) as switch:
        for data in cut:
            network.tap.sendto(data, ("down", 0))
        await until(lambda: metric(switch, "drops_total", reason="malformed") == len(cut))
        assert await network.forwarded() == ("up0", 1)


@either_datapath
async def test_marks_and_depth_follow_the_real_shaper(network, datapath):
    async def shape(ip):  # 1,000 bytes a second: nothing drains while the test runs
        await ip.tc("add", "tbf", socket.if_nametoindex("up0"), rate=1000, burst=1600, limit=20000)

    async def backlog(ip):
        qdiscs = [q async for q in await ip.get_qdiscs(socket.if_nametoindex("up0"))]
        return max(qdisc.get("TCA_STATS")["backlog"] for qdisc in qdiscs)

    async with network.running(datapath, all_to(0)) as switch:
        await network.configure(network.inside, shape)
        await until(lambda: switch.ports["up0"].queue)
        for _ in range(30):
            network.inject(ecn=2, size=958)
        port = {"port": "up0", "peer": "peer-up0"}
        await until(lambda: metric(switch, "port_packets_total", **port) == 30)
        before = metric(switch, "port_queue_bytes", **port)
        real = await network.configure(network.inside, backlog)
        after = metric(switch, "port_queue_bytes", **port)
        assert after - 2000 <= real <= before + 2000
        assert 15000 < before <= 20000
        # The burst and the threshold of four full frames let eight through unmarked.
        assert 15 <= metric(switch, "port_ecn_marks_total", **port) <= 22


async def test_forwarding_outlives_the_daemon_and_the_next_adopts_it(network):
    async with network.running("bpf") as switch:
        await switch.stage(1, TWO, all_to(2))
    assert await network.forwarded(dscp=HOP_TO_UP1) == ("up1", 1)

    async with open_switch("s1", network.inside) as switch:
        assert switch.state() == DeviceState((ONE, TWO), 0)
        assert await network.forwarded(dscp=60) == ("up2", 2)
        assert metric(switch, "row_packets_total", row="3") == 1
        await network.set(network.outside, "up1", state="down")  # it needs no table to see this
        await until(lambda: not switch.ports["up1"].live)
        assert (await network.forwarded(dscp=HOP_TO_UP1))[0] != "up1"
        await switch.stage(0, ONE, TABLE)
        network.inject(ttl=1)
        assert (await network.receive())[0] == "down"


async def test_routes_by_source_are_adopted_only_by_a_release_that_knows_them(network, monkeypatch):
    everyone = tuple(prefix for route in TABLE.routes for prefix in route.prefixes)
    table = replace(TABLE, by_source=(SourceTable(everyone, all_to(2).routes),))
    async with network.running("bpf") as switch:
        await switch.stage(1, TWO, table)
    async with open_switch("s1", network.inside):
        assert await network.forwarded(dscp=60) == ("up2", 2)
    monkeypatch.setattr(bpf_datapath, "LAYOUT_BY_SOURCE", bpf_datapath.LAYOUT)
    async with open_switch("s1", network.inside) as switch:
        assert switch.state() == DeviceState()


async def test_another_layout_is_not_adopted(network, monkeypatch):
    async with network.running("bpf"):
        monkeypatch.setattr(bpf_datapath, "LAYOUT", 999)
    async with open_switch("s1", network.inside) as switch:
        assert switch.state() == DeviceState()


async def test_the_scapy_datapath_displaces_a_program_left_behind(network):
    async with network.running("bpf", all_to(0)):
        pass
    async with network.running("scapy", all_to(2)):
        assert await network.forwarded() == ("up2", 1)


async def test_tables_outgrow_their_map(network):
    def with_routes(count):
        prefixes = tuple(ip_network((0x0B000000 + 512 * n, 24)) for n in range(count))
        return all_to(0, [TableRoute(prefixes, Matrix(((3,),)))])

    async with network.running("bpf", all_to(1)) as switch:
        for version, count in enumerate((1000, 3000, 10, 10000), 2):
            bank, before = 1 - version % 2, await network.forwarded()
            await switch.stage(bank, BankLabel(version, 0), with_routes(count))
            assert await network.forwarded() == before
            await switch.commit(bank)
            await switch.free(1 - bank)
            last = ip_network((0x0B000000 + 512 * (count - 1), 24))[255]
            assert await network.forwarded(dst=str(last)) == ("up3", version)
            assert metric(switch, "table_prefixes", bank=str(bank)) == count + 2


async def test_a_table_beyond_the_limits_is_refused_and_changes_nothing(network, monkeypatch):
    many = replace(TABLE, ports=(*PORTS, *(replace(PORTS[0], name=f"p{n}") for n in range(251))))
    async with network.running("bpf", all_to(0)) as switch:
        with pytest.raises(PecmpError, match="needs 257 ports, and the BPF datapath has 256"):
            await switch.stage(1, TWO, many)
        monkeypatch.setattr(bpf_datapath, "MAX_BANK_BYTES", 64)
        with pytest.raises(PecmpError, match="a bank holds"):
            await switch.stage(1, TWO, replace(many, ports=many.ports[:9]))
        assert (switch.state(), len(switch.ports)) == (DeviceState((ONE, None), 0), len(PORTS))
        assert await network.forwarded() == ("up0", 1)


@pytest.mark.parametrize("squatted", [False, True])
async def test_a_namespace_has_one_switch(network, squatted):
    with netns.entered(network.inside):
        squatter = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    os.fchown(squatter.fileno(), 65534, 65534)
    squatter.bind("\0pecmp-switchemu" if squatted else "\0other")
    async with open_switch("s1", network.inside):
        squatter.close()
        with pytest.raises(PecmpError, match="a switch already runs in the network namespace"):
            async with open_switch("s2", network.inside):
                pass


def test_the_bpf_daemon_imports_nothing_heavy():
    script = "import sys, pecmp_switchemu.daemon; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pecmp_switchemu.bpf.slow_path" in modules
    assert not {"scapy", "pyroute2", "numpy", "pydantic"} & set(modules)
