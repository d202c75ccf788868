"""Work that is done once for an object that many nodes share."""

from collections.abc import Callable
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")


def by_identity(function: Callable[[A], B]) -> Callable[[A], B]:
    """Like `functools.cache`, for an immutable argument that is slow or impossible to hash.

    The hosts of a rack share one tuple of routes, and routes share their matrices.
    """
    known: dict[int, tuple[A, B]] = {}  # holding the argument keeps its id from being reused

    def remembering(argument: A) -> B:
        if (found := known.get(id(argument))) is None:
            found = known[id(argument)] = argument, function(argument)
        return found[1]

    return remembering
