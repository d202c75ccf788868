"""Rates as a spreadsheet writes them, in any locale, and the units that it gives them."""

import re

from pecmp.errors import BadValue
from pecmp.formats.problems import quote
from pecmp.units import find_unit, is_bare, parse_rate

_CELL = re.compile(r"\+?([\d.,]*\d[\d.,]*)(.*)", re.DOTALL)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_STATED_UNIT = re.compile(r"\bunits?\s*[:=]\s*(\S[^,;)\]]*)", re.IGNORECASE)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_STYLES = {  # by decimal mark; groups of two are India's
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}


class RateReader:
    """Whether 1,500 is one and a half depends on the file's other numbers and its delimiter.

    So it must `learn` every cell before it reads one.
    """

    def __init__(self, delimiter: str) -> None:
        self._point_is_decimal = delimiter != ";"
        self._marks: set[str] = set()  # those that some number can only have as its decimal mark

    def learn(self, cell: str) -> None:
        if ("." in cell or "," in cell) and len(marks := _possible_marks(_split(cell)[0])) == 1:
            self._marks.add(marks[0])

    def read(self, cell: str, unit: float | None) -> float:
        """Bit/s. `unit` is that of a bare number, if it is known. Raises BadValue."""
        if unit and cell.isascii() and cell.isdigit():
            return float(cell) * unit
        number, suffix = _split(cell)
        marks = _possible_marks(number)
        if not number or not marks:
            raise BadValue(f"{quote(cell)} is not a rate", "write bit/s from 0 up, or 10G")
        mark = self._likely_mark(cell, number) if _EITHER.fullmatch(number) else marks[0]
        plain = number.replace("," if mark == "." else ".", "").replace(",", ".")
        rate = parse_rate(plain + suffix)
        if not rate or not is_bare(suffix):
            return rate
        if not unit:
            raise BadValue(f"{quote(cell)} has no unit", "fill in the column of units")
        return rate * unit

    def _likely_mark(self, cell: str, number: str) -> str:
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if "." in number and self._point_is_decimal:
            return "."
        cause = f"{quote(cell)} may have a decimal mark or a thousands separator"
        raise BadValue(cause, "save numbers without separators, or not with three decimals")


def is_unit(cell: str) -> bool:
    return find_unit(cell) == cell


def names_a_unit(text: str) -> bool:
    """As `in Mbit/s` does, but not `upgraded to 10 Gbit/s`."""
    return bool(_STATED_UNIT.search(text) or (find_unit(text) and not _quantity_in(text)))


def unit_of_title(text: str) -> str | None:
    """As written, so it may be unreadable. Raises BadValue if it may be that of something else."""
    if quantity := _quantity_in(text):
        cause = f"{quote(quantity)} may or may not give the unit of the bare numbers"
        raise BadValue(cause, "name the unit in their heading, as in demand (Mbit/s)")
    stated = _STATED_UNIT.search(text)
    return find_unit(text) or (stated and stated[1].strip())


def _quantity_in(text: str) -> str | None:
    """A number other than a year, followed by the text's unit."""
    unit = find_unit(text)
    found = unit and re.search(
        rf"(?<![\w.:/-])(?!(?:19|20)\d\d\b)[\d.]+ {re.escape(unit)}", text[:1000]
    )
    return found[0] if found else None


def _split(cell: str) -> tuple[str, str]:
    match = _CELL.fullmatch(_SPACED_THOUSANDS.sub("", cell[:100]))
    return (match[1], match[2]) if match else ("", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, style in _STYLES.items() if style.fullmatch(number)]
