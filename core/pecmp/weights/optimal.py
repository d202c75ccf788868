"""Divides a table between groups so that the worst of them is as good as it can be.

A step takes a group to the next size on its curve. Only a step of the worst group can lower the
worst error, so taking steps in order of the error that they relieve is exact. Once the worst
group's step no longer fits, the others use what is left in the same order.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pecmp.weights.model import ROUNDING, Group, Weights, oversubscription

_BISECTIONS = 20
_CANDIDATES = 256  # installed groups that others may adopt; keeps the search linear


class Curve:
    """One group's least oversubscription at every size that beats all smaller ones.

    With n slots and weights x, the oversubscription of y is max(y/x) · sum(x) / n. So the best y
    has the least max(y/x): it takes the n smallest of all quotients k/x, k = 1, 2, …, as the
    D'Hondt method hands out seats. One sort therefore solves every size up to `horizon`, which
    grows on demand. A port that may not be pruned takes its first slot out of turn.
    """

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


def fit(groups: Sequence[Group], table_size: int, target: float) -> list[Weights]:
    """Minimises the largest volume × (oversubscription − 1)."""
    fair_size = table_size // sum(group.copies for group in groups)
    everyone = [_Climber(g, Curve(g, target, min(2 * fair_size, 1024))) for g in groups]
    room = table_size - sum(group.copies * group.min_size for group in groups)
    climbers = everyone
    while climbers := [one for one in climbers if len(one.costs) and one.costs[0] <= room]:
        costs = np.concatenate([one.costs for one in climbers])
        affordable = _most_urgent(np.concatenate([one.urgency for one in climbers]), costs, room)
        starts = np.cumsum([0] + [len(one.costs) for one in climbers[:-1]])
        taken = np.add.reduceat(affordable, starts, dtype=int).tolist()
        moves = [(one, steps) for one, steps in zip(climbers, taken, strict=True) if steps]
        if short_sighted := [one for one, steps in moves if one.passes_horizon(steps)]:
            for one in short_sighted:
                one.look_further()
            continue
        room -= int(costs[affordable].sum())
        for one, steps in moves:
            one.climb(steps)
    return [one.weights() for one in everyone]


def _most_urgent(
    urgency: NDArray[np.float64], costs: NDArray[np.int_], room: int
) -> NDArray[np.bool_]:
    """Marks steps, most urgent first, until one does not fit. Halving takes linear time."""
    levels, prices, cutoff = urgency, costs, -np.inf
    while len(levels):
        middle = np.partition(levels, len(levels) // 2)[len(levels) // 2]
        above, below = levels > middle, levels < middle
        if prices @ above > room:
            levels, prices = levels[above], prices[above]
        elif (spent := prices @ ~below) <= room:
            levels, prices, room = levels[below], prices[below], room - spent
        else:
            cutoff, room = middle, room - prices @ above
            break
    chosen = urgency > cutoff
    (ties,) = np.nonzero(urgency == cutoff)
    chosen[ties[costs[ties].cumsum() <= room]] = True
    return chosen


class _Climber:
    """A group's place on its curve, and the cost and urgency of each step still ahead."""

    costs: NDArray[np.int_]
    urgency: NDArray[np.float64]

    def __init__(self, group: Group, curve: Curve) -> None:
        self._group, self._curve, self._place = group, curve, 0
        self._list_steps()

    def passes_horizon(self, steps: int) -> bool:
        return steps == len(self.costs) and not self._curve.complete

    def look_further(self) -> None:
        self._curve.extend()
        self._list_steps()

    def climb(self, steps: int) -> None:
        self._place += steps
        self.costs, self.urgency = self.costs[steps:], self.urgency[steps:]

    def weights(self) -> Weights:
        return self._curve.weights(self._curve.sizes[self._place])

    def _list_steps(self) -> None:
        curve = self._curve
        sizes = curve.sizes[self._place :]
        if not curve.complete:  # the step past the horizon costs at least this much
            sizes = np.concatenate((sizes, [curve.horizon + 1]))
        self.costs = (sizes[1:] - sizes[:-1]) * self._group.copies
        self.urgency = (curve.errors[self._place :][: len(self.costs)] - 1) * self._group.volume


def worst_error(groups: Sequence[Group], reduced: Sequence[Weights]) -> float:
    pairs = zip(groups, reduced, strict=True)
    return max(g.volume * (oversubscription(g.exact, weights) - 1) for g, weights in pairs)


def fit_by_sharing(
    groups: Sequence[Group], table_size: int, max_groups: int, target: float
) -> list[Weights] | None:
    """Lets groups with different weights use the same table entries; None if they do not fit so.

    Choosing what to share is a covering problem, so this is a search without a proof: for a bound
    on the error, each group in turn adopts an installed group that keeps it within the bound, or
    else installs its own smallest one that does. Bisection finds a low bound at which all fit.
    """
    cover = _Cover(groups, table_size, max_groups, target)
    best = cover.within(np.inf)
    if best is None:
        return None
    high = worst_error(groups, best)
    low = min(high, *(group.volume for group in groups)) * 1e-6
    for _ in range(_BISECTIONS):
        bound = (low * high) ** 0.5
        found = cover.within(bound)
        if found and (error := worst_error(groups, found)) < high:
            best, high = found, error
        else:
            low = bound
    return best


class _Cover:
    def __init__(
        self, groups: Sequence[Group], table_size: int, max_groups: int, target: float
    ) -> None:
        self._groups, self._table_size, self._target = groups, table_size, target
        self._max_groups = max_groups
        self._curves = [Curve(group, target, 2 * len(group.exact)) for group in groups]
        ports = dict.fromkeys(port for group in groups for port in group.ports)
        column = {port: index for index, port in enumerate(ports)}
        self._width = len(column)
        self._columns = [np.array([column[port] for port in group.ports]) for group in groups]
        self._shares = [np.array(g.exact, dtype=float) / float(sum(g.exact)) for g in groups]

    def within(self, bound: float) -> list[Weights] | None:
        installed = np.zeros((_CANDIDATES, self._width), dtype=np.int32)
        sizes, copies = np.zeros((2, _CANDIDATES), dtype=int)
        count, room, reduced = 0, self._table_size, []
        for index, group in enumerate(self._groups):
            limit = max(self._target, 1 + bound / group.volume) * ROUNDING
            rows, size = installed[:count, self._columns[index]], sizes[:count]
            errors = (rows / self._shares[index]).max(axis=1) / size
            usable = (errors <= limit) & (copies[:count] == group.copies)
            usable &= (rows.sum(axis=1) == size) & (size <= group.max_size)
            usable &= np.count_nonzero(rows, axis=1) >= group.min_size
            if usable.any():
                reduced.append(tuple(rows[np.where(usable, errors, np.inf).argmin()].tolist()))
                continue
            slots = self._curves[index].size_within(limit, room // group.copies)
            if slots * group.copies > room or count == self._max_groups:
                return None
            own = self._curves[index].weights(slots)
            if count < _CANDIDATES:
                installed[count, self._columns[index]] = own
                sizes[count], copies[count] = slots, group.copies
            count, room = count + 1, room - slots * group.copies
            reduced.append(own)
        return reduced
