"""A group before it has rows: its ports, their weights, and which of them share a fate."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pecmp.spans import Spans
from pecmp.table import Group
from pecmp.topology import Port

Rows = tuple[Group, ...]
"""A route's row for each offset selector; just one row where there is no choice."""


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


def fates_of(node_ports: Sequence[Port], ports: Sequence[int]) -> tuple[int, ...]:
    """Numbers the ports so that a re-path must go from one number to another.

    Parallel links to one switch fail with it, so they share a number, unless that switch is the
    only way on: then all that a re-path can escape is the link.
    """
    numbers: dict[str, int] = {}
    fates = tuple(numbers.setdefault(node_ports[port].peer, len(numbers)) for port in ports)
    return fates if len(numbers) > 1 else tuple(range(len(ports)))
