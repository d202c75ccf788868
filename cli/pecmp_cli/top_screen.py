"""The terminal of `pecmp top`: the whole screen and its keys, or one printout."""

import asyncio
import json
import os
import signal
import sys
import termios
import tty
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager, suppress
from dataclasses import asdict

from rich.live import Live

from pecmp_cli.output import console, print_json
from pecmp_cli.top_view import render
from pecmp_lab.top.overview import Overview

Overviews = AsyncGenerator[Overview, None]


async def print_once(overviews: Overviews, as_json: bool) -> None:
    async with aclosing(overviews):
        await anext(overviews)  # the first has no rates
        overview = await anext(overviews)
    if as_json:  # a percentile beyond the last bucket is infinite, which JSON cannot say
        print_json(json.loads(json.dumps(asdict(overview)), parse_constant=str))
    else:
        terminal = console()
        terminal.width = min(terminal.width, 120)
        terminal.print(render(overview, [], terminal.width, None))


async def show_live(overviews: Overviews) -> None:
    terminal = console()
    trend: deque[float] = deque(maxlen=500)
    latest = await anext(overviews)  # an error belongs on the ordinary screen

    def draw() -> None:
        live.update(render(latest, list(trend), terminal.width, terminal.height), refresh=True)

    async def follow() -> None:
        nonlocal latest
        async for latest in overviews:
            trend.append(latest.flows.repaths_per_second)
            draw()

    following = asyncio.create_task(follow())
    with Live(console=terminal, screen=True, auto_refresh=False) as live, _on_q(following.cancel):
        asyncio.get_running_loop().add_signal_handler(signal.SIGWINCH, draw)
        draw()
        with suppress(asyncio.CancelledError):
            await following


@contextmanager
def _on_q(leave: Callable[[], object]) -> Iterator[None]:
    if not sys.stdin.isatty():
        yield
        return
    keyboard, loop = sys.stdin.fileno(), asyncio.get_running_loop()
    settings = termios.tcgetattr(keyboard)
    tty.setcbreak(keyboard)
    loop.add_reader(keyboard, lambda: b"q" in os.read(keyboard, 64).lower() and leave())
    try:
        yield
    finally:
        loop.remove_reader(keyboard)
        with suppress(termios.error):  # the terminal has closed
            termios.tcsetattr(keyboard, termios.TCSAFLUSH, settings)
