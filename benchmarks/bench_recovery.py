"""Recovery from a silent fault.

A switch starts to drop everything, and then each open IPv6 connection sends one request. Recovery
is the time until the reply, for the 1,000 or more connections that lost a packet. The broken switch
is one of four [leaves](glossary.md#leaf), or one of a host's two [ToRs](glossary.md#tor).

The baseline is [PRR](glossary.md#prr), by which Linux tries a random new path at each timeout. It
runs over the kernel's multipath routing. Waiting ends after 8 s, so a range that ends there is cut
off. Around a ToR, PRR's p99 lies beyond that, and the table gives the share that was rescued in
time. The two controls turn PRR off, by `txrehash` and by using IPv4, and show that nothing else
rescues connections there.

The minimum [RTO](glossary.md#rto) is 5 ms on both sides. Rows that say "default timers" have
Linux's 200 ms, which is the agent's default too. One of them times new connections that lose a
packet of their handshake.

"At the loss probe" is the agent's `--loss-probe`. It [re-paths](glossary.md#re-path) a connection
at TCP's tail-loss probe, which comes before the timeout. The congestion rows show the price: 16
bulk flows and 32 request flows share 4 paths of 50 Mbit/s with no fault and no ECN, so every
re-path there is needless.
"""

import asyncio
import gc
import resource
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import TARGET, Figure
from pecmp.builder import build_topology
from pecmp.clos import Clos, Homing
from pecmp.topology import Topology
from pecmp_agent.client import AgentClient
from pecmp_lab import Blackhole, Lab, running_lab
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.experiments.comparison import RANDOM, percentile, variant
from pecmp_lab.workloads import Bulk, RequestResponse
from pecmp_runtime.netns import entered

MIN_RTO, DEFAULT_RTO = 0.005, 0.2
PATIENCE = 8.0
GAP = 0.0002  # between two requests
LEAVES = build_topology("leaf-spine", *Clos(leaves_per_pod=4).parts())
DUAL_HOMED = build_topology("dual-homed", *Clos(homing=Homing.PLANES).parts())
CONGESTED = build_topology("congested", *Clos(leaves_per_pod=4, leaf_speed=50_000_000).parts())

Pairs = Sequence[tuple[socket.socket, socket.socket]]


@dataclass(frozen=True)
class Trial:
    recoveries: list[float]  # ms, of the connections hit
    first_moves: list[float]  # ms from the request to the first re-path
    repaths: list[int]

    def at(self, share: float) -> list[float]:
        return [percentile(self.recoveries, share) or 0]

    @property
    def rescued(self) -> list[float]:
        """In percent. The others' recoveries are only the time at which waiting ended."""
        return [100 * sum(ms < 1e3 * PATIENCE for ms in self.recoveries) / len(self.recoveries)]


def run() -> list[Figure]:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.disable()  # a collection among so many sockets would pass for a slow recovery
    try:
        return asyncio.run(measure())
    finally:
        gc.enable()


async def measure() -> list[Figure]:
    ours = await with_agents(LEAVES, "leaf1", 4400)
    early = await with_agents(LEAVES, "leaf1", 4400, "--loss-probe")
    dual = await with_agents(DUAL_HOMED, "tor1a", 2200)
    async with with_prr(LEAVES) as lab:
        prr = await trial(lab, "leaf1", 2500)
        over_ipv4 = await trial(lab, "leaf1", 200, version=4, patience=0.5)
        for host in lab.hosts:
            with entered(host.netns):
                Path("/proc/sys/net/core/txrehash").write_text("0")
        unhashed = await trial(lab, "leaf1", 200, patience=0.5)
    async with running_lab(LEAVES, min_rto=DEFAULT_RTO) as lab:
        slow, opened = await trial(lab, "leaf1", 4400), await handshakes(lab, "leaf1", 800)
    async with with_prr(LEAVES, DEFAULT_RTO) as lab:
        slow_prr, opened_prr = await trial(lab, "leaf1", 2500), await handshakes(lab, "leaf1", 800)
    async with with_prr(DUAL_HOMED) as lab:
        dual_prr = await trial(lab, "tor1a", 1500)
    needless, carried = zip(
        *[await congested(flag) for flag in ("--loss-probe", "--no-loss-probe")], strict=True
    )

    def rescued(what: str, control: Trial) -> Figure:
        count = sum(recovery < 500 for recovery in control.recoveries)
        return Figure(
            f"control: rescued {what}",
            "connections hit",
            "",
            [count],
            [len(control.recoveries)],
            at_most=0,
        )

    def once(what: str, of: Trial, **target: float) -> Figure:
        return Figure(
            what, "connections hit", "", [of.repaths.count(1)], [len(of.repaths)], **target
        )

    probe, timeout = "at the loss probe", "at the timeout"
    return [
        Figure("leaf: p99 recovery", "PRR", "ms", ours.at(0.99), prr.at(0.99), at_most=1 / 5),
        once("leaf: rescued by one re-path", ours, at_least=1),
        Figure("leaf: recovery, default timers", "PRR", "ms", slow.recoveries, slow_prr.recoveries),
        Figure("leaf: new connection, default timers", "PRR", "ms", opened, opened_prr),
        Figure("ToR: p99 recovery", TARGET, "ms", dual.at(0.99), [100], at_most=1),
        Figure("ToR: rescued within 8 s", "PRR", "%", dual.rescued, dual_prr.rescued, at_least=1),
        Figure(
            "leaf: recovery",
            "time to the first timeout",
            "ms",
            ours.recoveries,
            ours.first_moves,
            at_most=1.1,
        ),
        Figure(f"leaf: recovery, {probe}", timeout, "ms", early.recoveries, ours.recoveries),
        Figure(f"leaf: p99 recovery, {probe}", "PRR", "ms", early.at(0.99), prr.at(0.99)),
        once(f"leaf: rescued by one re-path, {probe}", early),
        Figure(f"congestion: re-paths, {probe}", timeout, "/s", *needless),
        Figure(f"congestion: goodput, {probe}", timeout, "Mbit/s", *carried),
        rescued("with txrehash off", unhashed),
        rescued("over IPv4", over_ipv4),
    ]


def with_prr(topology: Topology, min_rto: float = MIN_RTO) -> AbstractAsyncContextManager[Lab]:
    sysctls = {"net.ipv4.tcp_rto_min_us": round(min_rto * 1e6), "net.core.txrehash": 1}
    return running_lab(variant(topology, RANDOM), datapath="kernel", sysctls=sysctls)


async def with_agents(topology: Topology, faulty: str, count: int, *flags: str) -> Trial:
    async with running_lab(topology, min_rto=MIN_RTO, arguments={"agent": flags}) as lab:
        return await trial(lab, faulty, count)


async def trial(
    lab: Lab, faulty: str, count: int, version: int = 6, patience: float = PATIENCE
) -> Trial:
    with connections(lab, count, version) as pairs:
        exchange(pairs, 0, PATIENCE)
        fault = await lab.inject(Blackhole(faulty))
        sent, answered = exchange(pairs, GAP, patience)
        victims = fault.victims()
        flows = [flow_of(client) for client, _ in pairs]
    await lab.heal()
    hit = [n for n, flow in enumerate(flows) if flow in victims or flow.reply() in victims]
    moves: dict[int, list[float]] = {}
    for event in AgentClient(lab["h1"].netns).events().events if lab.daemons else ():
        if event.kind != "recovery" and event.time > fault.time:
            moves.setdefault(event.local_port, []).append(event.time)
    own = [moves.get(flows[n].src_port, []) for n in hit]
    return Trial(
        [1e3 * min(answered.get(n, float("inf")) - sent[n], patience) for n in hit],
        [1e3 * (times[0] - sent[n]) for n, times in zip(hit, own, strict=True) if times],
        list(map(len, own)),
    )


async def handshakes(lab: Lab, faulty: str, count: int) -> list[float]:
    """How long `connect` took, in ms, for the new connections that had to wait for a timer."""

    async def connect(delay: float) -> float:
        await asyncio.sleep(delay)
        with lab["h1"].socket(socket.AF_INET6) as client:
            client.setblocking(False)
            start = time.monotonic()
            with suppress(TimeoutError):
                async with asyncio.timeout(PATIENCE):
                    await asyncio.get_running_loop().sock_connect(client, listener.getsockname())
            return time.monotonic() - start

    with lab["h2"].socket(socket.AF_INET6) as listener:
        listener.bind((lab["h2"].ipv6, 0))
        listener.listen(count)
        await lab.inject(Blackhole(faulty))
        times = await asyncio.gather(*(connect(n * 10 * GAP) for n in range(count)))
    await lab.heal()
    return [1e3 * seconds for seconds in times if seconds > DEFAULT_RTO]


@contextmanager
def connections(lab: Lab, count: int, version: int) -> Iterator[Pairs]:
    family = socket.AF_INET6 if version == 6 else socket.AF_INET
    with ExitStack() as stack:
        listener = stack.enter_context(lab["h2"].socket(family))
        listener.bind((lab["h2"].address(version), 0))
        listener.listen()
        pairs = []
        for _ in range(count):
            client = stack.enter_context(lab["h1"].socket(family))
            client.connect(listener.getsockname())
            pairs.append((client, stack.enter_context(listener.accept()[0])))
            for end in pairs[-1]:
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        yield pairs


def exchange(pairs: Pairs, gap: float, patience: float) -> tuple[list[float], dict[int, float]]:
    """When each request was sent, and when its reply came."""
    ends = {end.fileno(): (n, end) for n, pair in enumerate(pairs) for end in pair}
    sent: list[float] = []
    answered: dict[int, float] = {}
    with select.epoll() as poller:
        for descriptor in ends:
            poller.register(descriptor, select.EPOLLIN)
        while len(answered) < len(pairs) and (not sent or time.monotonic() < sent[-1] + patience):
            more = len(sent) < len(pairs)
            if more and (not sent or time.monotonic() >= sent[-1] + gap):
                sent.append(time.monotonic())
                pairs[len(sent) - 1][0].send(b"?")
            for descriptor, _ in poller.poll(0 if more else 0.1):
                number, end = ends[descriptor]
                data = end.recv(1)
                if end is pairs[number][1]:
                    end.send(data)
                else:
                    answered[number] = time.monotonic()
                    end.setsockopt(socket.SOL_TCP, socket.TCP_QUICKACK, 1)
    return sent, answered


async def congested(flag: str, seconds: int = 3) -> tuple[list[float], list[float]]:
    """For each second, the re-paths and the goodput."""
    sysctls = {"net.ipv4.tcp_ecn": 0, "net.ipv4.tcp_congestion_control": "reno"}
    options = {"min_rto": MIN_RTO, "sysctls": sysctls, "arguments": {"agent": [flag]}}
    async with running_lab(CONGESTED, **options) as lab:
        ends = lab["h1"], lab["h2"]
        async with Bulk(*ends, 16) as bulk, RequestResponse(*ends, 32, size=8000, think=0.02):
            await asyncio.sleep(0.5)
            start = time.monotonic()
            await asyncio.sleep(seconds)
        events = [event for host in ends for event in AgentClient(host.netns).events().events]
    times = [event.time - start for event in events if event.kind == "repath"]
    rates = bulk.throughput(start, start + seconds + 0.5, 1)
    return [sum(n <= at < n + 1 for at in times) for n in range(seconds)], [
        r / 1e6 for _, r in rates
    ]
