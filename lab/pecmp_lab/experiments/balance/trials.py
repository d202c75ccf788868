"""Sends the same flows through several labs at once, and notes what became of them."""

import asyncio
import random
import socket
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean

import networkx as nx

from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp_lab.lab import Lab
from pecmp_lab.observing.recorder import Journey
from pecmp_lab.workloads.flow_sizes import FlowSizes
from pecmp_lab.workloads.tcp import Arrivals

CONGESTION_CONTROL = "cubic"
STEP = 0.1  # seconds, over which throughput is taken
MOST_FLOWS = 1500  # in a trial; each takes two sockets in every lab
_ENDLESS = 2**50
_PATIENCE = 60

Flows = Mapping[tuple[str, str], Sequence[tuple[float, int]]]
"""By source and destination: when each flow starts, and its size."""


@dataclass
class Trial:
    finished: list[tuple[int, float]] = field(default_factory=list)  # size, and completion time
    rates: list[float] = field(default_factory=list)  # of long flows in all, by step
    delays: list[float] = field(default_factory=list)  # how late each flow was started
    repaths: float = 0  # on congestion, by the agents' count
    changes: int = 0  # of what steers a flow, as seen on the wire
    same_path: int = 0  # those of them that left the flow where it was


def halves(hosts: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    return hosts[: len(hosts) // 2], hosts[-(len(hosts) // 2) :]


def capacity(topology: Topology, senders: Sequence[str], receivers: Sequence[str]) -> int:
    """The most that can flow from all senders to all receivers."""
    end = dict.fromkeys(senders, "<senders>") | dict.fromkeys(receivers, "<receivers>")
    graph = nx.Graph()
    graph.add_nodes_from(end.values())
    for link in filter(topology.in_service, topology.links):
        a, b = end.get(link.a, link.a), end.get(link.b, link.b)
        before = graph.get_edge_data(a, b, {}).get("capacity", 0)
        graph.add_edge(a, b, capacity=before + link.speed)
    if not (most := nx.maximum_flow_value(graph, "<senders>", "<receivers>")):
        cause = f"no path joins the first half of the hosts of {topology.name} to the second"
        raise InputError.of(cause, "add links, or undrain some")
    return int(most)


def poisson(
    senders: Sequence[str],
    receivers: Sequence[str],
    sizes: FlowSizes,
    largest: int,
    rate: float,
    seconds: float,
    draw: random.Random,
) -> Flows:
    """Flows that offer `rate` bit/s. Given their number, Poisson arrivals are uniform in time."""
    mean = fmean(min(size, largest) for size in sizes.sample(10_000, draw))
    count = max(1, round(rate * seconds / 8 / mean))
    if count > MOST_FLOWS:  # a shorter trial, at the same load
        count, seconds = MOST_FLOWS, seconds * MOST_FLOWS / count
    flows = defaultdict(list)
    for size in sizes.sample(count, draw):
        pair = draw.choice(senders), draw.choice(receivers)
        flows[pair].append((draw.uniform(0, seconds), min(size, largest)))
    return flows


async def long_flows(labs: Mapping[str, Lab], seconds: float) -> dict[str, Trial]:
    """One endless flow from each sender to a receiver of its own."""
    hosts = [host.name for host in next(iter(labs.values())).hosts]
    flows = {pair: [(0.0, _ENDLESS)] for pair in zip(*halves(hosts), strict=True)}
    async with _running(labs, flows) as (loads, trials):
        start = time.monotonic()
        await asyncio.sleep(seconds)
        for scheme, own in loads.items():
            series = [load.throughput(start, start + seconds + STEP / 2, STEP) for load in own]
            trials[scheme].rates = [sum(r for _, r in step) for step in zip(*series, strict=True)]
    return trials


async def drawn_flows(labs: Mapping[str, Lab], flows: Flows) -> dict[str, Trial]:
    async with _running(labs, flows) as (loads, trials):
        for scheme, own in loads.items():
            for load, planned in zip(own, flows.values(), strict=True):
                await load.finish(_PATIENCE)
                sizes = (size for _, size in planned)
                trials[scheme].finished += zip(sizes, load.completion_times(), strict=True)
    return trials


@asynccontextmanager
async def _running(
    labs: Mapping[str, Lab], flows: Flows
) -> AsyncIterator[tuple[dict[str, list[Arrivals]], dict[str, Trial]]]:
    """Counts the moves once the block ends, since reading them would delay the other labs."""
    trials = {scheme: Trial(repaths=-await _repaths(lab)) for scheme, lab in labs.items()}
    loads = {
        scheme: [Arrivals(lab[a], lab[b], plan, version=6) for (a, b), plan in flows.items()]
        for scheme, lab in labs.items()
    }
    every = [load for together in zip(*loads.values(), strict=True) for load in together]
    async with AsyncExitStack() as stack:
        for load in every:
            await stack.enter_async_context(load)
            for flow in load.flows:
                name = CONGESTION_CONTROL.encode()
                flow.client.setsockopt(socket.SOL_TCP, socket.TCP_CONGESTION, name)
        seen = {scheme: stack.enter_context(lab.record_paths()) for scheme, lab in labs.items()}
        await asyncio.sleep(0)  # lets every flow reach the starting line
        for load in every:
            load.begin()
        yield loads, trials
    for scheme, trial in trials.items():
        journeys, by_label = seen[scheme].journeys(), labs[scheme].topology.hosts[0].hash.flow_label
        trial.repaths += await _repaths(labs[scheme])
        for load in loads[scheme]:
            trial.delays += load.delays
            for flow in load.flows:
                same = stayed(journeys.get(flow.packet, ()), load.target.name, by_label)
                trial.changes += len(same)
                trial.same_path += sum(same)


def stayed(journeys: Sequence[Journey], target: str, by_label: bool) -> list[bool]:
    """For each change of a flow's selector, or its hashed label: whether the path was the same."""
    arrived = (way for way in journeys if way.nodes[-1] == target)
    return [
        old.ports == new.ports
        for old, new in pairwise(arrived)
        if by_label or old.packet.dscp != new.packet.dscp
    ]


async def _repaths(lab: Lab) -> float:
    return (await lab.metrics("agent")).total("pecmp_agent_repaths_total", cause="congestion")
