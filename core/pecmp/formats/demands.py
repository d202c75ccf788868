"""Reads and writes demands: CSV with a row per pair or as a square matrix, and SNDlib.

Rates may be as a spreadsheet writes them, in any locale.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from os import PathLike
from typing import NamedTuple

from pecmp.errors import cause_and_remedy
from pecmp.formats.problems import Problems, quote, suggest
from pecmp.formats.rate_cells import RateReader, is_unit, names_a_unit, unit_of_title
from pecmp.formats.sndlib import is_sndlib, parse_sndlib
from pecmp.te_spec import MAX_DEMANDS, MAX_RATE, Demand
from pecmp.text import read_text
from pecmp.units import find_unit, is_bare, parse_unit, spaced, unit_of_heading
from pecmp.wording import listing

MAX_FILE_BYTES = 128 * 2**20

_HEADER_WITHIN = 30  # rows
_EXCEL_HINT = re.compile(r'\A"?sep=.?"?$', re.IGNORECASE | re.MULTILINE)
_HEADINGS = (
    {"src", "source", "from", "origin", "ingress", "sender"},
    {"dst", "dest", "destination", "target", "to", "egress", "receiver"},
    {"demand", "demands", "rate", "traffic", "volume", "bandwidth", "value"},
)
_TOTALS = {"total", "totals", "sum", "grand total"}
_NO_DEMAND = {"", "-", "–", "—"}

_UNIT_WORDS = {"unit", "units", "uom"}
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "day", "hour", "minute", "epoch", "ts", "t"}
_TIME_WORDS |= {"timeslot", "slot", "interval", "period", "step", "timestep", "sample", "snapshot"}
_TIME_WORDS |= {"week", "month", "year", "quarter", "second", "window", "bin", "tick", "when"}
_TIME_WORDS |= {"iteration", "round", "run", "frame", "tm", "matrix"}
_TIME_WORDS |= {f"{word}s" for word in _TIME_WORDS}
_TIME = re.compile(r"\d\d?:\d\d\b|\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}|1\d{9}(?:\d{3})?\b")
_LINE = re.compile(r".*\n|.+")
_ABOVE_ZERO = re.compile("[1-9]")
# A spreadsheet runs a cell that starts so, and in some locales a semicolon starts a cell.
_FORMULA = re.compile(r"(?:^|(?<=;))(?='*[-=+@])")
_GUARDED = re.compile(r"(?:^|(?<=;))'(?='*[-=+@])")


@dataclass(frozen=True, slots=True)
class LoadedDemands:
    demands: tuple[Demand, ...]
    notes: tuple[str, ...] = ()  # what was inferred or ignored


def read_demands(path: str | PathLike[str], nodes: Collection[str]) -> LoadedDemands:
    """Reads demands among `nodes`, or raises one InputError that holds every problem."""
    return parse_demands(read_text(path, MAX_FILE_BYTES), str(path), nodes)


def parse_demands(text: str, file: str, nodes: Collection[str]) -> LoadedDemands:
    reader = _Reader(file, nodes)
    (reader.read_sndlib if is_sndlib(text) else reader.read_csv)(text)
    reader.problems.raise_if_any()
    largest = max((demand.rate for demand in reader.demands), default=0)
    if not largest:
        reader.problems.stop("there is no demand above zero", "add a row such as a,b,10G")
    if largest < 1000:
        reader.notes.append("every demand is below 1 kbit/s: bare numbers are bit/s")
    return LoadedDemands(tuple(reader.demands), tuple(reader.notes))


def demands_csv(demands: Iterable[Demand]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("src", "dst", "demand"))
    writer.writerows((_guarded(src), _guarded(dst), f"{rate:.17g}") for src, dst, rate in demands)
    return text.getvalue()


class _Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without the empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Columns(NamedTuple):
    start: int  # the row of the header or, without one, of the first demand
    header: bool
    src: int  # columns
    dst: int | None = None  # a square matrix has its destinations in the header
    rate: int | None = None
    unit: int | None = None


class _Cell(NamedTuple):
    """One demand, still as text."""

    src: str
    dst: str
    rate: str
    line: int
    unit: str
    time: tuple[str, ...]


class _Reader:
    def __init__(self, file: str, nodes: Collection[str]) -> None:
        self.problems = Problems(file)
        self.demands: list[Demand] = []
        self.notes: list[str] = []
        self._nodes = {name: name for name in nodes}
        self._loose: dict[str, str | None] = {}  # None where two names differ only in case
        for name in nodes:
            self._loose[_folded(name)] = None if _folded(name) in self._loose else name
        self._unknown: set[str] = set()
        self._ignored: dict[str, None] = {}
        self._remark: _Row | None = None  # the first comment that names a unit
        self._undecided: _Row | None = None  # headings of which any may be that of the demand

    def read_sndlib(self, text: str) -> None:
        instance = parse_sndlib(text, self.problems)
        self.notes += instance.notes
        for entry in instance.demands:
            self._add(entry.source, entry.target, instance.bits_per_second(entry), entry.line)

    def read_csv(self, text: str) -> None:
        text = _EXCEL_HINT.sub("", text)
        if not (detected := self._detect(text)):
            if self._undecided:
                line, headings = self._undecided
                cause = f"any of {listing([quote(one) for one in headings], 4)} may be the demand"
                self.problems.stop(cause, "keep one, or start its heading with demand", line)
            self.problems.stop(
                "found neither the columns src, dst and demand nor a row of the fabric's nodes",
                f"start with src,dst,demand and name nodes such as {listing(self._nodes, 3)}",
                1,
            )
        delimiter, columns = detected
        if text.count("\n") > 2 * MAX_DEMANDS:
            self.problems.stop(f"over {2 * MAX_DEMANDS:,} lines", "merge or drop small demands")
        *above, header = islice(self._rows(text, delimiter), columns.start + 1)
        if early := next((row for row in above if _looks_like_a_demand(row)), None):
            cause = "this row comes before the first that names the columns or a known node"
            self.problems.add(cause, "check its names, or remove it", early.line)
        elif above:
            self.notes.append(f"ignored what is above line {header.line}")
        if columns.header:
            self._check_header(columns, header)
            top = islice(self._rows(text, delimiter), columns.start + 1, _HEADER_WITHIN)
            columns = _with_unit_column(columns, top)

        def cells() -> Iterator[_Cell]:
            body = islice(self._rows(text, delimiter), columns.start + columns.header, None)
            return self._cells(columns, header, body)

        # The file is gone through twice, which takes far less memory than its rows would.
        rates = RateReader(delimiter)
        has_bare, has_times = self._survey(cells(), rates)
        unit = self._unit(columns, header, above, has_bare)
        for cell in self._at_one_time(cells()) if has_times else cells():
            try:
                own = parse_unit(cell.unit) if cell.unit else unit
                self._add(cell.src, cell.dst, rates.read(cell.rate, own), cell.line)
            except ValueError as error:
                self.problems.add(*cause_and_remedy(error), cell.line)
        if names := [quote(name) for name in self._ignored if name]:
            self.notes.append(f"ignored {listing(names)}")

    def _survey(self, cells: Iterable[_Cell], rates: RateReader) -> tuple[bool, bool]:
        """Whether any number lacks a unit, and whether any has a time."""
        count, has_bare, has_times = 0, False, False
        for _, _, rate, line, unit, time in cells:
            if _ABOVE_ZERO.search(rate):
                if (count := count + 1) > MAX_DEMANDS:
                    cause = f"over {MAX_DEMANDS:,} demands"
                    self.problems.stop(cause, "merge or drop small ones", line)
                has_bare = has_bare or (not unit and is_bare(rate))
                has_times = has_times or bool(time)
                rates.learn(rate)
        return has_bare, has_times

    def _unit(
        self, columns: _Columns, header: _Row, above: list[_Row], has_bare: bool
    ) -> float | None:
        """That of bare numbers. None where the file has a column for it and names no other."""
        heading = header.cell(columns.src if columns.rate is None else columns.rate)
        heading = heading if columns.header else ""
        own, title, line = find_unit(heading), None, header.line
        try:
            for row in filter(None, (*above, self._remark)) if has_bare and not own else ():
                line = row.line
                if title := unit_of_title(" ".join(row.cells)):
                    break
            else:
                line = header.line
            if has_bare and columns.rate is not None and (own or not title):
                unit = unit_of_heading(heading)
            else:
                unit = parse_unit(named) if (named := own or title) else None
        except ValueError as error:
            self.problems.stop(*cause_and_remedy(error), line)
        if unit and unit != 1:
            self.notes.append(f"took bare numbers in units of {unit:g} bit/s, as the heading says")
        return unit or (1 if columns.unit is None else None)

    def _at_one_time(self, cells: Iterable[_Cell]) -> Iterator[_Cell]:
        """Repeated pairs add up, which for samples of one demand would multiply it."""
        first: dict[tuple[str | None, str | None], tuple[tuple[str, ...], int]] = {}
        for cell in cells:
            pair = self._find(cell.src), self._find(cell.dst)
            time, line = first.setdefault(pair, (cell.time, cell.line))
            if time != cell.time and all(pair):
                cause = (
                    f"this is a time series: line {line} has the demand from {quote(cell.src)} "
                    f"to {quote(cell.dst)} at another time"
                )
                self.problems.stop(cause, "keep one time, or each pair's peak or mean", cell.line)
            yield cell

    def _check_header(self, columns: _Columns, header: _Row) -> None:
        sources, destinations, rates = _HEADINGS
        heading = header.cell(columns.src if columns.rate is None else columns.rate)
        first, *others = _words(heading)
        if columns.rate is None and first in destinations and sources.intersection(others):
            cause = f"{quote(heading)} puts the sources across"
            self.problems.stop(cause, "transpose the matrix, so that they run down", header.line)
        if columns.rate is not None and first not in rates:
            self.notes.append(f"took the column {quote(heading)} as the demand")

    def _rows(self, text: str, delimiter: str) -> Iterator[_Row]:
        lines = (match[0] for match in _LINE.finditer(text))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield _Row(reader.line_num, cells)
        except csv.Error as error:
            self.problems.stop(f"not valid CSV: {error}", "check the quotes", reader.line_num)

    def _detect(self, text: str) -> tuple[str, _Columns] | None:
        for delimiters in (",;\t|", " "):  # spaces come last, or a title could pass for a header
            tops = {d: list(islice(self._rows(text, d), _HEADER_WITHIN)) for d in delimiters}
            by_headings = partial(self._named_columns, may_be_prose=delimiters == " ")
            ways: list[Callable[[int, _Row], _Columns | None]] = [by_headings, self._named_nodes]
            for columns_of, delimiter in product(ways, tops):
                for number, row in enumerate(tops[delimiter]):
                    if columns := columns_of(number, row):
                        return delimiter, columns
        return None

    def _named_columns(self, number: int, row: _Row, may_be_prose: bool) -> _Columns | None:
        headings = [_words(cell) for cell in row.cells]
        # `demand unit` is a column of units, but `demand (unit: Mbps)` is not.
        units = [i for i, own in enumerate(headings) if own[-1] in _UNIT_WORDS]
        unit = units[0] if units and len(headings) > 3 else None
        words = ["" if i == unit else own[0] for i, own in enumerate(headings)]
        found = [[i for i, word in enumerate(words) if word in names] for names in _HEADINGS]
        named = [own[0] for own in found if own]
        if all(self._find(row.cells[column]) for column in named):
            return None
        if not (found[0] and found[1]) or (may_be_prose and not found[2] and len(words) > 3):
            return None
        found[2] = found[2] or self._rate_column(row, [*named, unit])
        if not found[2]:
            return None
        if twice := next((own for own in found if len(own) > 1), None):
            same = " and ".join(quote(row.cells[column]) for column in twice[:2])
            self.problems.stop(f"the columns {same} mean the same", "keep one", row.line)
        return _Columns(number, True, found[0][0], found[1][0], found[2][0], unit)

    def _rate_column(self, row: _Row, taken: Collection[int | None]) -> list[int]:
        """Where none is called the demand: the only one left, or else the only one with a unit."""
        left = [column for column in range(len(row.cells)) if column not in taken]
        likely = [column for column in left if find_unit(row.cells[column])] or left
        if len(likely) > 1 and not self._undecided:
            self._undecided = _Row(row.line, [row.cells[column] for column in likely])
        return likely if len(likely) == 1 else []

    def _named_nodes(self, number: int, row: _Row) -> _Columns | None:
        """The first demand of a list without a header, or else the header of a matrix."""
        known = [column for column, cell in enumerate(row.cells) if self._find(cell)]
        if not known or row.cells[0].startswith("#"):
            return None
        if len(row.cells) == 3 and (0 in known or (_looks_like_a_demand(row) and 2 not in known)):
            return _Columns(number, False, 0, 1, 2)
        numeric = [row.cell(known[0] + offset)[:1].isdigit() for offset in range(3)]
        if known == [known[0], known[0] + 1] and numeric == [False, False, True]:
            return None  # a demand among further columns, which takes a header to read
        first = next(column for column, cell in enumerate(row.cells) if cell)
        corner = first - 1 if first in known else first
        if corner >= 0 and 2 * len(known) >= len(row.cells) - corner - 1:
            return _Columns(number, True, corner)
        return None

    def _cells(self, columns: _Columns, header: _Row, body: Iterable[_Row]) -> Iterator[_Cell]:
        used = columns.src, columns.dst, columns.rate, columns.unit
        spare = [column for column in range(len(header.cells)) if column not in used]
        if columns.rate is None:
            self._ignored |= dict.fromkeys(filter(self._is_remark, header.cells))
        else:
            self._ignored |= dict.fromkeys(header.cells[column] for column in spare)
        timed = {column for column in spare if _TIME_WORDS & {*_words(header.cells[column])}}
        table: tuple[str, ...] = ()  # a repeated header may start the table of another time
        sources: set[str] = set()  # of a matrix; so may a source that comes again
        for row in body:
            src, first = row.cell(columns.src), next(filter(None, row.cells))
            if columns.header and row.cells == header.cells:
                self._ignored[f"line {row.line}"], table = None, (str(row.line),)
            elif self._is_remark(first):
                self._note_remark(row)
                table = (str(row.line),) if first[0] == "#" and _TIME.search(first[:200]) else table
            elif len(row.cells) > len(header.cells):
                cause = f"the row has {len(row.cells)} cells, not {len(header.cells)}"
                self.problems.add(cause, "quote any cell that holds the delimiter", row.line)
            elif columns.dst is not None and columns.rate is not None:
                unit = "" if columns.unit is None else row.cell(columns.unit)
                time = [row.cell(c) for c in spare if c in timed or _TIME.match(row.cell(c))]
                rate = row.cell(columns.rate)
                yield _Cell(src, row.cell(columns.dst), rate, row.line, unit, (*table, *time))
            else:
                table = (str(row.line),) if src in sources else table
                sources.add(src)
                across = zip(header.cells, row.cells, strict=False)
                for dst, cell in islice(across, columns.src + 1, None):
                    is_demand = cell not in _NO_DEMAND and not self._is_remark(dst)
                    if is_demand and self._node(dst, header.line):
                        yield _Cell(src, dst, cell, row.line, "", table)

    def _note_remark(self, row: _Row) -> None:
        self._ignored[f"line {row.line}"] = None
        text = " ".join(row.cells)
        if not self._remark and text.startswith("#") and names_a_unit(text):
            self._remark = row

    def _is_remark(self, cell: str) -> bool:
        return (cell.startswith("#") or cell.casefold() in _TOTALS) and not self._find(cell)

    def _find(self, name: str) -> str | None:
        unguarded = self._nodes.get(_GUARDED.sub("", name)) if "'" in name else None
        return unguarded or self._nodes.get(name) or self._loose.get(_folded(name))

    def _add(self, src: str, dst: str, rate: float, line: int) -> None:
        if len(self.demands) == MAX_DEMANDS:
            self.problems.stop(f"over {MAX_DEMANDS:,} demands", "merge or drop small ones", line)
        if rate > MAX_RATE:
            self.problems.add(f"a demand is above {MAX_RATE:g} bit/s", "check the unit", line)
        source, destination = self._node(src, line), self._node(dst, line)
        if source and destination and rate:
            self.demands.append(Demand(source, destination, rate))

    def _node(self, name: str, line: int) -> str | None:
        if not (node := self._find(name)) and name not in self._unknown:
            self._unknown.add(name)
            remedy = suggest(name, self._nodes, "name one of its hosts or switches")
            self.problems.add(f"the fabric has no node {quote(name)}", remedy, line)
        return node


def _with_unit_column(columns: _Columns, rows: Iterable[_Row]) -> _Columns:
    """A column that holds units is one of units, whatever its heading."""
    if columns.rate is None or columns.unit is not None:
        return columns
    used = columns.src, columns.dst, columns.rate
    demands = (row for row in rows if row.cell(columns.rate)[:1].isdigit())
    found = (i for row in demands for i, c in enumerate(row.cells) if i not in used and is_unit(c))
    return columns._replace(unit=next(found, None))


def _looks_like_a_demand(row: _Row) -> bool:
    return len(row.cells) > 2 and all(row.cells) and row.cells[-1][0].isdigit()


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(heading: str) -> list[str]:
    return re.split(r"\W+", spaced(heading).casefold().lstrip("# "))


def _guarded(name: str) -> str:
    return _FORMULA.sub("'", name)
