"""`python -m deploy.prometheus.reference`, as root, writes docs/metrics.md.

The page is made from what real daemons serve, so it cannot differ from the code.
"""

import asyncio
import time
from collections.abc import Iterable
from pathlib import Path

from prometheus_client import Metric
from prometheus_client.parser import text_string_to_metric_families

from pecmp.errors import PecmpError
from pecmp_lab import Blackhole, Lab, running_lab
from pecmp_lab.observing.metrics import fetch
from pecmp_lab.observing.monitor import lab_page
from pecmp_lab.waiting import PATIENCE
from pecmp_lab.workloads import RequestResponse

ROOT = Path(__file__).parents[2]
FILE = ROOT / "docs/metrics.md"

INTRODUCTION = """\
# Metrics

Each daemon serves these at its `--metrics` address; [monitoring](monitoring.md) shows how to
collect them, and `curl -s http://127.0.0.1:9462/metrics` shows those of an installed agent.
Names and labels are public. A series with a `target` label exists only while that
switch or link is in the state described.
Counters and histograms may come with a `_created` series, the time at which they began.

`sudo .venv/bin/python -m deploy.prometheus.reference` writes this page from running labs, and a
test compares the two.
"""
SECTIONS = {
    "agent": "Agent",
    "switch": "Switch",
    "controller": "Controller",
    "daemon": "Every daemon",
    "rotor": "Rotor ToR",
    "lab": "Lab, from `pecmp lab monitor`",
}


async def pages() -> list[str]:
    """Every kind of metrics page. Labels show only on a series, so each metric must have one."""
    async with running_lab(ROOT / "examples/rotor.yaml") as lab:
        rotor = _pages_of(lab)
    async with (
        running_lab(ROOT / "deploy/compose/fabric.yaml", min_rto=0.05) as lab,
        RequestResponse(lab["h1"], lab["h3"], 100) as load,
    ):
        await load.progress()
        await lab.inject(Blackhole("leaf1"))
        deadline = time.monotonic() + PATIENCE
        while lacking := _without_series(found := rotor + _pages_of(lab)):  # until it is drained
            if time.monotonic() > deadline:
                raise PecmpError(f"no series of {', '.join(lacking)}; cause one in {__file__}")
            await asyncio.sleep(0.3)
        return found


def render(pages: Iterable[str]) -> str:
    tables: dict[str, set[str]] = {part: set() for part in SECTIONS}
    for family in _families(pages):
        if family.samples:
            tables[family.name.split("_")[1]].add(_row(family))
    lines = [INTRODUCTION]
    for part, rows in tables.items():
        heading = "| metric | type | labels | meaning |", "| --- | --- | --- | --- |"
        lines += [f"## {SECTIONS[part]}\n", *heading, *sorted(rows), ""]
    return "\n".join(lines)


def _pages_of(lab: Lab) -> list[str]:
    return [lab_page(lab.record), *map(fetch, lab.metrics_urls.values())]


def _families(pages: Iterable[str]) -> list[Metric]:
    families = (family for page in pages for family in text_string_to_metric_families(page))
    return [family for family in families if not family.name.endswith("_created")]


def _without_series(pages: Iterable[str]) -> set[str]:
    families = _families(pages)
    return {f.name for f in families} - {f.name for f in families if f.samples}


def _row(family: Metric) -> str:
    name = family.name + ("_total" if family.type == "counter" else "")
    labels = {label for sample in family.samples for label in sample.labels} - {"le"}
    listed = ", ".join(f"`{label}`" for label in sorted(labels, key=lambda x: (x != "node", x)))
    return f"| `{name}` | {family.type} | {listed} | {family.documentation} |"


if __name__ == "__main__":
    FILE.write_text(render(asyncio.run(pages())), encoding="utf-8")
