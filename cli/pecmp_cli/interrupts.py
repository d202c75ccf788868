"""Runs a command's work so that Ctrl-C, SIGTERM and a closed terminal all let it clean up."""

import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

import typer

T = TypeVar("T")


def run_interruptibly(work: Coroutine[Any, Any, T]) -> T:
    import asyncio

    received: list[int] = []

    async def main() -> T:
        task = asyncio.create_task(work)

        def interrupt(number: int) -> None:
            if not received:  # a second Ctrl-C must not cut the clean-up short
                task.cancel()
            received.append(number)

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, interrupt, number)
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise typer.Exit(128 + received[0]) from None
