"""Reads the daemons' Prometheus endpoints."""

import asyncio
import ssl
import urllib.request
from collections.abc import Iterable
from dataclasses import dataclass
from http.client import HTTPException

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from pecmp.errors import PecmpError
from pecmp_lab.waiting import PATIENCE


@dataclass(frozen=True)
class Metrics:
    samples: tuple[Sample, ...]

    def select(self, name: str, /, **labels: str) -> list[Sample]:
        """The samples of a metric that have these labels. An unknown name is an error."""
        named = [sample for sample in self.samples if sample.name == name]
        if not named:
            raise PecmpError(f"no daemon of this lab serves a metric {name}")
        return [sample for sample in named if labels.items() <= sample.labels.items()]

    def total(self, name: str, /, **labels: str) -> float:
        return sum(sample.value for sample in self.select(name, **labels))


async def scrape(
    urls: Iterable[str], timeout: float = PATIENCE, tls: ssl.SSLContext | None = None
) -> Metrics:
    pages = await asyncio.gather(*(asyncio.to_thread(fetch, url, timeout, tls) for url in urls))
    families = (family for page in pages for family in text_string_to_metric_families(page))
    return Metrics(tuple(sample for family in families for sample in family.samples))


def fetch(url: str, timeout: float = PATIENCE, tls: ssl.SSLContext | None = None) -> str:
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    direct = urllib.request.build_opener(*handlers)
    try:
        with direct.open(url, timeout=timeout) as response:
            return str(response.read().decode())
    except (OSError, HTTPException) as error:
        raise PecmpError(f"cannot read metrics from {url}: {error}") from error
