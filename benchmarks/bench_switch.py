"""The switch daemon.

The first two rows time the installing of one ToR's table, routes included, from its Python form
until it is in use. The ToR has 16 uplinks, with [offset rows](glossary.md#offset-row) and
[hop rows](glossary.md#hop-row). In the damaged fabric, each of 64 other racks lacks one uplink, so
that few routes can share a group. The baseline creates the same groups as kernel nexthop groups,
without any route, by one acknowledged rtnetlink request each, packed with Python's `struct`.

The Scapy pipeline is the switch's slower, Python datapath. Here it forwards full-sized TCP frames
in memory, IPv4 and IPv6 in turn. The baseline has Scapy dissect each frame whole, change the same
fields and rebuild it, and spends nothing on looking up a route. The pipeline needs Scapy only for
the first packet of a flow, and serves the rest from a cache. So it is compared with that baseline
on new flows alone, and the cache has a row of its own.

For the last two rows, one daemon serves a lab of two ToRs and either 98 leaves or 2. It is killed,
and timed from its new start until it has taken over every switch and serves. Its resident memory is
read once it has its tables.
"""

import asyncio
import logging
import os
import random
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, closing
from functools import partial
from itertools import count
from pathlib import Path

from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from benchmarks.harness import Figure, alternate, seconds
from pecmp.compiler import compile_fabric
from pecmp.formats import parse_fabric
from pecmp.table import Group, NodeTable
from pecmp_lab import running_lab
from pecmp_lab.setup.routes import route_socket
from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.datapath import Counters
from pecmp_switchemu.frames import Frame
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference.pipeline import Bank, Configuration, Pipeline
from pecmp_switchemu.reference.scapy_codec import ScapyCodec
from pecmp_switchemu.switch import open_switch

ROUNDS = 21
FRAMES = 400
FABRIC = "clos: {racks_per_pod: 65, hosts_per_rack: 1, leaves_per_pod: 16}\npolicy: {hop: true}"


def tor_table(damaged: bool) -> NodeTable:
    topology = parse_fabric(FABRIC).topology
    tor, *others = (topology.ports[host.name][0].peer for host in topology.hosts)
    if damaged:
        chance = random.Random(1)
        uplinks = (
            [port.link for port in topology.ports[name] if topology.nodes[port.peer].tier]
            for name in others
        )
        topology = topology.with_links_drained(tuple(map(chance.choice, uplinks)))
    return compile_fabric(topology).table(tor)


class Nexthops:
    """The kernel's nexthop objects, in the namespace where this is made."""

    NEW, DELETE, CREATE = 104, 105, 0x400
    ID, GROUP, OIF = 1, 2, 5
    FIRST_GROUP = 1000

    def __init__(self, ifindexes: Sequence[int]) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
        for port, ifindex in enumerate(ifindexes):
            device = struct.pack("=HHI", 8, self.OIF, ifindex)
            self._request(self.NEW, self.CREATE, 1 + port, device, socket.AF_INET)

    def close(self) -> None:
        self._socket.close()

    def install(self, groups: Sequence[Group]) -> None:
        for number, group in enumerate(groups, self.FIRST_GROUP):
            weights = Counter(group).items()
            members = b"".join([struct.pack("=IB3x", 1 + port, n - 1) for port, n in weights])
            attribute = struct.pack("=HH", 4 + len(members), self.GROUP) + members
            self._request(self.NEW, self.CREATE, number, attribute)

    def remove(self, groups: Sequence[Group]) -> None:
        for number in range(len(groups)):
            self._request(self.DELETE, 0, self.FIRST_GROUP + number)

    def _request(
        self, kind: int, flags: int, number: int, more: bytes = b"", family: int = 0
    ) -> None:
        body = struct.pack("=B7xHHI", family, 8, self.ID, number) + more
        self._socket.send(struct.pack("=IHH8x", 16 + len(body), kind, flags | 5) + body)
        assert self._socket.recv(4096)[16:20] == bytes(4)


async def install(table: NodeTable, what: str) -> Figure:
    rows = (row for route in table.routes for row in route.matrix.rows)
    groups = list(dict.fromkeys(row for row in rows if len(row) > 1))
    ours, kernel = [], []
    async with AsyncExitStack() as stack:
        namespace = stack.enter_context(netns.temporary())
        switch = await stack.enter_async_context(open_switch(table.node, namespace))
        async with route_socket(namespace) as netlink:
            await netlink.link("set", index=1, state="up")
        with netns.entered(namespace):
            nexthops = stack.enter_context(closing(Nexthops([1] * len(table.ports))))
        for version in range(1, ROUNDS + 3):
            bank, start = version % 2, time.perf_counter()
            await switch.stage(bank, BankLabel(version, 0), table)
            await switch.commit(bank)
            ours.append(1e3 * (time.perf_counter() - start))
            await switch.free(1 - bank)
            kernel.append(1e3 * seconds(partial(nexthops.install, groups)))
            nexthops.remove(groups)
    prefixes = sum(len(route.prefixes) for route in table.routes)
    what = f"install {what}: {len(groups)} groups, {prefixes} prefixes"
    # The first round of each bank finds the ports and grows the map.
    return Figure(what, "kernel nexthop groups", "ms", ours[2:], kernel[2:], at_most=1.0)


def tcp_frames(table: NodeTable, ports: Iterator[int]) -> list[Frame]:
    prefixes = next(route for route in table.routes if len(route.matrix.rows[0]) > 1).prefixes
    v4, v6 = (str(next(p for p in prefixes if p.version == v)[0]) for v in (4, 6))
    link = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    segment = TCP(options=[("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]) / bytes(1400)
    frames = []
    for header in (IP(src="10.9.9.9", dst=v4, flags="DF"), IPv6(src="fd09::9", dst=v6)):
        data, at = bytes(link / header / segment), 14 + len(header)
        for _ in range(FRAMES // 2):
            frames.append(Frame(data[:at] + next(ports).to_bytes(2) + data[at + 2 :]))
    return frames


def dissect_and_rebuild(frame: Frame) -> bytes:
    packet = Ether(frame.data)
    packet.src, packet.dst = "02:00:00:00:00:03", "02:00:00:00:00:04"
    if IP in packet:
        packet[IP].ttl -= 1
        del packet[IP].chksum
    else:
        packet[IPv6].hlim -= 1
    return bytes(packet)


def scapy_pipeline(table: NodeTable) -> list[Figure]:
    ports = {spec.name: Port(spec, 1, True, spec.mtu, bytes(6)) for spec in table.ports}
    config = Configuration((Bank(BankLabel(1, 0), table), None), 0, ports)
    counters, new_ports = Counters(), count(1024)
    pipeline = Pipeline(ScapyCodec(), counters)

    def forward(frame: Frame) -> object:
        return list(pipeline.process(config, frame, 0))

    def rate(work: Callable[[Frame], object], ports: Iterator[int]) -> float:
        frames = tcp_frames(table, ports)
        return FRAMES / seconds(lambda: [work(frame) for frame in frames]) / 1e3

    sides = {
        "eight flows": lambda: rate(forward, (number % 4 for number in count())),
        "each packet a new flow": lambda: rate(forward, new_ports),
        "rebuild": lambda: rate(dissect_and_rebuild, new_ports),
    }
    samples = alternate(sides, rounds=7)
    assert counters.packets.total() == 2 * 7 * FRAMES
    cached, new, rebuild = samples.values()
    return [
        Figure("Scapy pipeline, eight flows from its cache", "new flows", "kpps", cached, new),
        Figure(
            "Scapy pipeline, each packet a new flow",
            "dissect and rebuild",
            "kpps",
            new,
            rebuild,
            at_least=3,
        ),
    ]


async def restarts(leaves: int) -> tuple[list[float], list[float]]:
    """Seconds and megabytes."""
    fabric = f"clos: {{racks_per_pod: 2, hosts_per_rack: 1, leaves_per_pod: {leaves}}}"
    topology, times, sizes = parse_fabric(fabric).topology, [], []
    async with running_lab(topology, agent=False) as lab, lab.operator() as operator:
        daemon = lab.daemons["switchemu"]
        for _ in range(3):
            await daemon.kill()
            start = time.perf_counter()
            await daemon.start()
            times.append(time.perf_counter() - start)
            await operator.wait_converged([switch.name for switch in topology.switches])
            pages = Path(f"/proc/{daemon.pid}/statm").read_text().split()[1]
            sizes.append(int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6)
    return times, sizes


def run() -> list[Figure]:
    logging.getLogger("pecmp_switchemu").setLevel(logging.ERROR)  # `install` has no interfaces
    whole = tor_table(damaged=False)
    many, few = (asyncio.run(restarts(leaves)) for leaves in (98, 2))
    return [
        asyncio.run(install(whole, "a whole fabric's")),
        asyncio.run(install(tor_table(damaged=True), "a damaged fabric's")),
        *scapy_pipeline(whole),
        Figure("start of a daemon with 100 switches", "with 4", "s", many[0], few[0]),
        Figure("its memory", "with 4", "MB", many[1], few[1]),
    ]
