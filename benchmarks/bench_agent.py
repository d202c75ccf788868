"""What the agent costs a host.

Two pairs of hosts share one lab of 4 leaves. One pair has [agents](glossary.md#agent). The pairs
take short turns, with idle CPUs kept awake, and the ratio is the median over the turns. That
repeats within about 1%, although single samples vary far more.

Client and server are two processes, as in netperf's stream, request and connect-request tests. The
first three rows have the agent's defaults, and the others `--min-rto 5ms`. In the worst case, one
thread drives both ends, so that no wake-up hides the time spent in the kernel, and the connections
that it counts carry no data.

The last five rows are about idle connections, which helper processes open and leave. Kernel memory
is the growth of the machine's slab allocator, so it includes the sockets themselves.
"""

import asyncio
import socket
import struct
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from benchmarks.harness import Figure, alternate, cpus_awake
from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp_agent.listing import take_census
from pecmp_lab import Lab, Node, running_lab
from pecmp_lab.waiting import until

ROUNDS = 301
PAIRS = {"ours": ("h1", "h3"), "baseline": ("h2", "h4")}
CHUNK = bytes(2**16)
FEW, MANY, PER_PROCESS = 10_000, 100_000, 10_000
IDLE_SECONDS = 2.0
PORT = 5201
NO_LINGER = struct.pack("ii", 1, 0)

# Connections wait in the listener's queue, so only this end needs descriptors.
HOLD = """
import resource, socket, struct, sys, time
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
held = [socket.socket() for _ in range(int(sys.argv[3]))]
for one in held:
    one.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    one.connect((sys.argv[1], int(sys.argv[2])))
print("open", flush=True)
time.sleep(600)
"""
# Echoes what starts with a question mark, and swallows anything else.
SERVE = """
import socket, sys
listener, buffer = socket.create_server(("", int(sys.argv[1]))), bytearray(2**18)
listener.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
while True:
    with listener.accept()[0] as one:
        while one.recv_into(buffer):
            if buffer[0]:
                one.send(b"!")
"""


def run() -> list[Figure]:
    return asyncio.run(measure())


async def measure() -> list[Figure]:
    async with two_pairs(min_rto=0.2) as lab:
        figures = [
            compare(lab, "TCP throughput", "Gbit/s", served_throughput, at_least=0.95),
            compare(lab, "request latency", "µs", served_latency, at_most=1.05),
            compare(lab, "connection rate", "/s", served_connection_rate, at_least=0.95),
        ]
    async with two_pairs(min_rto=0.005) as lab:
        figures += [
            compare(lab, "connection rate, 5 ms", "/s", served_connection_rate, at_least=0.95),
            compare(lab, "worst case: TCP throughput", "Gbit/s", throughput, at_least=0.95),
            compare(lab, "worst case: request latency", "µs", latency, at_most=1.05),
            compare(lab, "worst case: connection rate", "/s", connection_rate, at_least=0.95),
        ]
        return figures + await scale(lab)


@asynccontextmanager
async def two_pairs(min_rto: float) -> AsyncIterator[Lab]:
    topology = build_topology("two pairs", *Clos(hosts_per_rack=2, leaves_per_pod=4).parts())
    sysctls = {"net.core.somaxconn": PER_PROCESS, "net.ipv4.tcp_congestion_control": "reno"}
    async with running_lab(topology, agent=["h1", "h3"], min_rto=min_rto, sysctls=sysctls) as lab:
        for _, target in PAIRS.values():
            lab[target].spawn(sys.executable, "-c", SERVE, PORT)
            await lab[target].wait_listening(PORT)
        yield lab


def compare(lab: Lab, what: str, unit: str, sample: Callable[..., float], **goal: float) -> Figure:
    sides = {name: partial(sample, lab[a], lab[b]) for name, (a, b) in PAIRS.items()}
    with cpus_awake():
        return Figure(what, "no agent", unit, **alternate(sides, ROUNDS), **goal, paired=True)


def served(source: Node, target: Node, connections: int, talk: Callable[..., object]) -> float:
    """Seconds for each connection to the server, which has closed its end when the time stops."""
    clients = [source.socket() for _ in range(connections)]
    start = time.perf_counter()
    for client in clients:
        with client:
            client.connect((target.ipv4, PORT))
            talk(client)
            client.shutdown(socket.SHUT_WR)
            client.recv(1)
    return (time.perf_counter() - start) / connections


def ask(client: socket.socket, count: int) -> None:
    for _ in range(count):
        client.send(b"?")
        client.recv(1)


def served_throughput(source: Node, target: Node, count: int = 400) -> float:
    seconds = served(source, target, 1, lambda one: [one.sendall(CHUNK) for _ in range(count)])
    return 8 * len(CHUNK) * count / seconds / 1e9


def served_latency(source: Node, target: Node, count: int = 200) -> float:
    return served(source, target, 1, partial(ask, count=count)) / count * 1e6


def served_connection_rate(source: Node, target: Node) -> float:
    return 1 / served(source, target, 40, partial(ask, count=1))


def listen(target: Node, backlog: int = 128) -> socket.socket:
    listener = target.socket()
    listener.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
    listener.bind((target.ipv4, 0))
    listener.listen(backlog)
    return listener


def timed(source: Node, target: Node, count: int, step: Callable[..., object]) -> float:
    """Seconds for each step on one new connection."""
    with listen(target) as listener, source.socket() as client:
        client.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, NO_LINGER)
        client.connect(listener.getsockname())
        with listener.accept()[0] as server:
            for _ in range(count // 10):
                step(client, server)
            start = time.perf_counter()
            for _ in range(count):
                step(client, server)
            return (time.perf_counter() - start) / count


def throughput(source: Node, target: Node) -> float:
    buffer = bytearray(len(CHUNK))

    def step(client: socket.socket, server: socket.socket) -> None:
        client.sendall(CHUNK)
        server.recv_into(buffer, len(buffer), socket.MSG_WAITALL)

    return 8 * len(CHUNK) / timed(source, target, 200, step) / 1e9


def latency(source: Node, target: Node) -> float:
    def step(client: socket.socket, server: socket.socket) -> None:
        client.send(b"?")
        server.send(server.recv(1))
        client.recv(1)

    return timed(source, target, 400, step) * 1e6


def connection_rate(source: Node, target: Node, count: int = 60) -> float:
    """Connect, accept, and close both ends. The lab makes the sockets beforehand."""
    clients = [source.socket() for _ in range(count)]
    with listen(target) as listener:
        address, start = listener.getsockname(), time.perf_counter()
        for client in clients:
            client.connect(address)
            listener.accept()[0].close()
            client.close()
        return count / (time.perf_counter() - start)


async def scale(lab: Lab) -> list[Figure]:
    source, target, agent = lab["h1"], lab["h3"], lab.daemons["agent"].pid
    empty, listeners, holders, readings = slab_bytes(), [], [], {}
    for total in FEW, MANY:
        while len(holders) * PER_PROCESS < total:
            listeners.append(listen(target, PER_PROCESS))
            arguments = *listeners[-1].getsockname(), PER_PROCESS
            holders.append(source.spawn(sys.executable, "-c", HOLD, *arguments))
            await until(lambda: "open" in holders[-1].stdout, "the connections")
        assert protected(source, target) == 2 * total
        await asyncio.sleep(0.5)
        before = cpu_seconds(agent)
        await asyncio.sleep(IDLE_SECONDS)
        idle = (cpu_seconds(agent) - before) / IDLE_SECONDS * 1e6
        readings[total] = idle, (slab_bytes() - empty) / total, resident_bytes(agent) / 2**20
    full = slab_bytes() - empty
    for holder, listener in zip(holders, listeners, strict=True):
        holder.kill()
        listener.close()
    await asyncio.sleep(3)  # the kernel frees them after a grace period
    names = (
        ("idle CPU of the daemon", "µs/s", 2.0),
        ("kernel memory for each connection, both ends", "B", 1.1),
        ("memory of the daemon", "MiB", 1.1),
    )
    return [
        *(
            Figure(
                f"{what}, {MANY:,} connections",
                f"{FEW:,} connections",
                unit,
                [many],
                [few],
                at_most=bound,
            )
            for (what, unit, bound), many, few in zip(
                names, readings[MANY], readings[FEW], strict=True
            )
        ),
        Figure(
            "kernel memory after closing them",
            "while open",
            "MiB",
            [(slab_bytes() - empty) / 2**20],
            [full / 2**20],
            at_most=0.1,
        ),
        Figure(
            "connection ends still tracked after closing",
            "while open",
            "",
            [protected(source, target)],
            [2 * MANY],
            at_most=0,
        ),
    ]


def protected(*hosts: Node) -> float:
    """Not by the daemon's gauge, which reuses a count of so many sockets for a while."""
    return sum(not flow.reason for host in hosts for flow in take_census(str(host.netns)).flows())


def cpu_seconds(pid: int | None) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def kibibytes(file: str, key: str) -> int:
    return int(Path(file).read_text().split(f"\n{key}:")[1].split()[0])


def slab_bytes() -> int:
    return 1024 * kibibytes("/proc/meminfo", "Slab")


def resident_bytes(pid: int | None) -> int:
    return 1024 * kibibytes(f"/proc/{pid}/status", "VmRSS")
