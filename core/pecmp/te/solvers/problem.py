"""A multi-commodity flow problem over given paths, and cheap steps that repair or improve a flow.

A problem is numbers only, so that it travels well to a worker. In each step all paths move at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from pecmp.te.network import Floats, Ints, Paths

_ROUNDS = 12
_FULL = 1e-9  # an edge with this share of its capacity left is full
_NOT_WORTH_A_ROUND = 1e-4  # of the total flow


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """Either carry the most within capacity or, with `carry_all`, load the worst edge least.

    Concurrent flow is the second kind, scaled down until it fits. Every demand is positive and
    owns at least one path, its shortest first.
    """

    capacity: Floats
    demand: Floats
    paths: Paths
    carry_all: bool
    spread: float = 0.0

    @cached_property
    def incidence(self) -> csr_array:
        return self.paths.incidence(len(self.capacity))

    @cached_property
    def _by_edge(self) -> csc_array:
        return self.incidence.T

    @cached_property
    def first_path(self) -> Ints:
        return np.searchsorted(self.paths.owner, np.arange(len(self.demand)))

    @cached_property
    def rank(self) -> Ints:
        """Each path's place among its demand's."""
        return np.arange(len(self.paths)) - self.first_path[self.paths.owner]

    @cached_property
    def even_share(self) -> Floats:
        """Each path's bottleneck capacity as a share of its demand's."""
        width = self.paths.smallest(self.capacity)
        return width / self.by_demand(width)[self.paths.owner]

    @cached_property
    def limit(self) -> Floats:
        """The most that each path may carry."""
        share = np.minimum(1, self.even_share / self.spread) if self.spread else 1.0
        return self.demand[self.paths.owner] * share

    def by_demand(self, by_path: Floats) -> Floats:
        sums = np.bincount(self.paths.owner, by_path, len(self.demand))
        return sums.astype(float, copy=False)

    def load(self, flow: Floats) -> Floats:
        return np.asarray(self._by_edge @ flow)

    def value(self, flow: Floats) -> float:
        """The total flow or, with `carry_all`, the highest utilisation."""
        if self.carry_all:
            return float((self.load(flow) / self.capacity).max(initial=0))
        return float(flow.sum())

    def part(self, owners: Ints, demand: Floats, capacity_share: float) -> "FlowProblem":
        paths = self.paths.of_owners(owners)
        return FlowProblem(
            self.capacity * capacity_share, demand, paths, self.carry_all, self.spread
        )

    def in_order(self, cost: Floats | Ints, wanted: Floats, room: Floats) -> Floats:
        """Pours what each demand wants into the room on its paths, the cheapest first."""
        order = np.lexsort((cost, self.paths.owner))
        poured, left = np.zeros(len(order)), wanted.copy()
        for turn in range(int(self.rank.max(initial=-1)) + 1):
            paths = order[self.rank == turn]
            owners = self.paths.owner[paths]
            poured[paths] = np.minimum(left[owners], room[paths])
            left[owners] -= poured[paths]
        return poured

    def bound(self, prices: Floats) -> float:
        """What no flow can beat, by weak duality. Any prices per unit of an edge's load will do.

        Let each demand buy its cheapest paths. A flow within capacity pays at most the price of
        all capacity, which limits how much it can gain, or how low its utilisation can be.
        """
        prices = np.maximum(prices, 0)
        cost, worth = self.incidence @ prices, float(prices @ self.capacity)
        if self.spread:
            bought = self.in_order(cost, self.demand, self.limit)
        else:
            cost, bought = np.minimum.reduceat(cost, self.first_path), self.demand
        if self.carry_all:
            return float(cost @ bought) / worth if worth else 0.0
        return min(worth + float(np.maximum(1 - cost, 0) @ bought), float(self.demand.sum()))

    def gap(self, value: float, bound: float) -> float:
        """How far apart the two are, as a share of the larger."""
        low, high = (bound, value) if self.carry_all else (value, bound)
        return max(0.0, 1 - low / high) if high else 0.0


class Answer(NamedTuple):
    flow: Floats  # by path; feasible
    prices: Floats  # by edge, for `FlowProblem.bound`


def feasible(problem: FlowProblem, flow: Floats) -> Floats:
    """A flow near `flow` that meets every constraint, without a solver's tolerances."""
    owner = problem.paths.owner
    flow = np.clip(np.nan_to_num(flow), 0, problem.limit)
    flow *= fitting(problem.demand, problem.by_demand(flow))[owner]
    if not problem.carry_all:
        return flow * problem.paths.smallest(fitting(problem.capacity, problem.load(flow)))
    missing = problem.demand - problem.by_demand(flow)
    # Rounding errors are not worth a path of their own.
    missing[missing < 1e-12 * problem.demand] = 0
    return flow + problem.in_order(-flow, missing, problem.limit - flow)


def refill(problem: FlowProblem, flow: Floats) -> Floats:
    """Offers left-over capacity to the demand that is not yet carried."""
    flow = flow.copy()
    for _ in range(_ROUNDS):
        spare = _spare(problem.capacity, problem.load(flow))
        missing = np.maximum(problem.demand - problem.by_demand(flow), 0)
        room = np.clip(problem.limit - flow, 0, problem.paths.smallest(spare))
        extra = _admitted(problem, problem.in_order(problem.paths.hops, missing, room), spare)
        flow += extra
        if extra.sum() <= _NOT_WORTH_A_ROUND * flow.sum():
            break
    return flow


def shorten(problem: FlowProblem, flow: Floats) -> Floats:
    """Takes flow off detours that the objective does not need. The worst edge gets no worse."""
    paths, flow, load = problem.paths, flow.copy(), problem.load(flow)
    ceiling = problem.capacity * (load / problem.capacity).max(initial=0)
    detour = paths.hops > paths.hops[problem.first_path][paths.owner]
    for _ in range(_ROUNDS):
        spare, astray = _spare(ceiling, load), problem.by_demand(flow * detour)
        # Few paths can take anything, and a product finds them faster than a minimum would.
        is_open = ~detour & (astray > 0)[paths.owner] & (problem.incidence @ (spare == 0) == 0)
        some = replace(problem, paths=paths.take(chosen := np.flatnonzero(is_open)))
        if not len(chosen):
            break
        room = np.clip(problem.limit[chosen] - flow[chosen], 0, some.paths.smallest(spare))
        wanted = room * fitting(astray, some.by_demand(room))[some.paths.owner]
        moved = _admitted(some, wanted, spare)
        kept = 1 - fitting(some.by_demand(moved), astray)
        kept[kept < 1e-12] = 0
        flow = np.where(detour, flow * kept[paths.owner], flow)
        flow[chosen] += moved
        if moved.sum() <= 10 * _NOT_WORTH_A_ROUND * flow.sum():
            break
        load = problem.load(flow)
    return flow


def _admitted(problem: FlowProblem, wanted: Floats, spare: Floats) -> Floats:
    """Each edge shares what it can spare in proportion, and a path gets its worst share."""
    return wanted * problem.paths.smallest(fitting(spare, problem.load(wanted)))


def _spare(capacity: Floats, load: Floats) -> Floats:
    return np.where(load < capacity * (1 - _FULL), capacity - load, 0.0)


def fitting(room: Floats, amount: Floats) -> Floats:
    """The share of each amount that fits."""
    return np.divide(room, amount, out=np.ones(len(room)), where=amount > room)
