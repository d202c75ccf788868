"""Reads GML, as the Internet Topology Zoo, NetworkX, igraph and yEd write it.

A file is a list of keys with values, and a value is a number, a "string" or a [list]. NetworkX's
reader gives no lines, and refuses the Zoo's repeated labels and parallel links.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from pecmp.formats.foreign.attributes import AttributedGraph, Attributes
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import Problems, quote

MAX_DEPTH = 32
MAX_TOKENS = 1_000_000

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[][]|[^\s"\[\]]+')
_KEY = re.compile(r"[A-Za-z_]\w*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_STRUCTURE = ("id", "source", "target")


class _Pair(NamedTuple):
    key: str
    value: "str | list[_Pair]"
    line: int


def read_gml(text: str, fabric: ParsedFabric) -> None:
    file = _list(_tokens(text, fabric.problems), fabric.problems, [])
    graphs = [(value, line) for key, value, line in file if key == "graph"]
    if len(graphs) != 1 or isinstance(pairs := graphs[0][0], str):
        fabric.problems.stop("the file does not hold exactly one graph", "keep one", 1)
    graph = AttributedGraph(fabric)
    for key, value in _scalars(pairs).items():
        graph.describe(key, value)
    directed = _scalars(pairs).get("directed") == "1"
    is_yed = "yfiles" in _scalars(file).get("Creator", "").lower()
    for kind, parts, line in pairs:
        if kind not in ("node", "edge") or isinstance(parts, str):
            continue
        own, attributes = _scalars(parts), Attributes()
        for key, value in own.items():
            if key not in _STRUCTURE:
                graph.keep(attributes, key, value)
        if kind == "edge":
            one_way = _has_one_arrow(parts) if is_yed else directed
            graph.add_edge(own.get("source"), own.get("target"), attributes, line, one_way)
        elif own.get("isGroup") != "1":  # else it only frames other nodes
            graph.add_node(own.get("id"), attributes, line)
    graph.finish(keep_unlinked=True)


def _scalars(pairs: list[_Pair]) -> dict[str, str]:
    return {key: value for key, value, _ in pairs if isinstance(value, str)}


def _has_one_arrow(edge: list[_Pair]) -> bool:
    """yEd calls every graph directed; only the arrows tell what its user meant."""
    drawn = next((v for key, v, _ in edge if key == "graphics" and isinstance(v, list)), [])
    style = _scalars(drawn)
    arrows = [style.get(end, "none") != "none" for end in ("sourceArrow", "targetArrow")]
    return sum(arrows) == 1 or style.get("arrow") in ("first", "last")


def _list(tokens: Iterator[tuple[str, int]], problems: Problems, opened: list[int]) -> list[_Pair]:
    """`opened` has the lines on which the enclosing lists start."""
    if len(opened) > MAX_DEPTH:
        cause = f"nesting is deeper than the limit of {MAX_DEPTH}"
        problems.stop(cause, "check the brackets", opened[-1])
    pairs: list[_Pair] = []
    for key, line in tokens:
        if key == "]" and opened:
            return pairs
        if not _KEY.fullmatch(key):
            problems.stop(f"not valid GML: found {quote(key)}", "write a key and its value", line)
        value, _ = next(tokens, ("]", line))
        if value == "]":
            problems.stop(f"not valid GML: {quote(key)} has no value", "add one", line)
        if value == "[":
            pairs.append(_Pair(key, _list(tokens, problems, [*opened, line]), line))
        else:
            plain = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value.strip('"'))
            pairs.append(_Pair(key, plain, line))
    if opened:
        problems.stop("a list starts here and never ends", "close it with ]", opened[-1])
    return pairs


def _tokens(text: str, problems: Problems) -> Iterator[tuple[str, int]]:
    position, line = 0, 1
    for count, match in enumerate(_TOKEN.finditer(text)):
        position, line = match.start(), line + text.count("\n", position, match.start())
        if count == MAX_TOKENS:
            cause = f"more than the limit of {MAX_TOKENS:,} tokens"
            problems.stop(cause, "use a smaller graph", line)
        if match[0].count('"') == 1 and match[0].startswith('"'):
            problems.stop("a string starts here and never ends", "close it", line)
        if not match[0].startswith("#"):
            yield match[0], line
