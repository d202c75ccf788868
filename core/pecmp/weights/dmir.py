"""Direct mixed-integer reduction: Algorithm 1 of Precise TE (NSDI 2024), on HiGHS.

Each group minimises the L1 distance between its shares p and y/n, where n = sum(y). That is the
ratio sum|p·n − y| / n, which HiGHS cannot take as an objective. Dinkelbach's method solves it as
a few linear programs instead: a y with sum|p·n − y| − d·n below zero beats the distance d.
"""

from collections.abc import Sequence
from time import monotonic

import highspy
import numpy as np
from numpy.typing import NDArray

from pecmp.weights.model import Group, Weights, carve, entries_used

_NEGLIGIBLE = 1e-9

_Slots = NDArray[np.int_]


def fit(groups: Sequence[Group], table_size: int, seconds: float) -> tuple[list[Weights], bool]:
    """The weights, and whether time ran out on some group, which then has the best found."""
    deadline = monotonic() + seconds
    programs = [_Program(group) for group in groups]
    for done, (program, slots) in enumerate(zip(programs, carve(groups, table_size), strict=True)):
        program.solve(slots, (deadline - monotonic()) / (2 * len(groups) - done))

    unused = table_size - entries_used(groups, (program.weights for program in programs))
    for done, program in enumerate(sorted(programs, key=lambda program: -program.distance)):
        group, size = program.group, sum(program.weights)
        slots = min(size + unused // group.copies, group.max_size)
        if slots > program.slots:
            program.solve(slots, (deadline - monotonic()) / (len(groups) - done))
            unused -= group.copies * (sum(program.weights) - size)
    return [one.weights for one in programs], any(one.timed_out for one in programs)


class _Program:
    """One group's problem, and the best solution so far."""

    def __init__(self, group: Group) -> None:
        self.group, self.weights, self.slots = group, group.smallest, 0
        self._shares = np.array(group.exact, dtype=float) / float(sum(group.exact))
        self._floor = np.array(group.smallest)
        self.distance, self.timed_out = self._distance(self._floor), False

    def solve(self, slots: int, seconds: float) -> None:
        deadline, self.slots, self.timed_out = monotonic() + seconds, slots, False
        if sum(self.group.exact) <= slots:
            self.weights, self.distance = self.group.exact, 0.0
            return
        self._keep_if_better(self._rounded(slots))
        while self.distance > _NEGLIGIBLE and not self.timed_out:
            left = deadline - monotonic()
            self.timed_out = left <= 0
            if self.timed_out or not self._keep_if_better(self._search(slots, left)):
                break

    def _distance(self, weights: _Slots) -> float:
        return float(np.abs(self._shares - weights / weights.sum()).sum())

    def _keep_if_better(self, weights: _Slots) -> bool:
        distance = self._distance(weights)
        if better := distance < self.distance - _NEGLIGIBLE:
            self.weights = tuple((weights // np.gcd.reduce(weights)).tolist())
            self.distance = distance
        return better

    def _rounded(self, size: int) -> _Slots:
        """The best group of exactly this size, so that even a search cut short has a good one."""
        ideal = self._shares * size
        weights: _Slots = np.maximum(ideal.astype(int), self._floor)
        for _ in range(weights.sum() - size):
            weights[np.where(weights > self._floor, weights - ideal, -np.inf).argmax()] -= 1
        weights[np.argsort(weights - ideal, kind="stable")[: size - weights.sum()]] += 1
        return weights

    def _search(self, slots: int, seconds: float) -> _Slots:
        """One Dinkelbach step. The columns are y, then each port's deviation, then n."""
        ports, best = len(self._shares), np.array(self.weights)
        y, deviation, n = np.arange(ports), ports + np.arange(ports), 2 * ports
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("time_limit", seconds)
        lower = np.concatenate((self._floor, np.zeros(ports), [self.group.min_size]))
        highs.addVars(n + 1, lower, np.full(n + 1, slots))
        costs = np.append(np.ones(ports), -self.distance)
        highs.changeColsCost(ports + 1, np.append(deviation, n), costs)
        integer = np.full(ports + 1, highspy.HighsVarType.kInteger, dtype=np.uint8)
        highs.changeColsIntegrality(ports + 1, np.append(y, n), integer)
        highs.addRow(0, 0, ports + 1, np.append(y, n), np.append(np.ones(ports), -1))
        for port, share in enumerate(self._shares):
            columns = np.array([deviation[port], y[port], n])
            for sign in (1, -1):
                highs.addRow(0, highspy.kHighsInf, 3, columns, np.array([1, sign, -sign * share]))
        start = np.concatenate((best, np.abs(self._shares * best.sum() - best), [best.sum()]))
        highs.setSolution(n + 1, np.arange(n + 1), start)
        highs.run()
        self.timed_out = highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        solution = highs.getSolution()
        return np.rint(solution.col_value[:ports]).astype(int) if solution.value_valid else best
