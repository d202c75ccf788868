"""Flow-size distributions, as published: a line for each size, with the share of flows up to it."""

import logging
import math
import random
import re
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from pecmp.errors import InputError, Problem
from pecmp.text import read_text
from pecmp.units import spaced
from pecmp.wording import counted

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**20
MAX_SIZE = 10**15
_MAX_PROBLEMS = 20
_REMEDY = "write a size in bytes and its cumulative share on each line, as in 10000,0.15"
_NUMBER = re.compile(
    r"\+?(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[+-]?\d{1,3})?%?", re.IGNORECASE | re.ASCII
)
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_OTHER_UNIT = re.compile(r"\b([kmg]i?b|(kilo|mega|[km])bytes|bits|packets|pkts)\b", re.IGNORECASE)


@dataclass(frozen=True)
class FlowSizes:
    """Sizes are spread evenly between two points."""

    name: str
    points: tuple[tuple[float, float], ...]  # bytes and share; both rise, and the share ends at 1
    notes: tuple[str, ...] = ()  # what was inferred or ignored

    @property
    def mean(self) -> float:
        steps = pairwise(((self.points[0][0], 0.0), *self.points))
        return sum((low + high) / 2 * (upto - below) for (low, below), (high, upto) in steps)

    def quantile(self, share: float) -> int:
        index = bisect_left(self.points, share, key=lambda point: point[1])
        (low, below), (high, upto) = self.points[max(index - 1, 0)], self.points[index]
        part = (share - below) / (upto - below) if upto > below else 0
        return max(1, round(low + (high - low) * part))

    def sample(self, count: int, draw: random.Random) -> list[int]:
        """One size from each of `count` equal strata, shuffled, so that few flows show the tail."""
        sizes = [self.quantile((number + draw.random()) / count) for number in range(count)]
        draw.shuffle(sizes)
        return sizes


class _Point(NamedTuple):
    line: int
    size: float
    share: float
    columns: int


def read_flow_sizes(path: str | PathLike[str]) -> FlowSizes:
    sizes = parse_flow_sizes(read_text(path, MAX_FILE_BYTES), str(path))
    for note in sizes.notes:
        log.warning("note: %s: %s", path, note)
    return sizes


def parse_flow_sizes(text: str, file: str) -> FlowSizes:
    """Shares may be fractions or percentages; the last one tells which.

    Simulators' files may start with the mean size, or have a column between size and share.
    """
    points: list[_Point] = []
    problems: list[Problem] = []
    notes: list[str] = []
    for line, content in enumerate(text.split("\n"), start=1):
        cells, is_first = _cells(content.partition("#")[0]), not points and not problems
        try:
            if is_first and not notes and len(cells) == 1 and _NUMBER.fullmatch(cells[0]):
                notes.append(f"ignored the lone number on line {line}, which is usually the mean")
            elif cells and not (is_first and _is_heading(content, cells)):
                points.append(_point(line, cells, points[-1] if points else None))
        except ValueError as error:
            problems.append(Problem(str(error), _REMEDY, file, line))
            if len(problems) == _MAX_PROBLEMS:
                break
    if problems:
        raise InputError(problems)
    if not points:
        raise InputError.of("holds no flow sizes", _REMEDY, file)
    last = points[-1]
    if not any(math.isclose(last.share, whole, rel_tol=1e-3) for whole in (1, 100)):
        cause = f"the last share is {last.share:g}, neither 1 nor 100"
        raise InputError.of(cause, "give cumulative shares, in the last column", file, last.line)
    if last.columns == 3:
        notes.append(
            "ignored the middle column and took the sizes as bytes; in such files they are "
            "usually packets, and then need multiplying by 1460"
        )
    shares = tuple((point.size, point.share / last.share) for point in points)
    return FlowSizes(Path(file).stem, shares, tuple(notes))


def _is_heading(content: str, cells: list[str]) -> bool:
    if not cells[0][0].isalpha() or (len(cells) == 2 and cells[1][0].isdigit()):
        return False
    if unit := _OTHER_UNIT.search(spaced(content)):
        raise ValueError(f"the sizes seem to be in {unit[0]}")
    return True


def _point(line: int, cells: list[str], previous: _Point | None) -> _Point:
    columns = previous.columns if previous else 3 if len(cells) == 3 else 2
    if len(cells) != columns:
        raise ValueError(f"the line has {counted(len(cells), 'value')}, not {columns}")
    if wrong := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
        raise ValueError(f"{wrong[0][:40]!r} is not a plain number from 0 up")
    size = cells[0] if previous else ",".join(cells[:-1])
    if _MAY_BE_THOUSANDS.fullmatch(size):
        raise ValueError(f"the size {size} may have a thousands separator")
    if cells[0].endswith("%") or float(cells[0]) > MAX_SIZE:
        raise ValueError(f"{cells[0]} is not a size up to {MAX_SIZE:.0e} bytes")
    point = _Point(line, float(cells[0]), float(cells[-1].removesuffix("%")), columns)
    if previous and (point.size < previous.size or point.share < previous.share):
        raise ValueError(f"the size or the share is below that of line {previous.line}")
    return point


def _cells(content: str) -> list[str]:
    """Beside any other separator, a comma is a decimal comma."""
    content = re.sub(r"\s+%", "%", content).replace('"', "").strip()
    if separator := next((mark for mark in ";|" if mark in content), None):
        cells = content.split(separator)
    elif re.search(r"[^,\s]\s+[^,\s]", content):
        cells = content.split()
    else:
        cells = content.split(",")
    return [cell.strip().replace(",", ".") for cell in cells if cell.strip(" \t,")]
