"""Divides a table between groups so that the worst of them is as good as it can be.

A step takes a group to the next size on its curve. Only a step of the worst group can lower the
worst error, so taking steps in order of the error that they relieve is exact. Once the worst
group's step no longer fits, the others use what is left in the same order.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pecmp.weights.curve import Curve
from pecmp.weights.model import Group, Weights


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
