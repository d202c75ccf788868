"""What a solve returns, and its check against the fabric and the demands."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pecmp.te.network import Floats, Network, Paths, ends_of
from pecmp.te_spec import Demand, Objective, Settings
from pecmp.topology import Topology

TOLERANCE = 1e-9  # relative; for rounding only


class PathFlow(NamedTuple):
    src: str
    dst: str
    nodes: tuple[str, ...]
    flow: float  # bit/s


class LinkLoad(NamedTuple):
    """One direction of all the cables between two nodes."""

    src: str
    dst: str
    capacity: float  # bit/s
    load: float  # bit/s

    @property
    def utilisation(self) -> float:
        return self.load / self.capacity


@dataclass(frozen=True, eq=False)
class Solution:
    settings: Settings
    demands: tuple[Demand, ...]  # those that have a path, one per pair
    unroutable: tuple[Demand, ...]  # those that have none; no figure below counts them
    bound: float  # no flow over the candidate paths has a better `value`
    timed_out: bool
    notes: tuple[str, ...]
    seconds: Mapping[str, float]  # by phase
    # Not public: the same flows as arrays.
    network: Network = field(repr=False)
    candidates: Paths = field(repr=False)
    flow: Floats = field(repr=False)

    def paths(self) -> Iterator[PathFlow]:
        """The paths that carry flow, in the order of the demands."""
        names, head = self.network.names, self.network.head
        for path in np.flatnonzero(self.flow).tolist():
            src, dst, _ = self.demands[self.candidates.owner[path]]
            nodes = (src, *(names[node] for node in head[self.candidates[path]].tolist()))
            yield PathFlow(src, dst, nodes, float(self.flow[path]))

    @cached_property
    def links(self) -> tuple[LinkLoad, ...]:
        network, paths = self.network, self.candidates
        load = np.bincount(paths.edges, np.repeat(self.flow, paths.hops), len(network.tail))
        edges = zip(network.tail, network.head, network.capacity, load, strict=True)
        names = network.names
        return tuple(LinkLoad(names[a], names[b], float(c), float(x)) for a, b, c, x in edges)

    @cached_property
    def carried(self) -> tuple[float, ...]:
        """The flow of each of `demands`."""
        flows = np.bincount(self.candidates.owner, self.flow, len(self.demands))
        return tuple(flows.astype(float).tolist())

    @cached_property
    def total_demand(self) -> float:
        return sum((demand.rate for demand in self.demands), 0.0)

    @property
    def total_flow(self) -> float:
        return float(self.flow.sum())

    @property
    def max_utilisation(self) -> float:
        return max((link.utilisation for link in self.links), default=0.0)

    @cached_property
    def min_share(self) -> float:
        """The share of its demand that the worst-served pair gets."""
        shares = (flow / d.rate for flow, d in zip(self.carried, self.demands, strict=True))
        return min(1.0, min(shares, default=1.0))

    @property
    def value(self) -> float:
        """Whichever of the three figures above the objective is about."""
        match self.settings.objective:
            case Objective.MAX_FLOW:
                return self.total_flow
            case Objective.CONCURRENT_FLOW:
                return self.min_share
            case Objective.MIN_MLU:
                return self.max_utilisation

    @property
    def gap(self) -> float:
        """`value` is within this share of the optimum."""
        larger = max(self.value, self.bound)
        return abs(self.value - self.bound) / larger if larger else 0.0


def violations(topology: Topology, demands: Iterable[Demand], solution: Solution) -> Iterator[str]:
    """Says what is infeasible, once for each kind of fault, without the solvers' arithmetic."""
    if not _answers(tuple(demands), (*solution.demands, *solution.unroutable)):
        yield "the demands are not those that were asked for"
    if not solution.demands:
        return
    if not (np.isfinite(solution.flow) & (solution.flow >= 0)).all():
        yield "a flow is negative or not a number"
    speeds: Counter[frozenset[str]] = Counter()
    for link in filter(topology.in_service, topology.links):
        speeds[frozenset((link.a, link.b))] += link.speed or 0
    capacity = np.array([speeds[frozenset(link[:2])] for link in solution.links], float)
    yield from _broken_paths(topology, solution)
    yield from _overloads(solution, capacity)
    yield from _wrong_amounts(solution, capacity)


def _answers(demands: tuple[Demand, ...], answered: tuple[Demand, ...]) -> bool:
    if demands == answered:  # the usual case, and quick
        return True
    asked: dict[tuple[str, str], float] = defaultdict(float)
    for src, dst, rate in demands:
        if rate and src != dst:
            asked[src, dst] += rate
    return len(answered) == len(asked) and all(asked[d.src, d.dst] == d.rate for d in answered)


def _broken_paths(topology: Topology, solution: Solution) -> Iterator[str]:
    network, paths = solution.network, solution.candidates
    tails, heads = (
        ends.astype(np.int32).take(paths.edges) for ends in (network.tail, network.head)
    )
    first, last = paths.starts[:-1], paths.starts[1:] - 1
    src, dst = ends_of(network, solution.demands)
    if ((tails[first] != src[paths.owner]) | (heads[last] != dst[paths.owner])).any():
        yield "a path does not join its demand's ends"
    goes_on = np.ones(len(heads), bool)
    goes_on[last] = False
    if (goes_on[:-1] & (heads[:-1] != tails[1:])).any():
        yield "a path has a gap"
    is_host = np.array([topology.nodes[name].is_host for name in network.names])
    if is_host.any() and (goes_on & is_host[heads]).any():
        yield "a path passes through a host"


def _overloads(solution: Solution, capacity: Floats) -> Iterator[str]:
    may_overload = solution.settings.objective is Objective.MIN_MLU
    for link, most in zip(solution.links, capacity, strict=True):
        if link.load and not most:
            yield f"no link in service leads from {link.src} to {link.dst}"
            return
        if link.load > most * (1 + TOLERANCE) and not may_overload:
            yield f"{link.src} to {link.dst} carries {link.load:g} of {most:g} bit/s"
            return


def _wrong_amounts(solution: Solution, capacity: Floats) -> Iterator[str]:
    paths, settings = solution.candidates, solution.settings
    rates = np.array([demand.rate for demand in solution.demands])
    carried = np.array(solution.carried)
    if (carried > rates * (1 + TOLERANCE)).any():
        yield "a pair gets more than its demand"
    if settings.objective is Objective.MIN_MLU and (carried < rates * (1 - TOLERANCE)).any():
        yield "a pair gets less than its demand"
    if settings.spread:
        width = np.minimum.reduceat(capacity[paths.edges], paths.starts[:-1])
        most = rates / (settings.spread * np.bincount(paths.owner, width))
        if (solution.flow > most[paths.owner] * width * (1 + TOLERANCE)).any():
            yield "a path carries more than the spread allows"
