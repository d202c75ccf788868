"""Draws a fabric with its faults and a flow's paths."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from xml.etree.ElementTree import Element

from pecmp.drawing import svg
from pecmp.drawing.figures import FabricView, Fault
from pecmp.drawing.layout import NODE_HEIGHT, place
from pecmp.drawing.svg import BLUE, ORANGE, RED, Picture, Point
from pecmp.errors import InputError
from pecmp.topology import Node
from pecmp.units import format_rate

MAX_DRAWN_NODES = 1000
MAX_DRAWN_LINKS = 20_000
BEFORE_DASHES = "6 6"
_HOSTS_PER_RACK = 4  # more than this are folded into one box
_LONGEST_LABEL = 24


def draw_fabric(view: FabricView) -> Picture:
    topology, labels = view.topology, _labels(view)
    links = [link for link in topology.links if link.a in labels and link.b in labels]
    if len(labels) > MAX_DRAWN_NODES or len(links) > MAX_DRAWN_LINKS:
        cause = f"a picture holds at most {MAX_DRAWN_NODES:,} nodes and {MAX_DRAWN_LINKS:,} links"
        raise InputError.of(cause, "use the DOT format, and lay it out with Graphviz")
    widths = {name: max(svg.text_width(label) + 18, 40) for name, label in labels.items()}
    at, width, height = place(topology, widths)
    layered = len({node.tier for node in topology.nodes.values()}) > 1

    def course(a: str, b: str, aside: float = 0) -> list[Point]:
        return _course(at[a], at[b], aside, arch=layered and at[a][1] == at[b][1])

    drawn, parallel = [], Counter((link.a, link.b) for link in links)
    seen: Counter[tuple[str, str]] = Counter()
    for link in links:
        pair = link.a, link.b
        aside = (seen[pair] - (parallel[pair] - 1) / 2) * min(5, 16 / parallel[pair])
        seen[pair] += 1
        dashes = None if topology.in_service(link) else "1 4"
        line = svg.polyline(course(*pair, aside), "currentColor", 1.25, stroke_dasharray=dashes)
        speed = f", {format_rate(link.speed)}" if link.speed else ""
        line.append(svg.tooltip(f"{link.a} {link.a_port} – {link.b} {link.b_port}{speed}"))
        drawn.append(line)
    body = [svg.element("g", *drawn, stroke_opacity=0.28 if len(links) < 300 else 0.16)]

    body += (svg.polyline(course(f.node, f.toward), RED, 2) for f in view.faults if f.toward)

    keys = []
    both = _steps(view.before) & _steps(view.after)
    names = ("before the re-path" if view.after else "path"), "after the re-path"
    paths = (view.before, ORANGE, BEFORE_DASHES, -3), (view.after, BLUE, None, 3)
    for name, (path, colour, dashes, side) in zip(names, paths, strict=True):
        keys += [(name, colour, dashes)] if path else []
        for a, b in pairwise(path):
            points = course(a, b, side if frozenset((a, b)) in both else 0)
            body.append(svg.polyline(points, colour, 3.25, stroke_dasharray=dashes))

    broken = {fault.node for fault in view.faults if fault.toward is None}
    tints = dict.fromkeys(view.before, ORANGE) | dict.fromkeys(view.after, BLUE)
    tints |= dict.fromkeys(broken, RED)
    for name, label in labels.items():
        body.append(_box(topology.nodes[name], label, at[name], widths[name], tints.get(name)))
    for fault in view.faults:
        if fault.toward is None:
            x, y = at[fault.node]
            body += _cross((x + widths[fault.node] / 2, y - NODE_HEIGHT / 2))
        else:
            points = course(fault.node, fault.toward)
            body += _cross(points[len(points) // 2])

    heading, top = _key(keys, view.faults, width)
    top += 22 if top else 14
    body_group = svg.element("g", *body, transform=f"translate(0 {top:.0f})")
    return Picture(width, top + height + 4, [*heading, body_group])


def _labels(view: FabricView) -> dict[str, str]:
    """The nodes to draw. In a large rack one box stands for all hosts that play no part."""
    topology = view.topology
    labels = {name: svg.shorten(name, _LONGEST_LABEL) for name in topology.nodes}
    involved = {*view.before, *view.after, *(n for f in view.faults for n in (f.node, f.toward))}
    racks: dict[frozenset[str], list[str]] = defaultdict(list)
    for host in topology.hosts:
        if host.name not in involved:
            racks[frozenset(port.peer for port in topology.ports[host.name])].append(host.name)
    for first, *others in racks.values():
        if len(others) >= _HOSTS_PER_RACK:
            labels[first] += f" +{len(others)}"
            for name in others:
                del labels[name]
    return labels


def _steps(path: Sequence[str]) -> set[frozenset[str]]:
    return set(map(frozenset, pairwise(path)))


def _course(start: Point, end: Point, aside: float, arch: bool) -> list[Point]:
    """A link's line. Within a row it arches, so as not to hide behind the boxes between."""
    (x, y), dx, dy = start, end[0] - start[0], end[1] - start[1]
    length = math.hypot(dx, dy) or 1
    x, y = x - dy / length * aside, y + dx / length * aside
    steps, rise = (16, min(length / 5, 24)) if arch else (2, 0)
    along = (step / steps for step in range(steps + 1))
    return [(x + dx * t, y + dy * t - 4 * rise * t * (1 - t)) for t in along]


def _box(node: Node, label: str, centre: Point, width: float, colour: str | None) -> Element:
    x, y = centre
    shape: Mapping[str, object] = {
        "x": x - width / 2,
        "y": y - NODE_HEIGHT / 2,
        "width": width,
        "height": NODE_HEIGHT,
        "rx": NODE_HEIGHT / 2 if node.is_host else 5,
    }
    outline = svg.element(
        "rect",
        fill=colour or "currentColor",
        fill_opacity=0.14 if colour else 0.04,
        stroke=colour or "currentColor",
        stroke_opacity=None if colour else 0.45,
        stroke_width=1.75 if colour else 1,
        stroke_dasharray="3 3" if node.drained else None,
        **shape,
    )
    return svg.element(
        "g",
        svg.tooltip(f"{node.name}, {node.ipv4}" + (", drained" if node.drained else "")),
        svg.element("rect", class_="paper", fill="#fff", **shape),
        outline,
        svg.text(label, x, y, "middle"),
    )


def _cross(centre: Point) -> Iterator[Element]:
    x, y = centre
    yield svg.element("circle", cx=x, cy=y, r=8.5, fill=RED)
    for slope in (-3, 3):
        yield svg.polyline([(x - 3, y - slope), (x + 3, y + slope)], "#fff", 2)


def _key(
    paths: Sequence[tuple[str, str, str | None]], faults: Sequence[Fault], width: float
) -> tuple[list[Element], float]:
    elements, height = svg.legend(paths, 0, width)
    for fault in faults:
        where = f"{fault.node} → {fault.toward}" if fault.toward else fault.node
        y = height + svg.LEGEND_ROW / 2
        elements += [*_cross((11, y)), svg.text(svg.shorten(f"{where}: {fault.label}", 70), 28, y)]
        height += svg.LEGEND_ROW
    return elements, height
