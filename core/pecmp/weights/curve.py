"""One group's least oversubscription at every size.

With n slots and weights x, the oversubscription of y is max(y/x) · sum(x) / n. So the best y has
the least max(y/x): it takes the n smallest of all quotients k/x, k = 1, 2, …, as the D'Hondt
method hands out seats. One sort therefore solves every size at once. A port that may not be
pruned takes its first slot out of turn.
"""

import numpy as np

from pecmp.weights.model import ROUNDING, Group, Weights


class Curve:
    """The sizes that beat all smaller ones, known up to `horizon` and extended on demand."""

    def __init__(self, group: Group, target: float, horizon: int) -> None:
        self._wanted = np.array(group.exact, dtype=float)
        self._floor = np.array(group.smallest)
        self._min_size = group.min_size
        self._max_size = min(group.max_size, sum(group.exact))
        self._target = target * ROUNDING
        self._compute(max(horizon, group.min_size))

    def extend(self) -> None:
        self._compute(4 * self.horizon)

    def size_within(self, limit: float, slots: int) -> int:
        """The least size within the limit, or else the best. Exceeds `slots` if that does."""
        while self.errors[-1] > limit and not self.complete:
            if self.horizon >= slots:
                return self.horizon + 1
            self.extend()
        return int(self.sizes[min((self.errors > limit).sum(), len(self.sizes) - 1)])

    def weights(self, size: int) -> Weights:
        added = np.bincount(self._order[: size - self._min_size], minlength=len(self._floor))
        return tuple((self._floor + added).tolist())

    def _compute(self, horizon: int) -> None:
        self.horizon = horizon = min(horizon, self._max_size)
        wanted, floor, total = self._wanted, self._floor, self._wanted.sum()

        # Rounding down loses less than one slot a port, so these quotients cover the horizon.
        counts = (wanted * ((horizon + len(wanted) + 1) / total)).astype(int)
        counts = np.maximum(counts - floor, 0)
        port = np.repeat(np.arange(len(wanted)), counts)
        slot = np.arange(len(port)) - np.repeat(counts.cumsum() - counts - floor - 1, counts)
        quotients = slot / wanted[port]
        turn = quotients.argsort(kind="stable")[: horizon - self._min_size]
        self._order = port[turn]

        sizes = np.arange(self._min_size, horizon + 1)
        level = np.maximum(np.concatenate(([0], quotients[turn])), (floor / wanted).max())
        errors = level * total / sizes
        best = np.minimum.accumulate(errors)
        before = np.concatenate(([np.inf], best[:-1]))
        worthwhile = (errors * ROUNDING < before) & (before > self._target)
        self.sizes, self.errors = sizes[worthwhile], errors[worthwhile]
        self.complete = horizon == self._max_size or bool(best[-1] <= self._target)
