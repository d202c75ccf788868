"""Reads node-link JSON, as NetworkX and D3 write it. It is read as YAML, which keeps the lines."""

import json
import re
from collections.abc import Iterator
from typing import Any

from pecmp.formats.foreign.attributes import AttributedGraph, Attributes
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.yaml_document import Document

_STRUCTURE = ("id", "source", "target", "key")
_ESCAPE = re.compile(r"\\\\|\\ud[89ab][\da-f]{2}\\ud[c-f][\da-f]{2}", re.IGNORECASE)


def json_as_yaml(text: str) -> str:
    """JSON is YAML, except that it escapes an emoji or the like as a pair of surrogates."""
    if not re.match(r'\s*+\{\s*+"', text):
        return text
    return _ESCAPE.sub(lambda m: m[0] if m[0] == "\\\\" else json.loads(f'"{m[0]}"'), text)


def is_node_link(document: Document) -> bool:
    root = document.root
    if not isinstance(root, dict) or not isinstance(root.get("nodes"), list):
        return False
    edges = root.get(_edges_key(root))
    if not isinstance(edges, list):
        return False
    return "directed" in root or any(isinstance(one, dict) and "source" in one for one in edges)


def read_node_link(document: Document, fabric: ParsedFabric) -> None:
    root, graph = document.root, AttributedGraph(fabric)
    if isinstance(root.get("graph"), dict):
        for key, value in root["graph"].items():
            graph.describe(key, _text(value) or "")
    ids: list[str] = []
    for own, attributes, line in _items(document, "nodes", graph):
        ids.append(_text(own.get("id")) or _text(own.get("name")) or str(len(ids)))
        graph.add_node(ids[-1], attributes, line)
    edges = list(_items(document, _edges_key(root), graph))
    ends = {_text(own.get(end)) for own, _, _ in edges for end in ("source", "target")}
    by_place: dict[str | None, str] = {str(place): key for place, key in enumerate(ids)}
    if ends <= set(ids) or not ends <= by_place.keys():
        by_place = {}
    else:  # as D3 and NetworkX 1 do
        fabric.notes.append("took the ends of links as positions in the list of nodes")
    directed = str(root.get("directed")).lower() == "true"
    for own, attributes, line in edges:
        source, target = (_text(own.get(end)) for end in ("source", "target"))
        source, target = by_place.get(source, source), by_place.get(target, target)
        graph.add_edge(source, target, attributes, line, directed)
    graph.finish(keep_unlinked=True)


def _edges_key(root: dict[str, Any]) -> str:
    return "edges" if "edges" in root else "links"


def _items(
    document: Document, section: str, graph: AttributedGraph
) -> Iterator[tuple[dict[str, Any], Attributes, int]]:
    for index, item in enumerate(document.root[section]):
        if not isinstance(item, dict):
            cause = f"{section} holds {quote(item)}"
            document.complain(cause, "give an object with keys and values", section, index)
            continue
        attributes: Attributes = {}
        for key, value in item.items():
            if key not in _STRUCTURE:
                graph.keep(attributes, key, _text(value) or "")
        yield item, attributes, document.line(section, index)


def _text(value: Any) -> str | None:
    """A list is a tuple, which NetworkX allows as an id."""
    if isinstance(value, list):
        return "-".join(_text(part) or "" for part in value)
    return value if isinstance(value, str) else None
