"""Reads a fabric again and again: the controller, the daemons' metrics and a lab's faults."""

import asyncio
import ssl
import time
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass, replace

from prometheus_client.samples import Sample

from pecmp.errors import InputError, PecmpError
from pecmp_lab.faults.injection import faults_in_force
from pecmp_lab.observing.metrics import scrape
from pecmp_lab.observing.monitor import scraped_daemons
from pecmp_lab.registry import LabRecord
from pecmp_lab.top.overview import Overview, Reading, summarise
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.metrics import tls_context
from pecmp_runtime.operator import Operator

_PATIENCE = 3.0  # one hung daemon must not freeze the view of the others
_VERSIONS_SHOWN = 4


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


async def watch(sources: Sources, interval: float) -> AsyncGenerator[Overview, None]:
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
                now = await asyncio.wait_for(_ask(operator, before), _PATIENCE)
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
            return (await scrape([url], _PATIENCE, tls)).samples if url else None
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
