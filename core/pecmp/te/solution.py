"""What a solve returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pecmp.te.network import Floats, Network, Paths
from pecmp.te.spec import Demand, Objective, Settings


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
