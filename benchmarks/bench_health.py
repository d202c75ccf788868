"""Path health: what connections notice of a fault.

600 IPv6 connections each ask once in 100 ms, and after 2 s a switch starts to drop everything. It
is one of four [leaves](glossary.md#leaf), one of four spines, or one [ToR](glossary.md#tor) of a
dual-homed rack. A connection is *hit* if the fault dropped a packet of it. Its *slowest request* is
the longest wait for an answer since the fault, and the percentiles are over all 600.

[Path health](path-health.md) runs beside the agent with timeouts alone, and beside Linux's
[PRR](glossary.md#prr) over the kernel's multipath routing. Waiting ends 1.5 s after the fault,
which cuts off PRR's longest waits. Rows that say "5 ms" have that minimum [RTO](glossary.md#rto)
under all three, and the others have Linux's 200 ms.
"""

import asyncio
import gc
import multiprocessing
import select
import socket
import time
from collections.abc import Iterator, Sequence
from multiprocessing.synchronize import Event
from typing import NamedTuple

from benchmarks.bench_recovery import DEFAULT_RTO, DUAL_HOMED, LEAVES, MIN_RTO, Pairs, connections
from benchmarks.harness import Figure
from benchmarks.health_labs import PRR, TIMEOUTS, WARM_UP, heal, lab_for
from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.topology import Topology
from pecmp_lab import Blackhole, Lab
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.experiments.comparison import HEALTH, percentile
from pecmp_lab.workloads.base import allow_many_sockets

CONNECTIONS, THINK, AFTER = 600, 0.1, 1.5
TRIALS = {HEALTH: 7, TIMEOUTS: 1, PRR: 1}  # only the first depends on the moment of the fault
FORK = multiprocessing.get_context("fork")
SPINES = build_topology(
    "spines", *Clos(pods=2, racks_per_pod=1, leaves_per_pod=2, spines_per_plane=2).parts()
)
FAULTS = {"leaf": (LEAVES, "leaf1"), "spine": (SPINES, "spine1"), "ToR": (DUAL_HOMED, "tor2a")}


class Trial(NamedTuple):
    hit: int
    slowest: list[float]  # ms, for each connection


class Request(NamedTuple):
    connection: int
    asked: float
    answered: float


def run() -> list[Figure]:
    allow_many_sockets()
    gc.disable()  # a collection would pass for a slow request
    try:
        return [f for name, fault in FAULTS.items() for f in asyncio.run(measure(name, *fault))]
    finally:
        gc.enable()


async def measure(name: str, topology: Topology, faulty: str) -> list[Figure]:
    slow, quick = [
        {scheme: await trials(scheme, topology, faulty, min_rto) for scheme in TRIALS}
        for min_rto in (DEFAULT_RTO, MIN_RTO)
    ]
    hit = {scheme: [trial.hit for trial in own] for scheme, own in slow.items()}
    return [
        *compared(f"{name}: connections hit", "", hit, 1 / 10),
        *compared(f"{name}: slowest request, p90", "ms", percentiles(slow, 0.9), 1 / 50),
        *compared(f"{name}, 5 ms: slowest request, p99", "ms", percentiles(quick, 0.99), 1 / 2),
    ]


def percentiles(results: dict[str, list[Trial]], share: float) -> dict[str, list[float]]:
    return {s: [percentile(t.slowest, share) or 0 for t in own] for s, own in results.items()}


def compared(
    what: str, unit: str, samples: dict[str, Sequence[float]], at_most: float
) -> Iterator[Figure]:
    for baseline in TIMEOUTS, PRR:
        yield Figure(what, baseline, unit, samples[HEALTH], samples[baseline], at_most=at_most)


async def trials(scheme: str, topology: Topology, faulty: str, min_rto: float) -> list[Trial]:
    async with lab_for(scheme, topology, min_rto) as lab:
        results = [await trial(lab, faulty)]
        while len(results) < TRIALS[scheme]:
            await heal(lab)
            results.append(await trial(lab, faulty))
    return results


async def trial(lab: Lab, faulty: str) -> Trial:
    with connections(lab, CONNECTIONS, 6) as pairs:
        # A process of its own, or making the fault would hold the requests up and bunch them.
        done, (inbox, outbox) = FORK.Event(), FORK.Pipe(duplex=False)
        asker = FORK.Process(target=lambda: outbox.send(ask(pairs, done)), daemon=True)
        asker.start()
        outbox.close()
        try:
            await asyncio.sleep(WARM_UP)
            fault = await lab.inject(Blackhole(faulty))
            await asyncio.sleep(AFTER)
        finally:
            done.set()
        requests, victims = inbox.recv(), fault.victims()
        asker.join()
        flows = [flow_of(client) for client, _ in pairs]
    slowest = [0.0] * CONNECTIONS
    for number, asked, answered in requests:
        if answered > fault.time:
            slowest[number] = max(slowest[number], 1e3 * (answered - asked))
    return Trial(sum(flow in victims or flow.reply() in victims for flow in flows), slowest)


def ask(pairs: Pairs, done: Event) -> list[Request]:
    """Each connection in its turn, unless it is still waiting. The end answers what is left."""
    ends = {end.fileno(): (n, end) for n, pair in enumerate(pairs) for end in pair}
    waiting: dict[int, float] = {}
    requests, turn, start = [], 0, time.monotonic()
    with select.epoll() as poller:
        for descriptor in ends:
            poller.register(descriptor, select.EPOLLIN)
        while not done.is_set():
            is_due = time.monotonic() >= start + turn * THINK / len(pairs)
            if is_due and (number := turn % len(pairs)) not in waiting:
                waiting[number] = time.monotonic()
                pairs[number][0].send(b"?")
            turn += is_due
            for descriptor, _ in poller.poll(0 if is_due else 0.001):
                number, end = ends[descriptor]
                data = end.recv(1)
                if end is pairs[number][1]:
                    end.send(data)
                else:
                    requests.append(Request(number, waiting.pop(number), time.monotonic()))
                    end.setsockopt(socket.SOL_TCP, socket.TCP_QUICKACK, 1)
    return requests + [Request(n, asked, time.monotonic()) for n, asked in waiting.items()]
