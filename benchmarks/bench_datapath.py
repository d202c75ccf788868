"""Forwarding speed of an emulated switch.

Traffic crosses three switches of `leaf-spine.yaml`. The same network namespaces are forwarded in
turn by the kernel's multipath routing (hash policy 3, no qdisc) and by pecmp's BPF
[datapath](glossary.md#datapath), with its counters on.

TCP is one iperf3 stream with both ends on one CPU. Small packets are 18-byte UDP datagrams from
`sendmmsg` to 10,000 addresses in random order, counted where they arrive. One route covers all
those addresses, except in the rows where every switch has 10,000 routes of each family.

From run to run the TCP ratio moves between 0.95 and 1.08, so it shows no difference. The ratio for
small packets has stayed between 1.07 and 1.2.
"""

import asyncio
import ctypes
import json
import random
import socket
import struct
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path

from pyroute2 import AsyncIPRoute

from benchmarks.harness import Figure, one_cpu
from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp.packet import Address, Prefix
from pecmp.plan import Plan
from pecmp.table import NodeTable, TableRoute
from pecmp_lab import running_lab
from pecmp_lab.lab import Lab
from pecmp_lab.processes.node import FAMILIES
from pecmp_lab.setup.routes import route_socket
from pecmp_runtime.bpf import tc
from pecmp_runtime.device import BankLabel
from pecmp_runtime.netns import entered
from pecmp_switchemu.bpf.datapath import BpfDatapath
from pecmp_switchemu.switch import Switch, open_switch

FABRIC = Path(__file__).parent.parent / "examples/fabrics/leaf-spine.yaml"
ROUNDS = 15
ROUTES = 10_000
BANKS = {"few": 0, "many": 1}
BLOCKS = {4: ip_network("11.0.0.0/8"), 6: ip_network("fd11::/32")}  # all of it is h2
TCP_BYTES = "750M"
UDP_PASSES = 2
PORT = 5201


def scattered_prefixes(block: Prefix) -> list[Prefix]:
    """/24s or /48s."""
    length, first = block.prefixlen + 16, int(block.network_address)
    numbers = random.Random(block.version).sample(range(2**16), ROUTES)
    return [type(block)((first + (n << block.max_prefixlen - length), length)) for n in numbers]


PREFIXES = {version: scattered_prefixes(block) for version, block in BLOCKS.items()}


class Burst:
    """A datagram for each address, sent with as little as possible outside the kernel."""

    def __init__(self, sender: socket.socket, addresses: Sequence[Address]) -> None:
        self._sender, self._libc = sender, ctypes.CDLL(None)
        self._keep = [self._buffer(bytes(18))]
        self._keep.append(self._buffer(struct.pack("PN", ctypes.addressof(self._keep[0]), 18)))
        vector, messages = ctypes.addressof(self._keep[1]), []
        for address in addresses:
            body = address.packed.rjust(20, b"\0") if address.version == 6 else address.packed
            name = self._buffer(struct.pack("=H2s24s", sender.family, PORT.to_bytes(2), body))
            self._keep.append(name)
            fields = ctypes.addressof(name), len(name), vector, 1, 0, 0, 0
            messages.append(struct.pack("PIPNPNi4xI4x", *fields, 0))  # struct mmsghdr
        chunks = (messages[at : at + 1000] for at in range(0, len(messages), 1000))
        self._batches = [(self._buffer(b"".join(chunk)), len(chunk)) for chunk in chunks]

    @staticmethod
    def _buffer(data: bytes) -> ctypes.Array[ctypes.c_char]:
        return ctypes.create_string_buffer(data, len(data))

    def send(self) -> None:
        for batch, count in self._batches:
            assert self._libc.sendmmsg(self._sender.fileno(), batch, count, 0) == count


def with_blocks(plan: Plan, switch: str, many: bool) -> NodeTable:
    table, toward_h2 = plan.table(switch), plan.route(switch, "h2")
    assert toward_h2
    prefixes = (*PREFIXES[4], *PREFIXES[6]) if many else tuple(BLOCKS.values())
    return replace(table, routes=(*table.routes, TableRoute(prefixes, toward_h2.matrix)))


async def route_blocks_in_kernels(lab: Lab) -> None:
    """Each switch routes the blocks as it does h2, and h2 owns them."""
    for version, block in BLOCKS.items():
        target = {"dst": str(block), "family": FAMILIES[version]}
        async with route_socket(lab["h2"].netns) as netlink:
            await netlink.route("add", type="local", oif=1, table=255, scope="host", **target)
        for switch in lab.topology.switches:
            async with route_socket(lab[switch.name].netns) as netlink:
                hops = await next_hops(netlink, lab["h2"].address(version), version)
                await netlink.route("add", multipath=hops, **target)


async def next_hops(netlink: AsyncIPRoute, address: str, version: int) -> list[dict[str, object]]:
    routes = [route async for route in await netlink.route("dump", family=FAMILIES[version])]
    [route] = [
        route
        for route in routes
        if route.get("RTA_DST")
        and ip_network(address).subnet_of(ip_network((route.get("RTA_DST"), route["dst_len"])))
    ]
    return [
        {"oif": hop.get("oif"), "gateway": hop.get("RTA_GATEWAY"), "flags": 4}  # on link
        for hop in route.get("RTA_MULTIPATH") or [route]
    ]


async def install(lab: Lab, plan: Plan, name: str) -> Switch:
    """Closes the switch again, since its packet sockets would slow the kernel's forwarding."""
    async with open_switch(name, str(lab[name].netns)) as switch:
        for side, bank in BANKS.items():
            table = with_blocks(plan, name, many=side == "many")
            await switch.stage(bank, BankLabel(1 + bank, 0), table)
    return switch


async def hand_over(lab: Lab, switches: Sequence[Switch], side: str) -> None:
    """The kernel forwards wherever no program comes before it."""
    for switch in switches:
        namespace = lab[switch.node].netns
        if side == "kernel":
            async with route_socket(namespace) as netlink:
                for port in switch.ports.values():
                    await netlink.tc("del", "clsact", port.ifindex)
            continue
        assert isinstance(switch.datapath, BpfDatapath)
        switch.datapath.activate(BANKS[side])
        with entered(namespace):
            for port in switch.ports.values():
                tc.attach(switch.datapath.program, port.ifindex, tc.INGRESS)


def forwarded_by_bpf(switches: Sequence[Switch]) -> int:
    return sum(switch.datapath.counters().rows[0] for switch in switches)


async def tcp_gigabits(lab: Lab) -> float:
    server = PREFIXES[4][0][1]
    client = await lab["h1"].run("iperf3", "-c", server, "-n", TCP_BYTES, "-J")
    return float(json.loads(client.stdout)["end"]["sum_received"]["bits_per_second"]) / 1e9


def packets_received(lab: Lab) -> int:
    with entered(lab["h2"].netns):
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
    [line] = [line for line in lines if line.split(":")[0].strip() == lab["h2"].ports[0].name]
    return int(line.split(":")[1].split()[1])


def kilopackets(lab: Lab, burst: Burst) -> float:
    burst.send()  # fills the caches
    before, start = packets_received(lab), time.perf_counter()
    for _ in range(UDP_PASSES):
        burst.send()
    elapsed = time.perf_counter() - start
    return (packets_received(lab) - before) / elapsed / 1000


async def measure() -> dict[tuple[str, str], list[float]]:
    plan = compile_fabric(load_fabric(FABRIC).topology)
    samples: dict[tuple[str, str], list[float]] = defaultdict(list)
    async with running_lab(plan, datapath="kernel", agent=False) as lab:
        await route_blocks_in_kernels(lab)
        switches = [await install(lab, plan, node.name) for node in plan.topology.switches]
        lab["h2"].spawn("iperf3", "-s")
        await lab["h2"].wait_listening(PORT)
        sink = lab["h2"].socket(socket.AF_INET6, socket.SOCK_DGRAM)
        sink.bind(("::", PORT))
        bursts = {
            f"IPv{v}": Burst(
                lab["h1"].socket(family, socket.SOCK_DGRAM), [p[1] for p in PREFIXES[v]]
            )
            for v, family in FAMILIES.items()
        }
        for number in range(ROUNDS):
            for side in ("kernel", *sorted(BANKS, reverse=bool(number % 2))):
                await hand_over(lab, switches, side)
                before = forwarded_by_bpf(switches)
                for name, burst in bursts.items():
                    samples[name, side].append(kilopackets(lab, burst))
                samples["TCP", side].append(await tcp_gigabits(lab))
                assert (forwarded_by_bpf(switches) > before) == (side != "kernel")
    return samples


def run() -> list[Figure]:
    with one_cpu():
        samples = asyncio.run(measure())
    figures = []
    for kind in ("TCP", "IPv4", "IPv6"):
        what, unit = ("TCP", "Gbit/s") if kind == "TCP" else (f"small packets, {kind}", "kpps")
        kernel, few, many = (samples[kind, side] for side in ("kernel", "few", "many"))
        figures += [
            Figure(f"BPF: {what}", "kernel multipath", unit, few, kernel, at_least=1.0),
            Figure("the same with 10,000 routes", "BPF, one route", unit, many, few, at_least=0.9),
        ]
    return figures
