"""Collects what is wrong with a file, so that its author hears everything at once."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice
from typing import NoReturn

from pecmp.errors import InputError, Problem

MAX_PROBLEMS = 200
_MAX_CANDIDATES = 2000  # comparing a name with every node of a large fabric takes too long


class Problems:
    def __init__(self, file: str) -> None:
        self.file = file
        self._found: dict[Problem, None] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, cause: str, remedy: str, line: int | None = None) -> None:
        self._found[Problem(cause, remedy, self.file, line)] = None
        if len(self._found) == MAX_PROBLEMS:
            self.stop(f"stopped reading at {MAX_PROBLEMS} problems", "fix these first")

    def stop(self, cause: str, remedy: str, line: int | None = None) -> NoReturn:
        """For a problem that makes the rest of the file unreadable."""
        raise InputError([*self._found, Problem(cause, remedy, self.file, line)]) from None

    def raise_if_any(self) -> None:
        if self._found:
            raise InputError(self._found)


def suggest(word: str, known: Iterable[str], otherwise: str) -> str:
    """A remedy for a misspelt key or name."""
    by_case = {one.casefold(): one for one in islice(known, _MAX_CANDIDATES)}
    near = get_close_matches(word[:128].casefold(), by_case, n=1)
    return f"did you mean {by_case[near[0]]!r}? If not, {otherwise}" if near else otherwise


def quote(value: object) -> str:
    """A user's value as a message shows it: escaped, and short."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "nothing"
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Collection[str], most: int = 8) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(islice(items, most)) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
