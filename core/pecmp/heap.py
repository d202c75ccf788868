"""Keeps the garbage collector from scanning a large plan again and again while it is made."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_OBJECTS = 100_000  # between two collections; Python's own default is 700


@contextmanager
def fewer_collections() -> Iterator[None]:
    young, *older = gc.get_threshold()
    if not 0 < young < _YOUNG_OBJECTS:  # the program, or another thread, has seen to it
        yield
        return
    gc.set_threshold(_YOUNG_OBJECTS, *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)
