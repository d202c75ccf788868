"""Reads Graphviz DOT, also as Cumulus's cabling files and `pecmp graph` write it."""

from pecmp.formats.dot_parser import Edge, End, Graph, parse_dot
from pecmp.formats.draft import Draft
from pecmp.formats.foreign import (
    ROLE_KEYS,
    SPEED_KEYS,
    ForeignLink,
    ForeignNode,
    Role,
    adopt,
    first_of,
    role_in,
)
from pecmp.names import tidy

_WANTED = frozenset((*ROLE_KEYS, *SPEED_KEYS, "tier", "mtu", "ports", "tailport", "headport"))
_COMPASS = frozenset(("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_"))


def read_dot(text: str, draft: Draft) -> None:
    graph = parse_dot(text, _WANTED, draft)
    if tidy(graph.name) not in ("", "G", "g"):  # G is the customary name for any graph
        draft.rename(tidy(graph.name))
    nodes = {}
    for name, (attributes, line) in graph.nodes.items():
        stated = first_of(attributes, ROLE_KEYS)
        likely = role_in(name) or (Role.SWITCH if stated else None)
        nodes[name] = ForeignNode(name, line, role_in(stated), likely, attributes.get("tier"))
    draft.note("ignored attributes", sorted(map(tidy, graph.other_attributes)))
    links = [_link(edge, graph.directed) for edge in _distinct(graph)]
    adopt(draft, nodes, links, stubs_are_hosts=True)


def _distinct(graph: Graph) -> list[Edge]:
    """In a strict graph, a repeated edge only adds to the first one's attributes."""
    if not graph.strict:
        return graph.edges
    edges: dict[tuple[str, ...], Edge] = {}
    for edge in graph.edges:
        ends = edge.tail.node, edge.head.node
        key = ends if graph.directed else tuple(sorted(ends))
        first = edges.get(key, edge)
        edges[key] = first._replace(attributes=first.attributes | edge.attributes)
    return list(edges.values())


def _link(edge: Edge, directed: bool) -> ForeignLink:
    tail, head, attributes, line = edge
    tail_port, _, head_port = attributes.get("ports", "").partition(" ")

    def port(end: End, otherwise: str | None) -> str | None:
        name = end.port or otherwise
        return None if name in _COMPASS else name

    return ForeignLink(
        tail.node,
        head.node,
        line,
        port(tail, attributes.get("tailport", tail_port)),
        port(head, attributes.get("headport", head_port)),
        first_of(attributes, SPEED_KEYS),
        attributes.get("mtu"),
        directed,
    )
