"""Draws a fabric with its faults and a flow's paths."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, groupby, pairwise
from statistics import fmean
from xml.etree.ElementTree import Element

from pecmp.drawing import svg
from pecmp.drawing.figures import FabricView, Fault
from pecmp.drawing.svg import BLUE, ORANGE, RED, Picture, Point
from pecmp.errors import InputError
from pecmp.paths import flow, marked, trace
from pecmp.plan import Plan
from pecmp.topology import Node, Topology
from pecmp.units import format_rate

MAX_DRAWN_NODES = 1000
MAX_DRAWN_LINKS = 20_000
BEFORE_DASHES = "6 6"
_HOSTS_PER_RACK = 4  # more than this are folded into one box
_LONGEST_LABEL = 24

NODE_HEIGHT = 26
MIN_WIDTH = 560
_GAP = 12
_HOP = 72  # the least length that a link aims for
_ROUNDS = 60


def repath_view(
    plan: Plan, src: str, dst: str, src_port: int, dst_port: int, *, ipv6: bool = False
) -> FabricView:
    """The path of the first selector that a connection can start on, and of its first successor."""
    topology = plan.topology
    packet = flow(topology, src, dst, src_port, dst_port, ipv6=ipv6)
    if src == dst:
        raise InputError.of(f"the flow starts and ends at {src}", "name two different ends")
    selectors, start = plan.selectors, plan.selectors.start[0]
    steps = [start, *selectors.successors[start][:1]]
    paths = [trace(plan, marked(plan, packet, selector=s)).nodes for s in steps]
    if any(path[-1] != dst for path in paths):
        raise InputError.of(f"no route leads from {src} to {dst}", "name two ends that are joined")
    lines = [f"selector {s}: {' → '.join(path)}" for s, path in zip(steps, paths, strict=True)]
    title = f"{topology.name}: {src} port {src_port} to {dst} port {dst_port}"
    after = paths[1] if len(paths) > 1 else ()
    return FabricView(title, topology, before=paths[0], after=after, caption="\n".join(lines))


def draw_fabric(view: FabricView) -> Picture:
    topology, labels = view.topology, _labels(view)
    links = [link for link in topology.links if link.a in labels and link.b in labels]
    if len(labels) > MAX_DRAWN_NODES or len(links) > MAX_DRAWN_LINKS:
        cause = f"a picture holds at most {MAX_DRAWN_NODES:,} nodes and {MAX_DRAWN_LINKS:,} links"
        raise InputError.of(cause, "use the DOT format, and lay it out with Graphviz")
    widths = {name: max(svg.text_width(label) + 18, 40) for name, label in labels.items()}
    at, width, height = _place(topology, widths)
    layered = len({node.tier for node in topology.nodes.values()}) > 1

    def link_line(a: str, b: str, aside: float = 0) -> list[Point]:
        return _line_between(at[a], at[b], aside, arch=layered and at[a][1] == at[b][1])

    drawn, parallel = [], Counter((link.a, link.b) for link in links)
    seen: Counter[tuple[str, str]] = Counter()
    for link in links:
        pair = link.a, link.b
        aside = (seen[pair] - (parallel[pair] - 1) / 2) * min(5, 16 / parallel[pair])
        seen[pair] += 1
        dashes = None if topology.in_service(link) else "1 4"
        line = svg.polyline(link_line(*pair, aside), "currentColor", 1.25, stroke_dasharray=dashes)
        speed = f", {format_rate(link.speed)}" if link.speed else ""
        line.append(svg.tooltip(f"{link.a} {link.a_port} – {link.b} {link.b_port}{speed}"))
        drawn.append(line)
    body = [svg.element("g", *drawn, stroke_opacity=0.28 if len(links) < 300 else 0.16)]

    body += (svg.polyline(link_line(f.node, f.toward), RED, 2) for f in view.faults if f.toward)

    keys = []
    both = _steps(view.before) & _steps(view.after)
    names = ("before the re-path" if view.after else "path"), "after the re-path"
    paths = (view.before, ORANGE, BEFORE_DASHES, -3), (view.after, BLUE, None, 3)
    for name, (path, colour, dashes, side) in zip(names, paths, strict=True):
        keys += [(name, colour, dashes)] if path else []
        for a, b in pairwise(path):
            points = link_line(a, b, side if frozenset((a, b)) in both else 0)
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
            points = link_line(fault.node, fault.toward)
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


def _line_between(start: Point, end: Point, aside: float, arch: bool) -> list[Point]:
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


def _place(
    topology: Topology, widths: Mapping[str, float]
) -> tuple[dict[str, Point], float, float]:
    """The centre of each node that has a width, and the width and height of the whole.

    Nodes go in rows by tier or, if there is just one tier, by their distances in the graph.
    """
    nodes = sorted((topology.nodes[name] for name in widths), key=lambda node: node.tier)
    rows = [[node.name for node in row] for _, row in groupby(nodes, key=lambda node: node.tier)]
    if len(rows) > 1 or len(nodes) < 3:
        return _in_rows(topology, rows, widths)
    return _by_distance(topology, widths)


def _in_rows(
    topology: Topology, rows: Sequence[list[str]], widths: Mapping[str, float]
) -> tuple[dict[str, Point], float, float]:
    width = max([MIN_WIDTH, *(len(row) * (max(widths[n] for n in row) + _GAP) for row in rows)])
    pitch = min(max(84, width / 10, 230 / max(len(rows) - 1, 2)), 260)
    centres: dict[str, Point] = {}

    def above_its_peers(name: str) -> float:
        placed = [centres[port.peer][0] for port in topology.ports[name] if port.peer in centres]
        return round(fmean(placed), 3) if placed else width

    for level, row in enumerate(rows):
        y = (len(rows) - 1 - level) * pitch + NODE_HEIGHT / 2
        for index, name in enumerate(sorted(row, key=above_its_peers)):
            centres[name] = (index + 0.5) * width / len(row), y
    return centres, width, (len(rows) - 1) * pitch + NODE_HEIGHT


def _by_distance(
    topology: Topology, widths: Mapping[str, float]
) -> tuple[dict[str, Point], float, float]:
    stretch = max(1.3, fmean(widths.values()) / 55)
    spots = _least_stress(topology, list(widths))
    span = max(x for x, _ in spots) - min(x for x, _ in spots)
    scale = max(_HOP, _HOP * 1.5 * len(spots) ** 0.5 / span)  # a dense graph needs longer links
    points = {n: [x * scale * stretch, y * scale] for n, (x, y) in zip(widths, spots, strict=True)}
    _push_apart(points, widths)
    left = min(x - widths[name] / 2 for name, (x, _) in points.items()) - 2
    top = min(y for _, y in points.values()) - NODE_HEIGHT / 2
    width = max(x + widths[name] / 2 for name, (x, _) in points.items()) + 2 - left
    left -= max(MIN_WIDTH - width, 0) / 2
    centres = {name: (x - left, y - top) for name, (x, y) in points.items()}
    return centres, max(width, MIN_WIDTH), max(y for _, y in centres.values()) + NODE_HEIGHT / 2


def _least_stress(topology: Topology, names: Sequence[str]) -> list[Point]:
    """Points whose distances come close to the hop counts: classical scaling, then majorisation."""
    import numpy as np
    from scipy.sparse.csgraph import shortest_path

    index = {name: position for position, name in enumerate(names)}
    linked = np.zeros((len(names), len(names)))
    for link in topology.links:
        linked[index[link.a], index[link.b]] = 1
    hops = shortest_path(linked, directed=False, unweighted=True)
    hops[np.isinf(hops)] = 1 + hops[np.isfinite(hops)].max() / 2  # keeps islands in sight
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    x, y = (vectors[:, i] * np.sqrt(max(values[i], 0)) for i in (-1, -2))
    spots = x + 1j * y + 0.1 * np.exp(1j * np.arange(len(names)))  # no two may coincide
    np.fill_diagonal(hops, np.inf)
    pull, weight = 1 / hops, 1 / hops**2
    for _ in range(_ROUNDS):
        push = pull / (abs(spots[:, None] - spots) + 1e-9)
        spots = ((weight - push) @ spots + push.sum(axis=1) * spots) / weight.sum(axis=1)
    return [(float(spot.real), float(spot.imag)) for spot in spots]


def _push_apart(points: Mapping[str, list[float]], widths: Mapping[str, float]) -> None:
    """Moves boxes that overlap up and down, for a bounded number of rounds."""
    side_by_side = [
        (points[a], points[b])
        for a, b in combinations(points, 2)
        if abs(points[a][0] - points[b][0]) < (widths[a] + widths[b]) / 2 + 4
    ]
    for _ in range(_ROUNDS):
        moved = False
        for a, b in side_by_side:
            if (overlap := NODE_HEIGHT + 4 - abs(a[1] - b[1])) > 0:
                shift = (overlap / 2 + 1) * (1 if a[1] >= b[1] else -1)
                a[1], b[1], moved = a[1] + shift, b[1] - shift, True
        if not moved:
            return
