"""Counts and lists as messages show them."""

from collections.abc import Collection
from itertools import islice


def listing(items: Collection[object], most: int = 8) -> str:
    """`a, b and 3 more`."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, islice(items, most))) + more


def counted(number: int, noun: str) -> str:
    """`1 link`, `1,024 switches`."""
    ending = "" if number == 1 else "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"
