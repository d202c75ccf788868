"""Draws an overview. What does not fit is left out, the healthy and idle first."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import TypeVar

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pecmp.units import format_quantity, format_rate
from pecmp_cli.commands.top.overview import Direction, Flows, LinkView, Overview

T = TypeVar("T")

_RISING, _WIDENING = "▁▂▃▄▅▆▇█", " ▏▎▍▌▋▊▉"
_COLOURS = {"converged": "green", "up": "green", "in sync": "green", "drained": "cyan"}
_COLOURS |= dict.fromkeys(("down", "failing", "disconnected", "unknown"), "red")
_COLOURS |= dict.fromkeys(("fault", "suspect", "silent", "problem", "impaired"), "red")
_LABEL_WIDTH = 10
_NAME_WIDTH = 20
_ROOMY = 34  # lines from which the history is shown in full


def render(view: Overview, trend: Sequence[float], width: int, height: int | None) -> Group:
    """`trend` is the re-paths per second so far. Without a height, all is shown."""
    head = [_title(view, width, height is not None), *_summary(view, trend, width)]
    history = [_change(entry) for entry in view.history][: 1 if 0 < (height or 0) < _ROOMY else 4]
    hosts, links = len(view.hosts), len(view.links)
    if height is not None:
        room = height - len(head) - len(history) - (5 if hosts else 3)  # blanks and headings
        hosts = min(hosts, max(1, (room + 1) // 3, room - links))
        links = max(1, room - hosts)
    parts: list[RenderableType] = [*head, "", _links(view.links, links, width)]
    if hosts:
        parts += ["", _hosts(view.hosts, hosts)]
    return Group(*parts, "", *history)


def _line(*parts: str | tuple[str, str]) -> Text:
    """One line of plain text, whatever a name or a reason holds."""
    line = Text(no_wrap=True, overflow="ellipsis")
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        line.append("".join(c if c.isprintable() else " " for c in text), style)
    return line


def _coloured(word: str, width: int = 0) -> tuple[str, str]:
    return word.ljust(width), _COLOURS.get(word, "yellow")


def _label(word: str) -> tuple[str, str]:
    return word.ljust(_LABEL_WIDTH), "dim"


def _title(view: Overview, width: int, live: bool) -> Text:
    title = _line((view.fabric, "bold"), f"  version {view.version}  ", _coloured(view.state))
    corner = f"  {'q quits  ' if live else ''}{datetime.now():%H:%M:%S}"
    return title.append(corner.rjust(width - title.cell_len), "dim")


def _summary(view: Overview, trend: Sequence[float], width: int) -> Iterable[Text]:
    notices, versions = defaultdict(list), defaultdict(list)
    for kind, text in view.notices:
        notices[kind].append(text)
    for kind, texts in notices.items():
        yield _line(_coloured(kind, _LABEL_WIDTH), ", ".join(texts))
    for node in view.nodes:
        versions[node.version or 0, node.state].append(node.name)
    for (version, state), names in sorted(versions.items(), reverse=True):
        where = f"{len(names)} on {f'version {version}' if version else 'no version'}, "
        yield _line(_label("nodes"), where, _coloured(state), (f"  {' '.join(names)}", "dim"))
    if not view.hosts:
        yield _line(_label("flows"), "no agent's metrics; outside a lab, give --metrics")
        return
    flows = view.flows
    counts = f"{flows.connections:,} open, {flows.hit:,} hit, {flows.recovered:,} recovered"
    speed = f"; median {_bound(flows.median)}, 99% {_bound(flows.p99)}" if flows.median else ""
    yield _line(_label("flows"), counts, speed)
    now = f"{_per_second(flows.repaths_per_second)}/s".ljust(8)
    shown = trend[-max(1, width - _LABEL_WIDTH - len(now)) :]
    yield _line(_label("re-paths"), now, *_sparkline(shown))


def _sparkline(values: Sequence[float]) -> Iterable[tuple[str, str]]:
    peak = max([10.0, *values])  # a lone re-path must not look like a storm
    for value in values:
        yield _RISING[math.ceil(value / peak * 7)], "yellow" if value else "dim"


def _links(links: Sequence[LinkView], room: int, width: int) -> Table:
    def busiest(link: LinkView) -> float:
        return max(end.bits or 0 for end in link.ends)

    def interest(link: LinkView) -> tuple[float, float]:
        between_switches = all(end.bits is not None for end in link.ends)
        return 2 * (link.state != "up") + between_switches, busiest(link)

    shown = _most(links, room, interest)
    names = [min(_NAME_WIDTH, max(len(x.ends[i].node) for x in shown)) for i in (0, 1) if shown]
    bar = max(0, min(30, (width - sum(names) - 48) // 2))
    peak = max(map(busiest, links), default=0)
    state = _left_out(len(links) - len(shown)) or "state"
    table = _table("link", "", "→ bit/s", "", "← bit/s", "", ">speed", ">ECN/s", state)
    for link in shown:
        marks = [end.ecn_marks for end in link.ends if end.ecn_marks is not None]
        table.add_row(
            *(_name(end.node) for end in link.ends),
            *(cell for end in link.ends for cell in _load(end, link.speed, peak, bar)),
            format_rate(link.speed) if link.speed else "",
            _per_second(sum(marks)) if marks else "",
            _line(_coloured(link.state)),
        )
    return table


def _load(end: Direction, speed: int | None, peak: float, width: int) -> tuple[Text, Text]:
    """The bar is a share of the link's speed or, where it has none, of the busiest link's load."""
    if end.bits is None:
        return Text("-".rjust(7), "dim"), Text()
    share = min(1.0, end.bits / (speed or peak or 1))
    whole, eighths = divmod(math.ceil(share * width * 8), 8)
    colour = "blue" if not speed else "red" if share > 0.9 else "yellow" if share > 0.7 else "green"
    bar = ("█" * whole + _WIDENING[eighths].strip(), colour)
    rate = format_rate(float(f"{end.bits:.3g}")).rjust(7)
    return Text(rate), _line(bar, ("·" * (width - len(bar[0])), "dim"))


def _hosts(hosts: dict[str, Flows], room: int) -> Table:
    shown = _most(list(hosts), room, lambda h: (hosts[h].repaths_per_second, hosts[h].hit))
    causes = _left_out(len(hosts) - len(shown)) or "by cause"
    table = _table("host", ">open", ">hit", ">recovered", ">median", ">99%", ">re-paths/s", causes)
    for name in shown:
        flows = hosts[name]
        table.add_row(
            _name(name),
            *(f"{count:,}" for count in (flows.connections, flows.hit, flows.recovered)),
            _bound(flows.median),
            _bound(flows.p99),
            Text(_per_second(flows.repaths_per_second), "yellow" * bool(flows.repaths_per_second)),
            _line(", ".join(f"{cause} {count:,}" for cause, count in flows.repaths.items())),
        )
    return table


def _change(entry: dict[str, str]) -> Text:
    time = datetime.fromisoformat(entry["time"]).astimezone()
    fate = (f"  aborted: {entry['error']}", "red") if entry["error"] else ""
    what = f"version {entry['version']}  {entry['action']}"
    return _line(_label(f"{time:%H:%M:%S}"), what, fate, (f"  {entry['reason']}", "dim"))


def _table(*headings: str) -> Table:
    """`>` before a heading aligns its column right. The last column takes the width left over."""
    table = Table(box=None, pad_edge=False, expand=True, header_style="bold")
    for text in headings:
        table.add_column(text.lstrip(">"), justify="right" if ">" in text else "left", no_wrap=True)
    table.columns[-1].ratio = 1
    return table


def _most(items: Sequence[T], count: int, weight: Callable[[T], tuple[float, float]]) -> list[T]:
    """The weightiest, in their own order, so that rows do not jump about."""
    ranked = sorted(range(len(items)), key=lambda index: weight(items[index]), reverse=True)
    return [items[index] for index in sorted(ranked[:count])]


def _name(name: str) -> Text:
    text = _line(name)
    text.truncate(_NAME_WIDTH)
    return text


def _left_out(count: int) -> str:
    return f"+{count} more" if count else ""


def _per_second(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 1 or not rate else f"{rate:.1f}"


def _bound(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"≤{format_quantity(seconds, 's')}" if math.isfinite(seconds) else "longer"
