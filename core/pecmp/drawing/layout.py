"""Places a fabric's nodes: in rows by tier or, if it has just one tier, by graph distance."""

from collections.abc import Mapping, Sequence
from itertools import combinations, groupby
from statistics import fmean

from pecmp.drawing.svg import Point
from pecmp.topology import Topology

NODE_HEIGHT = 26
MIN_WIDTH = 560
_GAP = 12
_HOP = 72  # the least length that a link aims for
_ROUNDS = 60


def place(topology: Topology, widths: Mapping[str, float]) -> tuple[dict[str, Point], float, float]:
    """The centre of each node that has a width, and the width and height of the whole."""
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
