"""Waiting on a condition."""

import asyncio
import time
from collections.abc import Callable

from pecmp.errors import PecmpError

PATIENCE = 60.0  # generous, because a loaded machine must not fail a test


class LabTimeoutError(PecmpError, TimeoutError):
    """Something that a lab waited for did not happen."""


async def until(condition: Callable[[], object], what: str, timeout: float = PATIENCE) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise LabTimeoutError(f"waited {timeout:g} s in vain for {what}")
        await asyncio.sleep(0.01)
