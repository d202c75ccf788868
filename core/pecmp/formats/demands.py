"""Reads and writes demands: CSV with a row per pair or as a square matrix, and SNDlib.

Rates may be as a spreadsheet writes them, in any locale.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from os import PathLike
from typing import NamedTuple

from pecmp.errors import BadValue, cause_and_remedy
from pecmp.formats.problems import Problems, quote, suggest
from pecmp.formats.sndlib import is_sndlib, parse_sndlib
from pecmp.te_spec import MAX_DEMANDS, MAX_RATE, Demand
from pecmp.text import read_text
from pecmp.units import parse_rate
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

_CELL = re.compile(r"\+?([\d.,]*\d[\d.,]*)(.*)", re.DOTALL)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_STYLES = {  # by decimal mark; groups of two are India's
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}
_UNIT = re.compile(
    r"(?<![a-z])(kilo|mega|giga|tera|[kmgt]?)(bps|bit/s|bits/s|b/s|bits?|bytes?)(?![a-z])", re.I
)
_BARE_PREFIX = re.compile(r"[(\[]\s*([kmgt])(b?)\s*[)\]]", re.IGNORECASE)
_SUFFIX = re.compile(r"_([kmgt])(b)$", re.IGNORECASE)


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
    writer.writerows((src, dst, f"{rate:.17g}") for src, dst, rate in demands)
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

    def read_sndlib(self, text: str) -> None:
        instance = parse_sndlib(text, self.problems)
        self.notes += instance.notes
        for entry in instance.demands:
            self._add(entry.source, entry.target, instance.bits_per_second(entry), entry.line)

    def read_csv(self, text: str) -> None:
        text = _EXCEL_HINT.sub("", text)
        if not (detected := self._detect(text)):
            self.problems.stop(
                "found neither the columns src, dst and demand nor a row of the fabric's nodes",
                f"start with src,dst,demand and name nodes such as {listing(self._nodes, 3)}",
                1,
            )
        delimiter, columns = detected
        if text.count("\n") > 2 * MAX_DEMANDS:
            self.problems.stop(f"over {2 * MAX_DEMANDS:,} lines", "merge or drop small demands")
        rows = list(self._rows(text, delimiter))
        above, header = rows[: columns.start], rows[columns.start]
        if early := next((row for row in above if _looks_like_a_demand(row)), None):
            cause = "this row comes before the first that names the columns or a known node"
            self.problems.add(cause, "check its names, or remove it", early.line)
        elif above:
            self.notes.append(f"ignored what is above line {header.line}")
        if columns.header:
            self._check_header(columns, header)
        body = rows[columns.start + columns.header :]
        cells = list(self._cells(columns, header, body))
        try:
            headings = [header.cell(columns.src if columns.rate is None else columns.rate)]
            headings = headings * columns.header + [" ".join(row.cells) for row in above]
            unit = next(filter(None, map(_unit_in, headings)), 1.0)
        except ValueError as error:
            self.problems.stop(*cause_and_remedy(error), header.line)
        if unit != 1:
            self.notes.append(f"took bare numbers in units of {unit:g} bit/s, as the heading says")
        rate_of = _RateReader((cell for _, _, cell, _ in cells), delimiter, unit)
        for src, dst, cell, line in cells:
            try:
                self._add(src, dst, rate_of(cell), line)
            except ValueError as error:
                self.problems.add(*cause_and_remedy(error), line)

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
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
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
            for columns_of, delimiter in product((self._named_columns, self._named_nodes), tops):
                for number, row in enumerate(tops[delimiter]):
                    if columns := columns_of(number, row):
                        return delimiter, columns
        return None

    def _named_columns(self, number: int, row: _Row) -> _Columns | None:
        words = [_words(cell)[0] for cell in row.cells]
        found = [[i for i, word in enumerate(words) if word in names] for names in _HEADINGS]
        named = [own[0] for own in found if own]
        if all(self._find(row.cells[column]) for column in named):
            return None
        if len(row.cells) == 3 and not found[2]:  # beside the two ends, `Mbps` or `peak` will do
            found[2] = [column for column in range(3) if column not in named]
        if not all(found):
            return None
        if twice := next((own for own in found if len(own) > 1), None):
            same = " and ".join(quote(row.cells[column]) for column in twice[:2])
            self.problems.stop(f"the columns {same} mean the same", "keep one", row.line)
        return _Columns(number, True, *(own[0] for own in found))

    def _named_nodes(self, number: int, row: _Row) -> _Columns | None:
        """The first demand of a list without a header, or else the header of a matrix."""
        known = [column for column, cell in enumerate(row.cells) if self._find(cell)]
        if not known or row.cells[0].startswith("#"):
            return None
        if len(row.cells) == 3 and (0 in known or (_looks_like_a_demand(row) and 2 not in known)):
            return _Columns(number, False, 0, 1, 2)
        first = next(column for column, cell in enumerate(row.cells) if cell)
        corner = first - 1 if first in known else first
        if corner >= 0 and 2 * len(known) >= len(row.cells) - corner - 1:
            return _Columns(number, True, corner)
        return None

    def _cells(
        self, columns: _Columns, header: _Row, body: list[_Row]
    ) -> Iterator[tuple[str, str, str, int]]:
        """Source, destination, rate and line of each demand, all still as text."""
        ignored = dict.fromkeys(
            name
            for column, name in enumerate(header.cells)
            if (column not in columns[2:] if columns.rate is not None else self._is_remark(name))
        )
        for row in body:
            src, first = row.cell(columns.src), next(filter(None, row.cells))
            if self._is_remark(first) or (columns.header and row.cells == header.cells):
                ignored[f"line {row.line}"] = None
            elif len(row.cells) > len(header.cells):
                cause = f"the row has {len(row.cells)} cells, not {len(header.cells)}"
                self.problems.add(cause, "quote any cell that holds the delimiter", row.line)
            elif columns.dst is not None and columns.rate is not None:
                yield src, row.cell(columns.dst), row.cell(columns.rate), row.line
            else:
                for dst, cell in list(zip(header.cells, row.cells, strict=False))[
                    columns.src + 1 :
                ]:
                    is_demand = cell not in _NO_DEMAND and not self._is_remark(dst)
                    if is_demand and self._node(dst, header.line):
                        yield src, dst, cell, row.line
        if names := [quote(name) for name in ignored if name]:
            self.notes.append(f"ignored {listing(names)}")

    def _is_remark(self, cell: str) -> bool:
        return (cell.startswith("#") or cell.casefold() in _TOTALS) and not self._find(cell)

    def _find(self, name: str) -> str | None:
        return self._nodes.get(name) or self._loose.get(_folded(name))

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


def _looks_like_a_demand(row: _Row) -> bool:
    return len(row.cells) > 2 and all(row.cells) and row.cells[-1][0].isdigit()


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(heading: str) -> list[str]:
    return re.split(r"[\W_]+", heading.casefold().lstrip("# "))


def _unit_in(heading: str) -> float | None:
    """The unit that a heading such as `demand (Gbit/s)` gives to bare numbers."""
    if not (
        match := _UNIT.search(heading) or _BARE_PREFIX.search(heading) or _SUFFIX.search(heading)
    ):
        return None
    if match[2].lower().startswith("byte") or match[2] in ("B", "Bps", "B/s"):
        raise BadValue(f"{quote(heading)} means bytes", "give bits, as in Mbit/s")
    return parse_rate(f"1{match[1]}")


class _RateReader:
    """Whether 1,500 is one and a half depends on the file's other numbers and its delimiter."""

    def __init__(self, cells: Iterable[str], delimiter: str, unit: float) -> None:
        self._unit = unit
        numbers = (_split(cell)[0] for cell in cells if "." in cell or "," in cell)
        telling = {marks[0] for number in numbers if len(marks := _possible_marks(number)) == 1}
        self._mark = telling.pop() if len(telling) == 1 else None
        self._point_is_decimal = delimiter != ";"

    def __call__(self, cell: str) -> float:
        """Bit/s. Raises BadValue."""
        if cell.isascii() and cell.isdigit():
            return float(cell) * self._unit
        number, suffix = _split(cell)
        marks = _possible_marks(number)
        if not number or not marks:
            raise BadValue(f"{quote(cell)} is not a rate", "write bit/s from 0 up, or 10G")
        mark = marks[0]
        if _EITHER.fullmatch(number):
            if not self._mark and not ("." in number and self._point_is_decimal):
                cause = f"{quote(cell)} may have a decimal mark or a thousands separator"
                raise BadValue(cause, "save numbers without separators, or not with three decimals")
            mark = self._mark or "."
        plain = number.replace("," if mark == "." else ".", "").replace(",", ".")
        has_own_unit = suffix[-1:].isalpha()
        return parse_rate(plain + suffix) * (1 if has_own_unit else self._unit)


def _split(cell: str) -> tuple[str, str]:
    match = _CELL.fullmatch(_SPACED_THOUSANDS.sub("", cell[:100]))
    return (match[1], match[2]) if match else ("", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, style in _STYLES.items() if style.fullmatch(number)]
