"""Checks of single groups, and of the choices that follow each other on a path."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from math import gcd

from pecmp.analysis.graph import Stop
from pecmp.analysis.rows import OffsetRows
from pecmp.hashing import HashFunction
from pecmp.plan import Plan
from pecmp.table import Group
from pecmp.topology import WeightPolicy
from pecmp.verify.distances import Distances

_LINEAR = {HashFunction.CRC16, HashFunction.CRC32, HashFunction.XOR}


def membership_problem(plan: Plan, stop: Stop, live: Distances) -> str | None:
    """A group that uses a drained link or, under equal weights, leaves out a shortest path."""
    topology, ports = plan.topology, plan.topology.ports[stop.name]
    shortest = live.next_ports(stop.name)
    for index in sorted(stop.next.keys() - shortest):
        if not topology.in_service(ports[index].link):
            return f"{stop.name} uses its drained link to {ports[index].peer}"
    missing = shortest.difference(stop.matrix.row(0))
    if missing and topology.policy.weights is WeightPolicy.EQUAL:
        return f"{stop.name} leaves out its shortest path through {ports[min(missing)].peer}"
    return None


class ShareCheck:
    def __init__(self, plan: Plan, rows: OffsetRows) -> None:
        self._plan, self._selectors = plan, rows.reachable
        self._unequal: dict[int, int | None] = {}

    def unequal_selector(self, stop: Stop) -> int | None:
        """A selector whose row splits traffic otherwise than row 0 does."""
        matrix = stop.matrix
        if id(matrix) not in self._unequal:
            wanted = _shares(matrix.row(0))
            unequal = (s for s in self._selectors if _shares(matrix.row(s)) != wanted)
            self._unequal[id(matrix)] = next(unequal, None)
        return self._unequal[id(matrix)]

    def dominant_neighbour(self, stop: Stop) -> str | None:
        """The next hop that has over half of row 0, which no escaping row can match."""
        row = stop.matrix.row(0)
        neighbours = Counter(stop.next[port].name for port in row)
        counts = neighbours if len(neighbours) > 1 else Counter(map(str, row))
        return neighbours.most_common(1)[0][0] if 2 * max(counts.values()) > len(row) else None


class PolarisationCheck:
    """Finds two choices on one path whose hashes are tied, so that some ways are never taken."""

    def __init__(self, plan: Plan) -> None:
        self._nodes = plan.topology.nodes

    def pairs(self, stops: list[Stop]) -> Iterator[tuple[Stop, Stop]]:
        kinds: dict[object, tuple[Stop, int]] = {}
        for stop in stops:
            if stop.branches:
                for later, mask in kinds.values():
                    if mask & stop.downstream and self._tied(stop, later):
                        yield stop, stops[(mask & stop.downstream).bit_length() - 1]
                kind = stop.hash, len(stop.matrix.rows[0]), self._nodes[stop.name].tier
                example, mask = kinds.get(kind, (stop, 0))
                kinds[kind] = example, mask | 1 << stop.number

    def _tied(self, first: Stop, later: Stop) -> bool:
        # Going up and coming down, a tier chooses twice; traffic from its other members evens out.
        tiers = self._nodes[first.name].tier, self._nodes[later.name].tier
        climbs = any(self._nodes[after.name].tier > tiers[0] for after in first.next.values())
        if tiers[0] == tiers[1] and climbs:
            return False
        common = gcd(len(first.matrix.rows[0]), len(later.matrix.rows[0]))
        if first.hash == later.hash:
            return common > 1
        function = first.hash.function
        return function is later.hash.function and function in _LINEAR and common % 2 == 0


def _shares(row: Group) -> dict[int, Fraction]:
    return {port: Fraction(slots, len(row)) for port, slots in Counter(row).items()}
