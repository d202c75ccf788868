"""Adds a solution's paths up into flows without cycles, by destination or by source too.

Merging paths by destination can loop: A sends some of its traffic for D through B, and B some of
its own through A. But all flow toward one destination is a single commodity, so a cycle can be
subtracted from it: every source still delivers as much, and no link carries more. What remains is
acyclic, and switches that split in proportion to it reproduce it exactly.

That takes detours away from their sources, so a spread needs the sources kept apart.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from pecmp.errors import CompileError
from pecmp.te.solution import Solution
from pecmp.te.solvers.problem import FlowProblem
from pecmp.topology import Topology

Ends = tuple[str, ...]
"""Hosts, or a switch of a fabric without any, that share their routes."""

_Flows = dict[str, dict[str, float]]
"""Bit/s by node and next node."""

_Loads = dict[tuple[str, str], tuple[float, float]]
"""By link: the flow, and the most that the spread allows."""


@dataclass
class Commodity:
    flows: _Flows = field(default_factory=lambda: defaultdict(lambda: defaultdict(float)))
    limits: dict[tuple[str, str], float] = field(default_factory=lambda: defaultdict(float))


def commodities(
    topology: Topology, solution: Solution, by_source: bool
) -> Mapping[tuple[Ends, Ends], Commodity]:
    """By sources and destinations. No sources means all that have no commodity of their own.

    A switch's hosts that have one cable are one end, which is reached when the switch is.
    """
    racks: dict[str, list[str]] = defaultdict(list)
    arrival = {name: _arrival(topology, name) for name in topology.destination_index}
    for name, node in arrival.items():
        racks[node].append(name)

    @cache
    def shares(hosts: Ends) -> dict[str, float]:
        ends = [arrival[host] for host in hosts]
        return {end: ends.count(end) / len(ends) for end in ends}

    merged: dict[tuple[str, str], Commodity] = defaultdict(Commodity)
    for src, dst, loads in _loads(solution, by_source):
        starts = shares(ends_at(topology, src)) if by_source else {}
        for end, share in shares(destinations_of(topology, dst)).items():
            hops = dict(loads)
            if end != dst and topology.nodes[end].is_host:  # one more hop, by one of several cables
                if not any(map(topology.in_service, topology.links_between(dst, end))):
                    continue
                total = sum(load for (_, b), (load, _) in loads.items() if b == dst)
                hops[dst, end] = total, total
            for start, part in (starts or {"": 1}).items():
                own = merged[start, end]
                for (a, b), (load, limit) in hops.items():
                    if a != end:
                        own.flows[a][b] += load * share * part
                        own.limits[a, b] += limit * share * part
    for own in merged.values():
        _cancel_cycles(own.flows)
    return {(tuple(racks[start]), tuple(racks[end])): own for (start, end), own in merged.items()}


def _arrival(topology: Topology, name: str) -> str:
    ports = topology.ports[name]
    return ports[0].peer if topology.nodes[name].is_host and len(ports) == 1 else name


def ends_at(topology: Topology, name: str) -> Ends:
    """Routes lead to hosts if there are any, so then a switch stands for the hosts on it."""
    if name in topology.destination_index:
        return (name,)
    peers = dict.fromkeys(port.peer for port in topology.ports[name])
    return tuple(peer for peer in peers if topology.nodes[peer].is_host)


def destinations_of(topology: Topology, name: str) -> Ends:
    if hosts := ends_at(topology, name):
        return hosts
    cause = f"a demand ends at {name}, but routes lead to hosts and {name} has none"
    raise CompileError(cause, remedy="name a host or a switch that has hosts")


def _loads(solution: Solution, by_source: bool) -> Iterator[tuple[str, str, _Loads]]:
    """For each demand or, unless `by_source`, for all toward one destination."""
    network, paths, demands = solution.network, solution.candidates, solution.demands
    rates = np.array([demand.rate for demand in demands])
    limit = FlowProblem(network.capacity, rates, paths, True, solution.settings.spread).limit
    ends = np.array([network.index[demand.dst] for demand in demands], int)
    keys = paths.owner if by_source else ends[paths.owner]
    used = np.flatnonzero(solution.flow > 0)
    used = used[np.argsort(keys[used], kind="stable")]
    for chosen in np.split(used, np.flatnonzero(np.diff(keys[used])) + 1) if len(used) else ():
        own = paths.take(chosen)
        edges, places = np.unique(own.edges, return_inverse=True)
        load, most = (
            np.bincount(places, np.repeat(by_path[chosen], own.hops)).tolist()
            for by_path in (solution.flow, limit)
        )
        links = (solution.links[edge][:2] for edge in edges.tolist())
        src, dst, _ = demands[own.owner[0]]
        yield src, dst, dict(zip(links, zip(load, most, strict=True), strict=True))


def _cancel_cycles(flows: _Flows) -> None:
    """Cycles of two go first: they are by far the most, and need no search."""
    for a, onward in flows.items():
        for b in [b for b in onward if a in flows.get(b, ())]:
            _subtract(flows, [a, b, a])
    while True:
        try:
            TopologicalSorter(flows).prepare()
        except CycleError as error:
            _subtract(flows, error.args[1][::-1])
        else:
            break
    # A node whose flow was lost to rounding beside a far larger one must not be a dead end.
    while dead := {node for node, onward in flows.items() if not onward}:
        for node in dead:
            del flows[node]
        for onward in flows.values():
            for node in dead & onward.keys():
                del onward[node]


def _subtract(flows: _Flows, cycle: list[str]) -> None:
    least = min(flows[a][b] for a, b in pairwise(cycle))
    for a, b in pairwise(cycle):
        if flows[a][b] <= least * (1 + 1e-12):
            del flows[a][b]
        else:
            flows[a][b] -= least
