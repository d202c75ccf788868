"""The terms that every reduction algorithm shares."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from heapq import nlargest

from pecmp.errors import CompileError

Weights = tuple[int, ...]

ROUNDING = 1 + 1e-12
"""Oversubscriptions within this factor of each other differ only by floating-point error."""


class Algorithm(StrEnum):
    OPTIMAL = "optimal"
    WCMP = "wcmp"
    IGR = "igr"
    DMIR = "dmir"


class TableTooSmallError(CompileError):
    """Not even the smallest allowed form of every group fits."""


@dataclass(frozen=True, slots=True)
class Reduction:
    """Integer weights in input order. A zero is a port that was pruned or had no weight."""

    groups: tuple[Weights, ...]
    oversubscription: tuple[float, ...]
    entries: int  # a shared group counts once
    distinct: int  # groups left after sharing
    pruned: int  # ports that had a weight and lost it
    timed_out: bool = False  # `dmir` might have done better with more time

    @property
    def worst(self) -> float:
        return max(self.oversubscription, default=1.0)


@dataclass(frozen=True, slots=True)
class Group:
    """A checked group, without its unweighted ports."""

    ports: tuple[Hashable, ...]
    exact: Weights  # the smallest integers in the ratio asked for
    volume: float
    copies: int  # table entries per slot
    min_size: int  # also the number of ports that it must keep
    max_size: int

    @property
    def smallest(self) -> Weights:
        """One slot on each of the heaviest ports that the group must keep."""
        indexes = range(len(self.exact))
        if self.min_size == len(indexes):
            return (1,) * self.min_size
        kept = set(nlargest(self.min_size, indexes, key=self.exact.__getitem__))
        return tuple(int(index in kept) for index in indexes)


def oversubscription(wanted: Sequence[float], got: Sequence[float]) -> float:
    """The most that any port receives, as a multiple of its intended share. 1 is exact."""
    worst = max(y / x for x, y in zip(wanted, got, strict=True) if y)
    return max(1.0, worst * sum(wanted) / sum(got))


def entries_used(groups: Iterable[Group], reduced: Iterable[Weights]) -> int:
    """The table space taken if no two groups share."""
    return sum(g.copies * sum(weights) for g, weights in zip(groups, reduced, strict=True))


def carve(groups: Sequence[Group], table_size: int) -> list[int]:
    """Table carving, with which IGR and DMIR start.

    A group gets a slot for each port, and of the rest a part in proportion to its volume. Where a
    slot for each port is too much, it is sure only of the ports that it must keep.
    """

    def spare(sizes: Sequence[int]) -> int:
        return table_size - sum(g.copies * size for g, size in zip(groups, sizes, strict=True))

    assured = [min(len(group.exact), group.max_size) for group in groups]
    if spare(assured) < 0:
        assured = [group.min_size for group in groups]
    per_volume = spare(assured) / sum((Fraction(group.volume) for group in groups), Fraction())
    return [
        min(size + per_volume * Fraction(group.volume) // group.copies, group.max_size)
        for group, size in zip(groups, assured, strict=True)
    ]
