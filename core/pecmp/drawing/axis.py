"""Axes: a range with round ends, its ticks and their labels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pecmp.units import display_unit, format_quantity

_TICKS = 5


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]
    log: bool = False

    def fraction(self, value: float) -> float:
        """Where a value lies, from 0 at the low end to 1 at the high end."""
        if self.log:
            return math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def linear_axis(values: Iterable[float], unit: str, *, tight: bool = False) -> Axis:
    """An axis that holds zero and ends on ticks or, if `tight`, just spans the values."""
    finite = [value for value in values if math.isfinite(value)]
    if not tight or len(set(finite)) < 2:
        finite.append(0)
    low, high = min(finite), max(finite)
    if high - low < max(1e-7 * abs(high), 1e-15):  # too narrow for labels to tell apart
        high = low + max(abs(low), 1)
    step = _round_step((high - low) / (_TICKS + 3 * tight))
    if not tight:
        low, high = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    factor, suffix = display_unit(max(-low, high), unit)
    numbers = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    ticks = {n * step: f"{n * step / factor:,.10g}{suffix}" if n else "0" for n in numbers}
    return Axis(low, high, ticks)


def log_axis(values: Iterable[float], unit: str) -> Axis:
    positive = [value for value in values if 0 < value < math.inf] or [1.0]
    least, most = min(positive) / 1.05, max(positive) * 1.05
    decades = range(math.floor(math.log10(least)), math.ceil(math.log10(most)) + 1)
    multiples = (1, 2, 5) if most / least < 300 else (1,)
    marks = [multiple * 10.0**decade for decade in decades for multiple in multiples]
    low, high = max(m for m in marks if m <= least), min(m for m in marks if m >= most)
    marks = [mark for mark in marks if low <= mark <= high]
    ticks = {mark: format_quantity(mark, unit) for mark in marks[:: 1 + len(marks) // 11]}
    return Axis(low, high, ticks, log=True)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least * (1 - 1e-9))
