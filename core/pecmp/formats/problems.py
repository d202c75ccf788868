"""Collects what is wrong with a file, so that its author hears everything at once."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from typing import NoReturn

from pecmp.errors import InputError, Problem

MAX_PROBLEMS = 200
# Looking for a similar name is slow, so a large, broken file gets only some suggestions.
_MAX_SUGGESTIONS, _MAX_CANDIDATES, _LONGEST_COMPARED = 20, 2000, 40


class Problems:
    def __init__(self, file: str) -> None:
        self.file = file
        self._found: dict[Problem, None] = {}
        self._added = 0  # with repeats, which a chain of edges or an alias can make without end
        self._suggestions: dict[tuple[str, str], str] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, cause: str, remedy: str, line: int | None = None) -> None:
        self._found[Problem(cause, remedy, self.file, line)] = None
        self._added += 1
        if self._added == MAX_PROBLEMS:
            self.stop(f"stopped reading at {MAX_PROBLEMS} problems", "fix these first")

    def suggest(self, name: str, known: Iterable[str], otherwise: str) -> str:
        """A remedy for an unknown node."""
        if (name, otherwise) not in self._suggestions and len(self._suggestions) < _MAX_SUGGESTIONS:
            self._suggestions[name, otherwise] = suggest(name, known, otherwise)
        return self._suggestions.get((name, otherwise), otherwise)

    def include(self, error: InputError, line: int | None = None) -> None:
        """Takes over another reader's problems. Those that name no file are put on `line`."""
        for problem in error.problems:
            if problem.file is None:
                self.add(problem.cause, problem.remedy, line)
            else:
                self._found[problem] = None

    def stop(self, cause: str, remedy: str, line: int | None = None) -> NoReturn:
        """For a problem that makes the rest of the file unreadable."""
        raise InputError([*self._found, Problem(cause, remedy, self.file, line)]) from None

    def raise_if_any(self) -> None:
        if self._found:
            raise InputError(self._found)


def suggest(word: str, known: Iterable[str], otherwise: str) -> str:
    """A remedy for a misspelt key or name."""
    by_case = {one.casefold(): one for one in islice(known, _MAX_CANDIDATES)}
    short = len(word) <= _LONGEST_COMPARED
    near = get_close_matches(word.casefold(), by_case, n=1) if short else []
    return f"did you mean {by_case[near[0]]!r}? If not, {otherwise}" if near else otherwise


def quote(value: object) -> str:
    """A user's value as a message shows it: escaped, and short."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "nothing"
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
