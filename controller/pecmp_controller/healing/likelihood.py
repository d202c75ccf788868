"""How well faults explain the counts of probes, as a log-likelihood ratio against no fault at all.

Sets of paths are the bits of an integer, and a fault is the set of the paths through it.
"""

from collections.abc import Sequence
from math import log, prod

BACKGROUND_LOSS = 0.001
_FITTING_STEPS = 25


class Sums:
    """Adds up a number for each of a set of paths, one binary digit at a time."""

    def __init__(self, values: Sequence[int]) -> None:
        self._planes = [
            sum(1 << index for index, value in enumerate(values) if value >> digit & 1)
            for digit in range(max(values, default=0).bit_length())
        ]

    def __call__(self, paths: int) -> int:
        return sum((paths & plane).bit_count() << d for d, plane in enumerate(self._planes))


def gain(sent: int, lost: int, loss: float | None = None) -> float:
    """Of paths that lose the share `loss` or, by default, the share that fits them best."""
    if loss is None:
        loss = max(lost / sent if sent else 0, BACKGROUND_LOSS)
    outcomes = (lost, loss, BACKGROUND_LOSS), (sent - lost, 1 - loss, 1 - BACKGROUND_LOSS)
    return sum(count * log(max(odds, 1e-300) / usual) for count, odds, usual in outcomes if count)


def joint_gain(faults: Sequence[int], sent: Sums, lost: Sums) -> float:
    """Of faults whose losses add up where they share a path, fitted by expectation maximisation."""
    cells = [(members, sent(paths), lost(paths)) for members, paths in _overlaps(faults)]
    totals = list(map(sent, faults))
    shares = [lost(paths) / total for paths, total in zip(faults, totals, strict=True)]

    def loss(members: tuple[int, ...]) -> float:
        return 1 - (1 - BACKGROUND_LOSS) * prod(1 - shares[member] for member in members)

    for _ in range(_FITTING_STEPS):
        blame = [0.0] * len(faults)
        for members, _, missing in cells:
            each = missing / loss(members)
            for member in members:
                blame[member] += each * shares[member]
        shares[:] = (own / total for own, total in zip(blame, totals, strict=True))
    return sum(gain(count, missing, loss(members)) for members, count, missing in cells)


def _overlaps(faults: Sequence[int]) -> list[tuple[tuple[int, ...], int]]:
    """The faults' paths, split by which of the faults they cross."""
    cells: list[tuple[tuple[int, ...], int]] = [((), -1)]
    for number, fault in enumerate(faults):
        inside = [((*members, number), paths & fault) for members, paths in cells]
        outside = [(members, paths & ~fault) for members, paths in cells]
        cells = [cell for cell in inside + outside if cell[1]]
    return [cell for cell in cells if cell[0]]
