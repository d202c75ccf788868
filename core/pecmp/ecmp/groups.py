"""Applies the weight policy, and turns its weights into groups that fit each table."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

from pecmp.ecmp.hop_rows import HopRows
from pecmp.errors import CompileError
from pecmp.routing import NextHops, Routing
from pecmp.selectors import BANKS
from pecmp.spans import Spans
from pecmp.table import MAX_GROUP_SLOTS, Group
from pecmp.topology import Port, Topology, WeightPolicy
from pecmp.weights import Algorithm, Reduction, TableTooSmallError, reduce_groups
from pecmp.weights.capacity import capacity_routing
from pecmp.weights.explicit import explicit_routing

Rows = tuple[Group, ...]
"""A route's row for each offset selector; just one row where there is no choice."""

Note = Callable[[str], None]

_GOOD_ENOUGH = 1.002  # without it, fractional weights would fill any table
_SPREAD_KEPT = 1.02
_UNLIMITED_GROUP_SLOTS = 512


class Members(NamedTuple):
    ports: tuple[int, ...]
    weights: tuple[int, ...]
    fates: tuple[int, ...]  # see `fates_of`
    max_positions: int | None = None  # a cap on distinct offset rows, where the table is tight

    @property
    def slots(self) -> Group:
        """Row 0. Ports are sorted by peer, so each neighbour's slots are contiguous."""
        return tuple(p for p, w in zip(self.ports, self.weights, strict=True) for _ in range(w))

    @property
    def heaviest(self) -> int:
        """The number of slots of the neighbour that has most."""
        totals: Counter[int] = Counter()
        for fate, weight in zip(self.fates, self.weights, strict=True):
            totals[fate] += weight
        return max(totals.values())

    @property
    def lopsided(self) -> bool:
        """One neighbour holds over half, so no row can both leave it and keep the shares."""
        return len(self.ports) > 1 and 2 * self.heaviest > sum(self.weights)

    @property
    def positions(self) -> int:
        """How many rows, row 0 included, can differ from each other in every column."""
        if len(self.ports) == 1:
            return 1
        positions = max(2, sum(self.weights) // self.heaviest)
        return min(positions, self.max_positions or positions)


Groups = Mapping[str, Sequence[tuple[Spans, Members]]]


@cache
def _one_port(ports: tuple[int, ...], cap: int | None) -> Members:
    return Members(ports, (1,), (0,), cap)


def fates_of(node_ports: Sequence[Port], ports: Sequence[int]) -> tuple[int, ...]:
    """Numbers the ports so that a re-path must go from one number to another.

    Parallel links to one switch fail with it, so they share a number, unless that switch is the
    only way on: then all that a re-path can escape is the link.
    """
    numbers: dict[str, int] = {}
    fates = tuple(numbers.setdefault(node_ports[port].peer, len(numbers)) for port in ports)
    return fates if len(numbers) > 1 else tuple(range(len(ports)))


def weighted_routing(topology: Topology, shortest: Routing, note: Note) -> Routing:
    match topology.policy.weights:
        case WeightPolicy.EQUAL:
            return shortest
        case WeightPolicy.EXPLICIT:
            return explicit_routing(topology, shortest)
        case WeightPolicy.CAPACITY:
            return capacity_routing(topology, shortest)
        case WeightPolicy.TE:
            from pecmp.te.tables import te_routing  # loads NumPy

            return te_routing(topology, shortest, fitted_routing, note)


def fitted_routing(topology: Topology, routing: Routing) -> Routing:
    """`routing` with the whole weights that the tables would get."""
    hops = topology.regardless_of_drains(HopRows)
    groups = GroupFitter(topology, hops, Algorithm.OPTIMAL).groups(routing)
    return {
        node: tuple(
            wanted.with_slots(members.ports, members.weights)
            for wanted, (_, members) in zip(routing[node], own, strict=True)
        )
        for node, own in groups.items()
    }


class GroupFitter:
    """Makes every node's groups, and records how far each switch is from its weights."""

    def __init__(self, topology: Topology, hops: HopRows, algorithm: Algorithm) -> None:
        self._topology, self._hops, self._algorithm = topology, hops, algorithm
        self._shared: dict[Members, Members] = {}
        self._reductions: dict[object, Reduction] = {}
        self.oversubscription: dict[str, float] = {}
        self._over_spread = _SPREAD_KEPT, ""  # the worst excess, and its switch

    def groups(self, routing: Routing) -> Groups:
        """Hosts that share their routes and their neighbours share their groups too."""
        groups: dict[str, Sequence[tuple[Spans, Members]]] = {}
        firsts: dict[object, str] = {}
        for node, routes in routing.items():
            peers = [port.peer for port in self._topology.ports[node]]
            first = firsts.setdefault((id(routes), self._topology.nodes[node].table, *peers), node)
            groups[node] = self._fit(node, routes) if first == node else groups[first]
            if first in self.oversubscription:
                self.oversubscription[node] = self.oversubscription[first]
        return groups

    def notes(self) -> Iterator[str]:
        excess, switch = self._over_spread
        if switch:
            yield (
                f"rounding gives a next hop of {switch} {excess:.2f} times the share that the"
                " spread allows it; a larger table would do better"
            )

    def _fit(self, node: str, routes: Sequence[NextHops]) -> list[tuple[Spans, Members]]:
        choices = [hops for hops in routes if len(hops.ports) > 1]
        weights: Sequence[Sequence[int]] = [(1,) * len(hops.ports) for hops in choices]
        cap = None
        if any(hops.weights for hops in choices):
            reduction, cap = self._reduce_to_table(node, choices)
            weights = reduction.groups
            if reduction.worst > 1:
                self.oversubscription[node] = reduction.worst
            excess = max(map(NextHops.over_limits, choices, weights))
            self._over_spread = max(self._over_spread, (excess, node))
        fitted = iter(weights)
        return [
            (hops.destinations, self._members(node, hops, next(fitted), cap))
            if len(hops.ports) > 1
            else (hops.destinations, _one_port(hops.ports, cap))
            for hops in routes
        ]

    def _members(
        self, node: str, hops: NextHops, weights: Sequence[int], cap: int | None
    ) -> Members:
        ports = tuple(compress(hops.ports, weights))
        fates = fates_of(self._topology.ports[node], ports)
        members = Members(ports, tuple(filter(None, weights)), fates, cap)
        return self._shared.setdefault(members, members)

    def _reduce_to_table(
        self, node: str, choices: Sequence[NextHops]
    ) -> tuple[Reduction, int | None]:
        """A tight table gets one offset row per group, and spends the rest on precision."""
        groups, members = self._budget(node)
        row_count = 2 if self._topology.policy.offset else 1
        if self._topology.policy.weights is not WeightPolicy.TE:
            ideal = self._reduce(choices, None, None, 1)
            fitted = zip(choices, ideal.groups, strict=True)
            used = {self._members(node, hops, weights, None) for hops, weights in fitted}
            rows = {own: own.positions if row_count > 1 else 1 for own in used}
            slots = sum(count * sum(own.weights) for own, count in rows.items())
            if (groups is None or sum(rows.values()) <= groups) and (
                members is None or slots <= members
            ):
                return ideal, None
        try:
            groups = None if groups is None else max(1, groups // row_count)
            return self._reduce(choices, members, groups, row_count), 2
        except TableTooSmallError as error:
            # Its remedies are not settings of a fabric.
            cause = f"{node}, in each of its two banks: {error.cause}"
            raise CompileError(cause, remedy="raise its table limits") from error

    def _budget(self, node: str) -> tuple[int | None, int | None]:
        """The groups and members of one bank that hop rows leave over."""
        limits = self._topology.nodes[node].table
        choices = self._hops.choices(node) if self._hops.count else []
        taken = len({port for _, own in choices if len(own.ports) > 1 for port in own.ports})
        if choices and self._topology.policy.weights is WeightPolicy.TE:
            taken = len(self._topology.ports[node])  # a detour makes a group of a lone hop too
        groups, members = (
            None if limit is None else max(1, limit // len(BANKS) - taken)
            for limit in (limits.groups, limits.members)
        )
        return groups, members

    def _reduce(
        self, choices: Sequence[NextHops], members: int | None, groups: int | None, copies: int
    ) -> Reduction:
        wanted = [hops.weights or (1,) * len(hops.ports) for hops in choices]
        ports = [hops.ports for hops in choices]
        fewest = tuple(hops.fewest_ports for hops in choices)
        key = tuple(wanted), tuple(ports), fewest, members, groups, copies
        if key not in self._reductions:
            engineered = self._topology.policy.weights is WeightPolicy.TE
            roomy = max(_UNLIMITED_GROUP_SLOTS, *map(len, ports))
            reduce = partial(
                reduce_groups,
                wanted,
                members,
                algorithm=self._algorithm,
                prune=engineered,  # elsewhere a light port may be the only way round a fault
                ports=ports,
                volumes=[sum(hops.weights or ()) for hops in choices] if engineered else None,
                copies=[copies] * len(choices),
                max_group_size=min(MAX_GROUP_SLOTS, roomy if members is None else MAX_GROUP_SLOTS),
                max_groups=groups,
                target=_GOOD_ENOUGH,
            )
            try:
                self._reductions[key] = reduce(min_ports=fewest)
            except TableTooSmallError:  # the spread gives way, and `notes` says so
                self._reductions[key] = reduce()
        return self._reductions[key]
