"""Forwarding speed of a Linux router.

Two labs of `leaf-spine.yaml` forward by the kernel's multipath routing. In one of them, pecmp's
[Linux datapath](router.md) has also installed lanes and hop rows beside the main table, with its
counters on. Traffic crosses three routers, and the labs take turns. It is marked with a lane,
except in the rows for unmarked packets, which pass every rule before they reach the main table.

TCP is one iperf3 stream with both ends on one CPU. Small packets are 18-byte UDP datagrams from
`sendmmsg`, counted where they arrive. They show the cost per packet, most of which is the
kernel's: with any policy rule at all, it looks routes up by a slower way, and IPv4's source too.
"""

import asyncio
import json
import socket
import tempfile
from collections import defaultdict
from contextlib import AsyncExitStack
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path

from benchmarks.bench_datapath import FABRIC, PORT, TCP_BYTES, Burst, kilopackets
from benchmarks.harness import Figure, one_cpu
from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp.plan import Plan
from pecmp.topology import OffsetScheme
from pecmp_lab import running_lab
from pecmp_lab.lab import Lab
from pecmp_lab.processes.node import FAMILIES
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.datapath import LinuxOptions, Routing
from pecmp_switchemu.switch import open_switch

ROUNDS = 15
DATAGRAMS = 10_000


async def install(lab: Lab, plan: Plan, folder: Path) -> None:
    for name in (switch.name for switch in plan.topology.switches):
        options = LinuxOptions(Routing.FOLLOW, folder)
        async with open_switch(name, str(lab[name].netns), "linux", linux=options) as switch:
            await switch.stage(0, BankLabel(1, 0), plan.table(name))
            await switch.commit(0)


def bursts(lab: Lab, code: int) -> dict[str, Burst]:
    made = {}
    for version, family in FAMILIES.items():
        for kind, dscp in (("small packets", code), ("small unmarked packets", 0)):
            sender = lab["h1"].socket(family, socket.SOCK_DGRAM)
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            if version == 6:
                sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
            addresses = [ip_address(lab["h2"].address(version))] * DATAGRAMS
            made[f"{kind}, IPv{version}"] = Burst(sender, addresses)
    return made


async def tcp_gigabits(lab: Lab, code: int) -> float:
    options = "-n", TCP_BYTES, "--tos", code << 2, "-J"
    client = await lab["h1"].run("iperf3", "-c", lab["h2"].ipv4, *options)
    return float(json.loads(client.stdout)["end"]["sum_received"]["bits_per_second"]) / 1e9


async def measure() -> dict[str, dict[str, list[float]]]:
    topology = load_fabric(FABRIC).topology
    lanes = replace(topology.policy, offsets=OffsetScheme.LANES)
    plan = compile_fabric(replace(topology, policy=lanes))
    code = plan.selectors.codes[0][plan.selectors.lanes[-1]]
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    async with AsyncExitStack() as stack:
        labs = {}
        for side in ("ours", "plain"):  # a namespace stays slower once it has had a rule
            lab = labs[side] = await stack.enter_async_context(running_lab(plan, datapath="kernel"))
            lab["h2"].spawn("iperf3", "-s")
            await lab["h2"].wait_listening(PORT)
            stack.enter_context(lab["h2"].socket(socket.AF_INET6, socket.SOCK_DGRAM)).bind(
                ("::", PORT)
            )
        await install(labs["ours"], plan, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        senders = {side: bursts(lab, code) for side, lab in labs.items()}
        for number in range(ROUNDS):
            for side in sorted(labs, reverse=bool(number % 2)):
                samples["TCP"][side].append(await tcp_gigabits(labs[side], code))
                for what, burst in senders[side].items():
                    samples[what][side].append(kilopackets(labs[side], burst))
    return samples


def run() -> list[Figure]:
    with one_cpu():
        samples = asyncio.run(measure())
    return [
        Figure(what, "kernel multipath", unit, own["ours"], own["plain"], at_least=0.9)
        for what, own in samples.items()
        for unit in ["Gbit/s" if what == "TCP" else "kpps"]
    ]
