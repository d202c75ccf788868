"""Rates as spreadsheets write them, in any locale."""

import re
from collections.abc import Iterable

from pecmp.errors import BadValue
from pecmp.formats.problems import quote
from pecmp.units import parse_rate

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


def unit_in(heading: str) -> float | None:
    """The unit that a heading such as `demand (Gbit/s)` gives to bare numbers."""
    if not (
        match := _UNIT.search(heading) or _BARE_PREFIX.search(heading) or _SUFFIX.search(heading)
    ):
        return None
    if match[2].lower().startswith("byte") or match[2] in ("B", "Bps", "B/s"):
        raise BadValue(f"{quote(heading)} means bytes", "give bits, as in Mbit/s")
    return parse_rate(f"1{match[1]}")


class RateReader:
    """Whether 1,500 is one and a half depends on the file's other numbers and its delimiter."""

    def __init__(self, cells: Iterable[str], delimiter: str, unit: float) -> None:
        self._unit = unit
        numbers = (_split(cell)[0] for cell in cells if "." in cell or "," in cell)
        telling = {marks[0] for number in numbers if len(marks := _possible_marks(number)) == 1}
        self._mark = telling.pop() if len(telling) == 1 else None
        self._point_is_decimal = delimiter != ";"

    def __call__(self, cell: str) -> float:
        """Bit/s. The error's message is "cause; remedy"."""
        if cell.isascii() and cell.isdigit():
            return float(cell) * self._unit
        number, suffix = _split(cell)
        marks = _possible_marks(number)
        if not number or not marks:
            raise BadValue(f"{quote(cell)} is not a rate", "write bit/s from 0 up, or 10G")
        mark = marks[0]
        if _EITHER.fullmatch(number):
            if not self._mark and not ("." in number and self._point_is_decimal):
                raise BadValue(
                    f"{quote(cell)} may have a decimal mark or a thousands separator",
                    "save numbers without separators, or not with three decimals",
                )
            mark = self._mark or "."
        plain = number.replace("," if mark == "." else ".", "").replace(",", ".")
        has_own_unit = suffix[-1:].isalpha()
        return parse_rate(plain + suffix) * (1 if has_own_unit else self._unit)


def _split(cell: str) -> tuple[str, str]:
    match = _CELL.fullmatch(_SPACED_THOUSANDS.sub("", cell[:100]))
    return (match[1], match[2]) if match else ("", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, style in _STYLES.items() if style.fullmatch(number)]
