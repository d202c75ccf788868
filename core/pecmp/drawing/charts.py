"""Draws lines, distributions and bars, on axes with round ends."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from pecmp.drawing import svg
from pecmp.drawing.figures import Bars, Cdf, Lines
from pecmp.drawing.svg import Palette, Picture, Point
from pecmp.units import display_unit, format_quantity

WIDTH = 560
_PLOT_HEIGHT = 240
_BAR, _BAR_GAP, _GROUP_GAP = 15, 2, 12
_MAX_BARS = 48  # beyond this, bars become lines over the categories
_MUTED = 0.68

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


class _Plot:
    """The legend, the grid and the labels around a plotting area."""

    def __init__(
        self, colours: Mapping[str, str], left: float, height: float, headroom: float = 10
    ) -> None:
        entries = [(svg.shorten(name, 60), colour, None) for name, colour in colours.items()]
        keys, used = svg.legend(entries if len(entries) > 1 else [], 0, WIDTH)
        self.left, self.right = left, WIDTH - 32.0
        self.top = used + headroom
        self.bottom = self.top + height
        self.picture = Picture(WIDTH, self.bottom + 46, keys)
        self.add = self.picture.elements.append

    def x(self, axis: Axis, value: float) -> float:
        return self.left + axis.fraction(value) * (self.right - self.left)

    def y(self, axis: Axis, value: float) -> float:
        return self.bottom - axis.fraction(value) * (self.bottom - self.top)

    def x_axis(self, axis: Axis, label: str) -> None:
        for value, shown in axis.ticks.items():
            x = self.x(axis, value)
            self._rule((x, self.top), (x, self.bottom), 0.08)
            self.add(svg.text(shown, x, self.bottom + 14, "middle", opacity=_MUTED, font_size=12))
        self.add(svg.text(label, (self.left + self.right) / 2, self.bottom + 36, "middle"))

    def y_axis(self, axis: Axis, label: str) -> None:
        for value, shown in axis.ticks.items():
            y = self.y(axis, value)
            self._rule((self.left, y), (self.right, y), 0.08 if value else 0.4)
            self.add(svg.text(shown, self.left - 8, y, "end", opacity=_MUTED, font_size=12))
        middle = (self.top + self.bottom) / 2
        self.add(svg.text(label, 8, middle, "middle", transform=f"rotate(-90 8 {middle:.0f})"))

    def marks(self, axis: Axis, marks: Mapping[str, float]) -> None:
        free_from = -math.inf
        for name, value in sorted(marks.items(), key=lambda mark: mark[1]):
            x, half = self.x(axis, value), svg.text_width(name, 12) / 2
            self._rule((x, self.top - 4), (x, self.bottom), 0.6, stroke_dasharray="3 4")
            middle = min(max(x, half, free_from + half), WIDTH - half)
            self.add(svg.text(name, middle, self.top - 13, "middle", font_size=12))
            free_from = middle + half + 8

    def curves(self, curves: Mapping[str, Sequence[Point]], colours: Mapping[str, str]) -> None:
        for name, points in curves.items():
            line = svg.polyline(_thinned(points), colours[name], 2.25)
            line.append(svg.tooltip(name))
            self.add(line)
            if len(points) <= 16:
                for x, y in points:
                    self.add(svg.element("circle", cx=x, cy=y, r=3, fill=colours[name]))

    def _rule(self, start: Point, end: Point, opacity: float, **style: object) -> None:
        self.add(svg.polyline([start, end], "currentColor", 1, opacity=opacity, **style))


def draw_lines(chart: Lines, palette: Palette) -> Picture:
    series = {
        name: [(x, y) for x, y in points if math.isfinite(x) and math.isfinite(y)]
        for name, points in chart.series.items()
    }
    every = [point for points in series.values() for point in points]
    across = linear_axis([*(x for x, _ in every), *chart.marks.values()], chart.x_unit, tight=True)
    up = linear_axis((y for _, y in every), chart.y_unit)
    colours = palette.colours(series)
    plot = _Plot(colours, _margin_for(up), _PLOT_HEIGHT, headroom=26)
    plot.x_axis(across, chart.x_label)
    plot.y_axis(up, chart.y_label)
    plot.marks(across, chart.marks)
    curves = {n: [(plot.x(across, x), plot.y(up, y)) for x, y in own] for n, own in series.items()}
    plot.curves(curves, colours)
    return plot.picture


def draw_cdf(chart: Cdf, palette: Palette) -> Picture:
    every = [value for samples in chart.series.values() for value in samples]
    across = (log_axis if chart.log else linear_axis)(every, chart.x_unit)
    up = linear_axis([1], "%")
    colours = palette.colours(chart.series)
    plot = _Plot(colours, _margin_for(up), _PLOT_HEIGHT, headroom=26)
    plot.x_axis(across, chart.x_label + (" (log scale)" if chart.log else ""))
    plot.y_axis(up, chart.y_label)
    labels_at: list[float] = []
    for name, samples in chart.series.items():
        if not len(samples):
            continue
        finished = sorted(filter(math.isfinite, samples))
        points, y = [(plot.left, plot.bottom)], plot.bottom
        for done, value in enumerate(finished, start=1):
            x = plot.x(across, value)
            points += [(x, y), (x, y := plot.y(up, done / len(samples)))]
        plot.add(svg.polyline(_thinned([*points, (plot.right, y)]), colours[name], 2.25))
        if never := len(samples) - len(finished):
            y = y - 11 if y > plot.top + 40 else y + 13
            while any(abs(y - other) < 14 for other in labels_at):
                y += -14 if y > (plot.top + plot.bottom) / 2 else 14
            labels_at.append(y)
            label = f"{never:,} of {len(samples):,} never"
            plot.add(svg.text(label, plot.right, y, "end", fill=colours[name], font_size=12))
    return plot.picture


def draw_bars(chart: Bars, palette: Palette) -> Picture:
    if len(chart.categories) * len(chart.series) > _MAX_BARS:
        return draw_lines(_as_lines(chart), palette)
    every = [value for values in chart.series.values() for value in values]
    axis = linear_axis([*every, *chart.marks.values()], chart.unit)
    colours = palette.colours(chart.series)
    names = [svg.shorten(name, 28) for name in chart.categories]
    group = len(colours) * (_BAR + _BAR_GAP) + _GROUP_GAP
    left = max(map(svg.text_width, names), default=0) + 12
    plot = _Plot(colours, left, group * len(names), headroom=26 if chart.marks else 10)
    widest = max((svg.text_width(format_quantity(v, chart.unit), 12) for v in every), default=0)
    plot.right = min(plot.right, WIDTH - widest - 8)
    plot.x_axis(axis, chart.label)
    plot.marks(axis, chart.marks)
    for row, name in enumerate(names):
        plot.add(svg.text(name, left - 10, plot.top + (row + 0.5) * group, "end"))
    zero = plot.x(axis, 0)
    for index, (name, values) in enumerate(chart.series.items()):
        for row, value in enumerate(values):
            y = plot.top + row * group + _GROUP_GAP / 2 + index * (_BAR + _BAR_GAP) + 1
            start, end = sorted((zero, plot.x(axis, value) if math.isfinite(value) else zero))
            box = {"x": start, "y": y, "width": max(end - start, 1), "height": _BAR}
            plot.add(svg.element("rect", svg.tooltip(name), rx=2, fill=colours[name], **box))
            shown = format_quantity(value, chart.unit)
            plot.add(svg.text(shown, end + 6, y + _BAR / 2, font_size=12))
    return plot.picture


def _as_lines(chart: Bars) -> Lines:
    count = len(chart.categories)
    levels = {name: [(1.0, y), (count, y)] for name, y in chart.marks.items()}
    series = {name: list(enumerate(values, start=1)) for name, values in chart.series.items()}
    lines = Lines(chart.title, {**levels, **series}, chart.label, chart.unit, x_unit="")
    first, last = (svg.shorten(chart.categories[end], 24) for end in (0, -1))
    return replace(lines, x_label=f"From {first} to {last}")


def _margin_for(axis: Axis) -> float:
    return 30 + max(svg.text_width(label, 12) for label in axis.ticks.values())


def _thinned(points: Sequence[Point]) -> list[Point]:
    """At most four points per pixel column, which look the same as all of them."""
    kept: list[Point] = []
    for _, column in groupby(points, key=lambda point: int(point[0])):
        own = list(column)
        heights = [y for _, y in own]
        ends = {0, heights.index(min(heights)), heights.index(max(heights)), len(own) - 1}
        kept += (own[index] for index in sorted(ends))
    return kept
