"""Iterative greedy reduction: Algorithm 2 of Precise TE (NSDI 2024)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pecmp.weights.model import ROUNDING, Group, Weights, carve

TRIALS = 100  # scales tried for one group; ITER in Algorithm 2


def fit(groups: Sequence[Group], table_size: int, target: float) -> list[Weights]:
    """Reduces each group to its part of the table.

    As printed, the algorithm may keep a trial that is too large, and then relaxes the limit of
    all groups until that one fits, which leaves most of the table empty. Here only trials that
    fit count, so the limit stays at `target`.
    """
    parts = zip(groups, carve(groups, table_size), strict=True)
    return [_reduce(group, slots, target) for group, slots in parts]


def _reduce(group: Group, slots: int, limit: float) -> Weights:
    """A group that is stuck above the limit loses its lightest port, for as long as that helps."""
    wanted = np.array(group.exact, dtype=float)
    heaviest_first = np.argsort(-wanted, kind="stable")
    ports = min(len(wanted), slots)
    best, error = _best_trial(wanted, heaviest_first[:ports], slots, limit)
    if error > limit * ROUNDING and sum(group.exact) <= slots:  # the scales skipped it
        return group.exact
    while error > limit * ROUNDING and (ports := ports - 1) >= group.min_size:
        pruned, its_error = _best_trial(wanted, heaviest_first[:ports], slots, limit)
        if its_error * ROUNDING >= error:
            break
        best, error = pruned, its_error
    return best


def _best_trial(
    wanted: NDArray[np.float64], ports: NDArray[np.intp], slots: int, limit: float
) -> tuple[Weights, float]:
    """Of the scales that fit, each rounded up, the first within the limit or else the best."""
    kept = wanted[ports]
    top = int(np.ceil(kept[0] * slots / kept.sum()))
    heaviest = np.arange(1, top + 1, -(-top // TRIALS))
    rows = np.zeros((len(heaviest), len(wanted)), dtype=int)
    rows[:, ports] = np.ceil(np.outer(heaviest, kept) / kept[0] / ROUNDING)
    rows //= np.gcd.reduce(rows, axis=1, keepdims=True)
    rows = rows[rows.sum(axis=1) <= slots]
    errors = (rows / wanted).max(axis=1) * wanted.sum() / rows.sum(axis=1)
    good = errors <= limit * ROUNDING
    chosen = good.argmax() if good.any() else errors.argmin()
    return tuple(rows[chosen].tolist()), float(errors[chosen])
