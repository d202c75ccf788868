"""Ends blocks of code from outside, with an error that says why."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from copy import copy

from pecmp.errors import PecmpError


class Interruption:
    def __init__(self) -> None:
        self._error: PecmpError | None = None
        self._blocks: set[asyncio.Timeout] = set()

    def interrupt(self, error: PecmpError) -> None:
        """Every block that is open, or is opened later, raises `error`."""
        if self._error is None:
            self._error = error
            for block in self._blocks:
                block.reschedule(0)

    @asynccontextmanager
    async def block(self) -> AsyncIterator[None]:
        if self._error is None:
            try:
                async with asyncio.timeout(None) as block:
                    self._blocks.add(block)
                    yield
                return
            except TimeoutError:
                if not block.expired():
                    raise
            finally:
                self._blocks.discard(block)
        assert self._error is not None
        raise copy(self._error)  # or all would add to one traceback
