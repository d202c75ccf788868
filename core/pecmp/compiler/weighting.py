"""Applies the weight policy, and turns its weights into whole slots that fit each table."""

from collections.abc import Callable, Sequence
from itertools import compress

from pecmp.compiler.hops import HopRows
from pecmp.compiler.members import Groups, Members, fates_of
from pecmp.errors import CompileError
from pecmp.routing import NextHops, Routing
from pecmp.selectors import BANKS
from pecmp.spans import Spans
from pecmp.table import MAX_GROUP_SLOTS
from pecmp.topology import Topology, WeightPolicy
from pecmp.weights import Algorithm, Reduction, TableTooSmallError, reduce_groups

Note = Callable[[str], None]

_GOOD_ENOUGH = 1.002  # without it, fractional weights would fill any table
_UNLIMITED_GROUP_SLOTS = 512


def weighted_routing(topology: Topology, shortest: Routing, note: Note) -> Routing:
    match topology.policy.weights:
        case WeightPolicy.EQUAL:
            return shortest
        case WeightPolicy.EXPLICIT:
            from pecmp.weights.explicit import explicit_routing

            return explicit_routing(topology, shortest)
        case WeightPolicy.CAPACITY:
            from pecmp.weights.capacity import capacity_routing

            return capacity_routing(topology, shortest)
        case WeightPolicy.TE:
            from pecmp.te.routing import te_routing

            return te_routing(topology, shortest, note)


class GroupFitter:
    """Makes every node's groups, and records how far each switch is from its weights."""

    def __init__(self, topology: Topology, hops: HopRows, algorithm: Algorithm) -> None:
        self._topology, self._hops, self._algorithm = topology, hops, algorithm
        self._shared: dict[Members, Members] = {}
        self._reductions: dict[object, Reduction] = {}
        self.oversubscription: dict[str, float] = {}

    def groups(self, routing: Routing) -> Groups:
        return {node: self._fit(node, routes) for node, routes in routing.items()}

    def _fit(self, node: str, routes: Sequence[NextHops]) -> list[tuple[Spans, Members]]:
        choices = [hops for hops in routes if len(hops.ports) > 1]
        weights: Sequence[Sequence[int]] = [(1,) * len(hops.ports) for hops in choices]
        cap = None
        if any(hops.weights for hops in choices):
            reduction, cap = self._reduce_to_table(node, choices)
            weights = reduction.groups
            if reduction.worst > 1:
                self.oversubscription[node] = reduction.worst
        fitted = iter(weights)
        return [
            (
                h.destinations,
                self._members(node, h, next(fitted) if len(h.ports) > 1 else (1,), cap),
            )
            for h in routes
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
            used = {
                self._members(node, *own, None) for own in zip(choices, ideal.groups, strict=True)
            }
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
            cause = str(error).partition(";")[0]  # its remedies are not settings of a fabric
            raise CompileError(
                f"{node}, in each of its two banks: {cause}", remedy="raise its table limits"
            ) from error

    def _budget(self, node: str) -> tuple[int | None, int | None]:
        """The groups and members of one bank that hop rows leave over."""
        limits = self._topology.nodes[node].table
        choices = self._hops.choices(node) if self._hops.count else []
        taken = len({port for _, own in choices if len(own.ports) > 1 for port in own.ports})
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
        key = tuple(wanted), tuple(ports), members, groups, copies
        if key not in self._reductions:
            engineered = self._topology.policy.weights is WeightPolicy.TE
            roomy = max(_UNLIMITED_GROUP_SLOTS, *map(len, ports))
            self._reductions[key] = reduce_groups(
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
        return self._reductions[key]
