"""Rates and durations, as people write them."""

import math
import re
from decimal import Decimal

from pecmp.errors import BadValue

MIN_SPEED, MAX_SPEED = 10**3, 10**15
_LEAST_WITHOUT_UNIT = 10**6

_NUMBER = r"(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(e[+-]?\d{1,2})?"
_RATE = re.compile(
    _NUMBER + r"\s*(kilo|mega|giga?|tera|[kmgt]?)\s?(b|bps|be|e|(?:b|bits?)/s(?:ec)?|bits?)?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(kilo|mega|giga|tera|[kmgt]?)[ -]?(bits?|bytes?|be?|)"
    r"(ps|(?: ?/ ?| ?per ?| )s(?:ec(?:ond)?)?)?",
    re.IGNORECASE,
)
# Wider than what can be read, so that an odd unit is refused and not overlooked.
_LIKE_A_UNIT = re.compile(
    r"""\b(?: (?: (?:kilo|mega|giga|tera|[kmgt][ie]bi)[ -]? | [kmgtp]i? )?
              (?: [bp]ps | b(?=/s) | (?:bit|byte|octet|packet|pkt|erlang|baud)s?(?:ps|persec)? )
            | [kmgt]i?b[septy]? | [kmg]o(?=/s)
        )\b (?: (?<!ps) (?: \s*(?:/|per\b)\s*\w* | \ s\b ) )?
        | (?<=[(\[]) \s*[kmgt]\s* (?=[)\]])""",
    re.IGNORECASE | re.VERBOSE,
)
_NO_UNITS = re.compile(
    r"demands?|traffic|bandwidth|capacity|speed|volume|value|throughput|rate|\b(?:bw|load|flow"
    r"|amount|weight|size|offered|forecast|peak|avg|average|mean|max|total|in|units?|p\d\d"
    r"|(?:19|20)\d\d)\b",
    re.IGNORECASE,
)
_MULTIPLIER = re.compile(r"(?<![a-z\d])x?\d+\b|thousand|illion", re.IGNORECASE)
_WORD_BREAK = re.compile(r"_|(?<=[a-z]{2})(?=[A-Z])")
_DIGIT_SEPARATOR = re.compile(r"(?<=\d)_(?=\d)")
_DURATION = re.compile(_NUMBER + r"\s*(ns|us|µs|ms|s|m|min|h)", re.IGNORECASE)
_SI = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600}
_LARGE = {1: "", 1e3: "k", 1e6: "M", 1e9: "G", 1e12: "T"}
_PREFIXES = {"s": {1e-9: "n", 1e-6: "µ", 1e-3: "m", 1: ""}, "bit/s": _LARGE, "B": _LARGE}
_NOT_FINITE = {"inf": "∞", "-inf": "-∞", "nan": "–"}


class NoUnitError(BadValue):
    """A bare number that is as likely to mean Mbit/s or Gbit/s as bit/s."""


def parse_rate(text: str) -> float:
    """Bits per second from `10G`, `10 Gbit/s`, `10GbE`, `2.5e9` and the like."""
    match = _RATE.fullmatch(_DIGIT_SEPARATOR.sub("", text.strip()))
    if not match:
        raise BadValue(f"{text[:60]!r} is not a rate", "write one such as 100M, 10G or 2.5Gbit/s")
    digits, exponent, prefix, unit = match.groups("")
    if unit in ("B", "B/s", "Bps"):
        raise BadValue(f"{text!r} may mean bytes", f"write bits, as in {digits}{prefix}bit/s")
    return float(Decimal(digits + exponent) * _SI[prefix[:1].casefold()])


def parse_unit(text: str) -> float:
    """The bit/s of one `kbps`, `G`, `Mbit/s`, `MBITPERSEC` or `kilobytes per second`."""
    match = _UNIT.fullmatch(text.replace("_", " ").strip())
    if not match or not (match[1] or match[2]):
        cause = f"cannot read {text[:60]!r} as a unit"
        raise BadValue(cause, "name one such as bit/s, Mbit/s or Gbps")
    prefix, what, per_second = match.groups("")
    is_bytes = what.lower().startswith("byte")
    if (is_bytes and not per_second) or (what == "B" and per_second != "PS"):
        raise BadValue(f"{text!r} means bytes", "give bits, as in Mbit/s")
    return _SI[prefix[:1].casefold()] * (8 if is_bytes else 1)


def find_unit(text: str) -> str | None:
    """What looks like a unit in a title or a name, such as `DemandMbps`. It may be unreadable."""
    match = _LIKE_A_UNIT.search(_NO_UNITS.sub(" ", spaced(text)))
    return match and match[0]


def unit_of_heading(heading: str) -> float | None:
    """The unit of a column of bare numbers. A word that is not known may be one, so it raises."""
    rest = " ".join(re.sub(r"[][(),:#.]", " ", _NO_UNITS.sub(" ", spaced(heading))).split())
    found = None if _MULTIPLIER.search(rest) else find_unit(rest)
    return parse_unit(found or rest) if rest else None


def spaced(name: str) -> str:
    """`link_speed` or `LinkSpeed` as separate words."""
    return _WORD_BREAK.sub(" ", name[:1000])


def is_bare(rate: str) -> bool:
    return not rate.rstrip()[-1:].isalpha()


def parse_speed(text: str, unit: float | None = None) -> int:
    """A link's speed in bit/s. `unit` is that of a bare number."""
    speed, text = round(parse_rate(text) * (unit if unit and is_bare(text) else 1)), text.strip()
    if speed < _LEAST_WITHOUT_UNIT and is_bare(text) and not unit:
        raise NoUnitError(f"{text!r} has no unit", f"add one, as in {text}M or {text}G")
    if not MIN_SPEED <= speed <= MAX_SPEED:
        raise BadValue(f"{text!r} is out of range", "give a speed from 1k to 1000T")
    return speed


def format_rate(bits_per_second: float) -> str:
    for prefix in "tgmk":
        if abs(bits_per_second) >= _SI[prefix]:
            return f"{bits_per_second / _SI[prefix]:.4g}{prefix.upper().replace('K', 'k')}"
    return f"{bits_per_second:.4g}"


def exact_rate(speed: int) -> str:
    """As short as it can be and still read back the same."""
    short = format_rate(speed)
    return short if parse_rate(short) == speed else f"{speed}bit/s"


def parse_duration(text: str) -> float:
    """Seconds from `5ms`, `1.5 s` or `20m`. A bare number is refused as ambiguous."""
    match = _DURATION.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a duration with a unit, such as 5ms or 2s")
    digits, exponent, unit = match.groups("")
    return float(digits + exponent) * _SECONDS[unit.casefold()]  # folds both mus


def exact_duration(nanoseconds: int) -> str:
    """In the largest unit that leaves a whole number."""
    units = (("s", 10**9), ("ms", 10**6), ("us", 10**3), ("ns", 1))
    return next(f"{nanoseconds // size}{unit}" for unit, size in units if nanoseconds % size == 0)


def parse_share(text: str) -> float:
    number = text.strip().removesuffix("%")
    try:
        return float(number) / (100 if "%" in text else 1)
    except ValueError:
        raise ValueError(f"{text!r} is not a share such as 5% or 0.05") from None


def format_quantity(value: float, unit: str = "") -> str:
    """A value in base units, to three digits: `16.2 ms`, `1.5 Gbit/s`, `25%` for 0.25."""
    if not math.isfinite(value):
        return "never" if value == math.inf and unit in ("s", "") else _NOT_FINITE[str(value)]
    factor, suffix = display_unit(float(f"{value:.3g}"), unit)
    scaled = value / factor
    whole = abs(scaled) >= 100 or float(scaled).is_integer()
    return (f"{scaled:,.0f}" if whole else f"{scaled:.3g}") + suffix


def display_unit(value: float, unit: str) -> tuple[float, str]:
    """What to divide values of this size by, and the suffix to show after them."""
    if unit == "%":
        return 0.01, "%"
    if unit not in _PREFIXES or not value:
        return 1, unit if unit in ("", "×") else f" {unit}"
    prefixes = _PREFIXES[unit]
    factor = max((one for one in prefixes if one <= abs(value)), default=min(prefixes))
    return factor, f" {prefixes[factor]}{unit}"
