"""Errors meant for people. Anything else that escapes is a bug."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


class PecmpError(Exception):
    """A check or an operation failed. The message gives the cause and, if any, the remedy."""

    def __init__(self, *args: object, remedy: str | None = None) -> None:
        super().__init__(*args)
        self.remedy = remedy

    @property
    def cause(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}" if self.remedy else self.cause


@dataclass(frozen=True, slots=True)
class Problem:
    """One thing wrong with an input."""

    cause: str
    remedy: str
    file: str | None = None
    line: int | None = None

    @property
    def placed_cause(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part is not None)
        return f"{place}: {self.cause}" if place else self.cause

    def __str__(self) -> str:
        return f"{self.placed_cause}; {self.remedy}"


class InputError(PecmpError):
    """A file or an argument is wrong. Holds every problem found, in file order."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(problems, key=lambda p: (p.file or "", p.line or 0)))
        super().__init__(self.problems, remedy=self.problems[0].remedy if self.problems else None)

    @property
    def cause(self) -> str:
        """Of the first problem, as is `remedy`."""
        return self.problems[0].placed_cause if self.problems else ""

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))

    @classmethod
    def of(cls, cause: str, remedy: str, file: str | None = None, line: int | None = None) -> Self:
        return cls([Problem(cause, remedy, file, line)])


class BadValue(ValueError):
    """One value is wrong. Whoever knows its file and line, or its option, makes a Problem of it."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


def cause_and_remedy(error: ValueError, otherwise: str = "correct it") -> tuple[str, str]:
    """A ValueError from a library has no remedy of its own."""
    return (error.cause, error.remedy) if isinstance(error, BadValue) else (str(error), otherwise)


class CompileError(PecmpError):
    """The fabric is well formed, but its policy does not fit its selectors or tables."""
