"""Runs a command's work so that Ctrl-C, SIGTERM and a closed terminal all let it clean up."""

import signal
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any, TypeVar

import typer

if TYPE_CHECKING:
    from pecmp_lab.registry import LabRecord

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


async def while_lab_runs(lab: "LabRecord | None", watching: Coroutine[Any, Any, None]) -> None:
    """Ends a command that follows something when the lab in which it was found goes down."""
    import asyncio

    from pecmp_cli.output import print_note

    task = asyncio.create_task(watching)
    try:
        while not task.done() and (lab is None or lab.is_up):
            await asyncio.wait([task], timeout=0.2 if lab else None)
    finally:
        task.cancel()
        await asyncio.wait([task])
    if lab and task.cancelled():
        print_note(f"lab {lab.name} is down")
    else:
        task.result()
