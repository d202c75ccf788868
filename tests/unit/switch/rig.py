"""Both datapaths on a bench: frames go in and come out, and nothing touches a wire."""

import os
import weakref
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from pecmp.hashing import HashSpec
from pecmp.selectors import SelectorField, Selectors
from pecmp.table import Matrix, NodeTable, TablePort, TableRoute
from pecmp_runtime import bpf, netns
from pecmp_runtime.device import BankLabel
from pecmp_runtime.netlink import Netlink
from pecmp_switchemu.bpf.datapath import BpfDatapath
from pecmp_switchemu.frames import Frame, Offload, frame_of
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference.datapath import ScapyDatapath

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

NEXT_FILTER, TC_ACT_OK, TC_ACT_SHOT, TC_ACT_REDIRECT = -1, 0, 2, 7
LOOPBACK = 1

SWITCH = {4: "10.255.0.1", 6: "fd00:ff::1"}
SENDER = {4: "10.0.0.1", 6: "fd00::1"}  # behind "down"
FAR = {4: "10.1.0.9", 6: "fd00:1::9"}  # behind the four uplinks
NEAR = {4: "10.1.2.9", 6: "fd00:1:2::9"}  # a longer prefix inside those, behind "up3"
EXACT = {4: "10.1.2.3", 6: "fd00:1:2::3"}  # and a host route inside that, behind "up1"
NARROW = {4: "10.2.0.1", 6: "fd00:2::1"}  # behind "narrow"
NOWHERE = {4: "10.9.0.1", 6: "fd00:9::1"}
NARROW_MTU = 1280

PORTS = tuple(
    TablePort(name, f"peer-{name}", ip_address(f"10.254.0.{n}"), ip_address(f"fd00:fe::{n}"), mtu)
    for n, (name, mtu) in enumerate(
        [*((f"up{n}", 1500) for n in range(4)), ("down", 1500), ("narrow", NARROW_MTU)], 1
    )
)
# Selectors 1 and 2 are offsets and 3 is a hop. Selector 4 has no row, and DSCP 46 no selector.
DSCP = Selectors(SelectorField.DSCP, ((0, 1, 2, 3, 4), (0, 60, 61, 62, 63)), ((1,), (2,), (0,)))
LABELS = replace(
    DSCP, field=SelectorField.FLOW_LABEL, codes=((0, 1, 2, 9, 4), (0, 0xFFFFF, 700, 5, 3))
)
UPLINKS = Matrix(((0, 1, 2, 2, 3), (2, 2, 3, 0, 1), (3, 0, 1, 2, 2), (1,)), (0, 1, 2, 3))


def route(matrix, *prefixes):
    matrix = matrix if isinstance(matrix, Matrix) else Matrix(((matrix,),))
    return TableRoute(tuple(map(ip_network, prefixes)), matrix)


TABLE = NodeTable(
    "s1",
    ip_address(SWITCH[4]),
    ip_address(SWITCH[6]),
    HashSpec(seed=7),
    DSCP,
    PORTS,
    (
        route(3, "10.1.2.0/24", "fd00:1:2::/48"),
        route(UPLINKS, "10.1.0.0/16", "fd00:1::/32"),
        route(1, *EXACT.values()),
        route(4, "10.0.0.0/24", "fd00::/64"),
        route(5, "10.2.0.0/16", "fd00:2::/32"),
    ),
)


def peer_mac(name):
    return b"\x02" + name.encode()[-5:].ljust(5, b"\0")


def frame(packet, segment_size=0):
    return frame_of(bytes(packet))._replace(offload=Offload(segment_size=segment_size))


class Bench:
    """Counts are those since `install`."""

    _now = 0

    def install(self, table=TABLE, *, down=(), queue=None, version=1):
        self.set_ports(table, down=down, queue=queue)
        self.datapath.clear(0)
        self.datapath.clear(1)
        self.stage(0, version, table)
        self.datapath.activate(0)
        self._before = self.datapath.counters()

    def set_ports(self, table, *, down=(), queue=None):
        ports = (
            Port(spec, LOOPBACK, spec.name not in down, spec.mtu, peer_mac(spec.name), queue)
            for spec in table.ports
        )
        self.datapath.set_ports({port.spec.name: port for port in ports})

    def stage(self, bank, version, table):
        self.datapath.write(bank, BankLabel(version, 99), table)

    def counted(self, *names):
        now = self.datapath.counters()
        changes = [getattr(now, name) - getattr(self._before, name) for name in names]
        return changes if len(names) > 1 else changes[0]

    def later(self):
        """A clock that leaps, which keeps the limit on ICMP errors out of the way."""
        self._now += 10**9
        return self._now

    def _in_software(self, path, frame):
        return [(port, out.data) for port, out in path.process(frame, self.later())]


class ScapyBench(Bench):
    def __init__(self, namespace):
        self.datapath = ScapyDatapath("s1", namespace)

    def send(self, frame: Frame):
        """The frames that leave, each with its port."""
        return self._in_software(self.datapath, frame)


class BpfBench(Bench):
    def __init__(self, namespace):
        with netns.entered(namespace):
            self._netlink = Netlink()
        weakref.finalize(self, self._netlink.close)
        self.datapath = BpfDatapath("s1", namespace, self._netlink)

    def send(self, frame: Frame):
        punts = self.datapath.counters().punts
        context = bpf.SkbContext(gso_size=frame.offload.segment_size)
        result = self.datapath.program.test_run(frame.data, context)
        self.punted = self.datapath.counters().punts > punts
        if result.verdict == TC_ACT_REDIRECT:
            ports = self.datapath.slow_path.config.ports.items()
            return [(name, result.frame) for name, p in ports if p.peer_mac == result.frame[:6]]
        assert result.frame == frame.data
        assert result.verdict in ((TC_ACT_OK,) if self.punted else (NEXT_FILTER, TC_ACT_SHOT))
        self.passed_to_kernel = result.verdict == NEXT_FILTER
        return self._in_software(self.datapath.slow_path, frame) if self.punted else []
