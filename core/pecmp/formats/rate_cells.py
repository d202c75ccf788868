"""Rates as a spreadsheet writes them, in any locale."""

import re

from pecmp.errors import BadValue
from pecmp.formats.problems import quote
from pecmp.units import is_bare, parse_rate

_CELL = re.compile(r"\+?([\d.,]*\d[\d.,]*)(.*)", re.DOTALL)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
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


def _split(cell: str) -> tuple[str, str]:
    match = _CELL.fullmatch(_SPACED_THOUSANDS.sub("", cell[:100]))
    return (match[1], match[2]) if match else ("", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, style in _STYLES.items() if style.fullmatch(number)]
