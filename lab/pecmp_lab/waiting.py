"""Waiting on a condition."""

import asyncio
import os
import time
from collections.abc import Callable

from pecmp.errors import InputError, PecmpError
from pecmp.units import parse_duration


def _patience() -> float:
    """Generous, because a loaded machine must not fail a test. An emulated one needs more."""
    try:
        return parse_duration(os.environ.get("PECMP_LAB_PATIENCE") or "60s")
    except ValueError as error:
        raise InputError.of(f"PECMP_LAB_PATIENCE: {error}", "correct it") from None


PATIENCE = _patience()


class LabTimeoutError(PecmpError, TimeoutError):
    """Something that a lab waited for did not happen."""


async def until(condition: Callable[[], object], what: str, timeout: float = PATIENCE) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise LabTimeoutError(f"waited {timeout:g} s in vain for {what}")
        await asyncio.sleep(0.01)
