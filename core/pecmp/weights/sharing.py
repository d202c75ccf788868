"""Lets groups with different weights use the same table entries.

Choosing what to share is a covering problem, so this is a search without a proof: for a bound on
the error, each group in turn adopts an installed group that keeps it within the bound, or else
installs its own smallest one that does. Bisection finds a low bound at which the result fits.
"""

from collections.abc import Sequence

import numpy as np

from pecmp.weights.curve import Curve
from pecmp.weights.model import ROUNDING, Group, Weights, oversubscription

_BISECTIONS = 20
_CANDIDATES = 256  # installed groups that others may adopt; keeps the search linear


def worst_error(groups: Sequence[Group], reduced: Sequence[Weights]) -> float:
    pairs = zip(groups, reduced, strict=True)
    return max(g.volume * (oversubscription(g.exact, weights) - 1) for g, weights in pairs)


def search(
    groups: Sequence[Group], table_size: int, max_groups: int, target: float
) -> list[Weights] | None:
    """Weights that fit thanks to sharing, if any are found."""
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
