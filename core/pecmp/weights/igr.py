"""Iterative greedy reduction: Algorithm 2 of Precise TE (NSDI 2024)."""

from collections.abc import Sequence
from math import floor

import numpy as np

from pecmp.weights.model import ROUNDING, Group, Weights, carve

STEP = 0.05
PATIENCE = 3  # relaxations that may leave a group's size unchanged before it loses a port
TRIALS = 100  # scales tried for one group; ITER in Algorithm 2


def fit(groups: Sequence[Group], table_size: int, target: float) -> list[Weights]:
    """Relaxes one limit for all groups, largest first, until each fits its part of the table."""
    everyone = [_Trials(*pair) for pair in zip(groups, carve(groups, table_size), strict=True)]
    largest_first = sorted(everyone, key=lambda one: -one.size)
    limit, too_large = target, sum(not one.fits for one in everyone)
    while True:
        for one in largest_first:
            too_large -= not one.fits
            one.reduce(limit)
            too_large += not one.fits
            if not too_large:
                return [other.weights for other in everyone]
        left = [one for one in everyone if not one.fits]
        # Where no port can go, the steps before the last change nothing that lasts.
        gap = 0 if any(one.can_prune for one in left) else max(o.least for o in left) - limit
        limit += STEP * max(1, floor(gap / STEP))
        for one in left:
            if one.stalls >= PATIENCE and one.can_prune:
                one.prune()


class _Trials:
    """One group at a series of scales, each rounded up, as far as the first that is too large."""

    def __init__(self, group: Group, slots: int) -> None:
        self._group, self._slots = group, slots
        self._wanted = np.array(group.exact, dtype=float)
        self._kept = np.argsort(-self._wanted, kind="stable")
        self.weights, self.size, self.stalls = group.exact, sum(group.exact), 0
        self._scale()

    @property
    def fits(self) -> bool:
        return self.size <= self._slots

    @property
    def can_prune(self) -> bool:
        return len(self._kept) > self._group.min_size

    @property
    def least(self) -> float:
        """The lowest limit under which the group fits."""
        return float(self._errors[self._sizes <= self._slots].min())

    def reduce(self, limit: float) -> None:
        good = self._errors <= limit * ROUNDING
        chosen = good.argmax() if good.any() else self._errors.argmin()
        size = int(self._sizes[chosen])
        self.stalls = self.stalls + 1 if size == self.size else 0
        self.weights, self.size = tuple(self._rows[chosen].tolist()), size

    def prune(self) -> None:
        self._kept, self.stalls = self._kept[:-1], 0
        self._scale()

    def _scale(self) -> None:
        kept = self._wanted[self._kept]
        top = int(np.ceil(kept[0] * self._slots / kept.sum()))
        heaviest = np.arange(1, top + 1, -(-top // TRIALS))
        rows = np.zeros((len(heaviest), len(self._wanted)), dtype=int)
        rows[:, self._kept] = np.ceil(np.outer(heaviest, kept) / kept[0] / ROUNDING)
        rows = rows[: rows.sum(axis=1).searchsorted(self._slots, side="right") + 1]
        self._rows = rows // np.gcd.reduce(rows, axis=1, keepdims=True)
        self._sizes = self._rows.sum(axis=1)
        self._errors = (self._rows / self._wanted).max(axis=1) * self._wanted.sum() / self._sizes
