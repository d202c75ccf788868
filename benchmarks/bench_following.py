"""Following BGP.

In a [lab with FRR](lab.md#a-lab-with-bgp), one rack announces 10,000 routes over four leaves. No
summary covers them, so each has a route in each lane's table. Then one route is withdrawn, or one
leaf shuts its session down, which takes a next hop from all 10,000.

Both times run from the withdrawal to the kernel's last notification on the other rack's switch:
for FRR the last about the main table, and for pecmp the last about its own tables. So pecmp's time
includes FRR's.
"""

import asyncio
import socket
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

from benchmarks.bench_datapath import BLOCKS, PREFIXES
from benchmarks.harness import Figure
from pecmp.fib import PROTOCOL
from pecmp.formats import parse_fabric
from pecmp_lab import running_lab
from pecmp_lab.lab import Lab
from pecmp_lab.setup.ports import interface_indexes
from pecmp_lab.setup.routes import route_socket
from pecmp_runtime.netns import entered
from pecmp_switchemu.linux.batches import HEADER, enlarge

ROUNDS = 5
QUIET = 2.0  # seconds without a notification, after which everything has settled
BGP, IPV4_ROUTES, ON_LINK = 186, 0x40, 4
UPLINKS = [[tor, f"leaf{number}"] for tor in ("tor1", "tor2") for number in range(1, 5)]
FABRIC = f"""
hosts: {{h1: {{}}, h2: {{prefixes: [{BLOCKS[4]}]}}}}
switches: [tor1, tor2, leaf1, leaf2, leaf3, leaf4]
links: {[["h1", "tor1"], ["h2", "tor2"], *UPLINKS]}
"""

Action = Callable[[], Awaitable[float]]
"""Returns when it took effect."""


def last_notifications(events: socket.socket) -> dict[int, float]:
    """By the route's protocol."""
    last = {}
    events.settimeout(60)
    try:
        while True:
            protocol = events.recv(64)[HEADER.size + 5]
            last[protocol] = time.perf_counter()
            events.settimeout(QUIET)
    except TimeoutError:
        return last


async def observe(lab: Lab, action: Action) -> dict[int, float]:
    with entered(lab["tor1"].netns):
        events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    with events:
        enlarge(events)
        events.bind((0, IPV4_ROUTES))
        last, start = await asyncio.gather(asyncio.to_thread(last_notifications, events), action())
    return {protocol: 1000 * (moment - start) for protocol, moment in last.items()}


async def announce_all(lab: Lab) -> float:
    hop = f"via {lab['h2'].ipv4} dev to-h2 onlink"
    lines = [f"route del {BLOCKS[4]}", *(f"route add {prefix} {hop}" for prefix in PREFIXES[4])]
    await lab["tor2"].run("ip", "-batch", "-", input="\n".join(lines))
    return time.perf_counter()


async def one_route(lab: Lab, present: bool) -> float:
    hop = {"gateway": lab["h2"].ipv4, "oif": interface_indexes(lab.topology)["tor2", "to-h2"]}
    async with route_socket(lab["tor2"].netns) as netlink:
        start = time.perf_counter()
        route = {"dst": str(PREFIXES[4][0]), **({"flags": ON_LINK, **hop} if present else {})}
        await netlink.route("add" if present else "del", **route)
    return start


async def one_session(lab: Lab, present: bool) -> float:
    commands = "configure", "router bgp", f"{'no ' * present}neighbor to-tor1 shutdown"
    await lab["leaf1"].run("vtysh", *(f"--command={line}" for line in commands))
    return time.perf_counter()


async def measure() -> dict[str, dict[int, list[float]]]:
    samples: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    topology = parse_fabric(FABRIC).topology
    async with running_lab(topology, routing="bgp", agent=False, separate=["tor1"]) as lab:
        for name in ("controller", "switchemu"):  # on real routers they have CPUs of their own
            await lab.daemons[name].kill()
        await observe(lab, partial(announce_all, lab))
        for what, change in (("one route of 10,000", one_route), ("all 10,000", one_session)):
            for _ in range(ROUNDS):
                for protocol, taken in (await observe(lab, partial(change, lab, False))).items():
                    samples[what][protocol].append(taken)
                await observe(lab, partial(change, lab, True))
    return samples


def run() -> list[Figure]:
    return [
        Figure(f"rows follow {what}", "FRR's main table", "ms", own[PROTOCOL], own[BGP], at_most=2)
        for what, own in asyncio.run(measure()).items()
    ]
