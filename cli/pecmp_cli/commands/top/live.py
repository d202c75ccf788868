"""All the I/O of `pecmp top`: reads the controller, metrics and faults, and keeps the screen."""

import asyncio
import json
import os
import signal
import ssl
import sys
import termios
import time
import tty
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace

from prometheus_client.samples import Sample
from rich.live import Live

from pecmp.errors import InputError, PecmpError
from pecmp_cli.commands.top.overview import Overview, Reading, summarise
from pecmp_cli.commands.top.view import render
from pecmp_cli.output import console, print_json
from pecmp_lab.faults.injection import faults_in_force
from pecmp_lab.observing.metrics import scrape
from pecmp_lab.observing.monitor import scraped_daemons
from pecmp_lab.registry import LabRecord
from pecmp_runtime.daemon import tls_context
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.operator import Operator

_TIMEOUT = 3.0  # one hung daemon must not freeze the view of the others
_VERSIONS_SHOWN = 4
Overviews = AsyncGenerator[Overview, None]


@dataclass(frozen=True)
class Sources:
    controller: Endpoint
    lab: LabRecord | None = None
    urls: Sequence[str] = ()  # metrics pages besides the lab's

    def __post_init__(self) -> None:
        for url in self.urls:
            if not url.startswith(("http://", "https://")):
                raise InputError.of(f"{url!r} is not a URL", "write http://HOST:PORT/metrics")

    def pages(self) -> Mapping[str, str | None]:
        """By name; None for a daemon that does not run."""
        daemons = scraped_daemons(self.lab) if self.lab else {}
        return {name: d.metrics_url for name, d in daemons.items()} | {u: u for u in self.urls}


async def watch(sources: Sources, interval: float) -> Overviews:
    """Yields at once, without rates, and then once in each interval. It outlasts any daemon."""
    identity = sources.controller.credentials_file("operator-*.pem", "viewer-*.pem")
    tls = tls_context(identity, ssl.Purpose.SERVER_AUTH) if identity else None
    async with Operator(sources.controller) as operator:
        before = await _with_metrics(await _ask(operator, None), sources, tls)
        yield summarise(before, before)
        while True:
            await asyncio.sleep(interval)
            if sources.lab and not sources.lab.cgroup.exists():
                raise PecmpError(f"lab {sources.lab.name} has gone down")
            try:
                now = await asyncio.wait_for(_ask(operator, before), _TIMEOUT)
            except (PecmpError, TimeoutError):
                now = replace(before, answered=False)
            now = await _with_metrics(now, sources, tls)
            yield summarise(before, now)
            before = now


async def _ask(operator: Operator, before: Reading | None) -> Reading:
    status = await operator.status()
    if before and before.status.version == status.version:
        topology = before.topology
    else:
        topology = (await operator.plan()).topology
    return Reading(0, topology, status, history=(await operator.history(_VERSIONS_SHOWN)).versions)


async def _with_metrics(reading: Reading, sources: Sources, tls: ssl.SSLContext | None) -> Reading:
    async def read(url: str | None) -> Sequence[Sample] | None:
        try:
            return (await scrape([url], _TIMEOUT, tls)).samples if url else None
        except (PecmpError, ValueError):
            return None

    pages, began = sources.pages(), time.monotonic()
    answers = dict(zip(pages, await asyncio.gather(*map(read, pages.values())), strict=True))
    return replace(
        reading,
        time=began,
        samples=[sample for answer in answers.values() for sample in answer or ()],
        silent=[name for name, answer in answers.items() if answer is None],
        faults=[str(f) for f in faults_in_force(sources.lab).values()] if sources.lab else (),
    )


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
