"""Node names are any text; these functions order them and make them safe for the system."""

import hashlib
import re

_DIGITS = re.compile(r"([0-9]+)")
_UNSAFE = re.compile(r"[^A-Za-z0-9_-]")

NaturalKey = tuple[tuple[str | int, ...], str]


def natural_key(name: str) -> NaturalKey:
    """Sorts leaf2 before leaf10."""
    parts = _DIGITS.split(name)
    return tuple(int(part) if odd % 2 else part for odd, part in enumerate(parts)), name


def slug(name: str, length: int = 64) -> str:
    """A stand-in for `name` in a path or an interface name. Plain names stay as they are."""
    safe = _UNSAFE.sub("_", name)
    if safe == name and 0 < len(name) <= length:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()[:7]
    return f"{safe[: length - 8]}.{digest}"
