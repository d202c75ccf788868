"""Places a fabric's nodes: in rows by tier or, if it has just one tier, by graph distance."""

from collections.abc import Mapping, Sequence
from itertools import combinations, groupby
from statistics import fmean

from pecmp.drawing.svg import Point
from pecmp.topology import Topology

NODE_HEIGHT = 26
MIN_WIDTH = 560
_GAP = 12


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
    pitch = min(max(84, width / 10), 260)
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
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(widths)
    graph.add_edges_from((link.a, link.b) for link in topology.links)
    hops = dict(networkx.all_pairs_shortest_path_length(graph))
    # Islands are put just beyond the farthest pair, not at an infinite distance.
    apart = 1 + max(max(own.values()) for own in hops.values())
    distances = {a: {b: hops[a].get(b, apart) for b in widths} for a in widths}
    layout = networkx.kamada_kawai_layout(graph, distances)
    scale = 56 * len(widths) ** 0.5
    stretch = max(1.3, fmean(widths.values()) / 55)
    points = {
        name: [float(x) * scale * stretch, float(y) * scale] for name, (x, y) in layout.items()
    }
    _push_apart(points, widths)
    left = min(x - widths[name] / 2 for name, (x, _) in points.items()) - 2
    top = min(y for _, y in points.values()) - NODE_HEIGHT / 2
    width = max(x + widths[name] / 2 for name, (x, _) in points.items()) + 2 - left
    left -= max(MIN_WIDTH - width, 0) / 2
    centres = {name: (x - left, y - top) for name, (x, y) in points.items()}
    return centres, max(width, MIN_WIDTH), max(y for _, y in centres.values()) + NODE_HEIGHT / 2


def _push_apart(points: Mapping[str, list[float]], widths: Mapping[str, float]) -> None:
    """Moves boxes that overlap up and down, for a bounded number of rounds."""
    side_by_side = [
        (points[a], points[b])
        for a, b in combinations(points, 2)
        if abs(points[a][0] - points[b][0]) < (widths[a] + widths[b]) / 2 + 4
    ]
    for _ in range(60):
        moved = False
        for a, b in side_by_side:
            if (overlap := NODE_HEIGHT + 4 - abs(a[1] - b[1])) > 0:
                shift = (overlap / 2 + 1) * (1 if a[1] >= b[1] else -1)
                a[1], b[1], moved = a[1] + shift, b[1] - shift, True
        if not moved:
            return
