"""Reads Graphviz DOT, also as Cumulus's cabling files and `pecmp graph` write it.

The parser is a recursive descent of Graphviz's grammar:

graph      : [strict] (graph | digraph) [ID] '{' statements '}'
statement  : (graph | node | edge) attributes | ID '=' ID | operand (edgeop operand)* attributes
operand    : node (',' node)* | [subgraph [ID]] '{' statements '}'
node       : ID [':' ID [':' ID]]
attributes : ('[' (ID '=' ID [';' | ','])* ']')*
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple, NoReturn

from pecmp.formats.foreign.attributes import AttributedGraph, Attributes
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import Problems, quote
from pecmp.names import MAX_NAME_LENGTH, tidy
from pecmp.wording import listing

_OWN_KEYS = ("ports", "tailport", "headport", "dir")
_COMPASS = frozenset(("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_"))
_SERIAL_NUMBER = re.compile(r"(?:n|node|v)?_?\d+", re.IGNORECASE)
_MARKUP = re.compile(r"[<{|]|\\N")  # of HTML and record labels
_SPELLING = re.compile(r"[\W_]|(?<!\d)0+(?=\d)")

MAX_DEPTH = 32
MAX_TOKENS = 1_000_000

_KEYWORDS = frozenset(("strict", "graph", "digraph", "subgraph", "node", "edge"))
_TOKEN = re.compile(
    r"""
      (?P<skip>   \s+ | //[^\n]* | \#[^\n]* | /\*.*?\*/ )
    | (?P<mark>   -- | -> | [][{}=;,:+] )
    | (?P<word>   [A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]* )
    | (?P<number> (?<!\w)-?(?:\.\d+|\d+(?:\.\d*)?)\w* )
    | (?P<quoted> "(?>[^"\\]++|\\.)*+" )
    | (?P<html>   < )
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_ANGLE = re.compile("[<>]")
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_ESCAPED = {'"': '"', "\\": "\\", "\n": "", "n": "\n", "l": "\n", "r": "\n"}


class Token(NamedTuple):
    kind: str  # "id", "end", or the keyword or mark itself
    text: str
    line: int


class End(NamedTuple):
    node: str
    port: str | None = None


class Edge(NamedTuple):
    tail: End
    head: End
    attributes: Attributes
    line: int


@dataclass
class Graph:
    name: str = ""
    directed: bool = False
    strict: bool = False
    nodes: dict[str, tuple[Attributes, int]] = field(default_factory=dict)  # with its first line
    edges: list[Edge] = field(default_factory=list)
    declared: set[str] = field(default_factory=set)  # nodes with a statement of their own


def read_dot(text: str, fabric: ParsedFabric) -> None:
    result = AttributedGraph(fabric, _OWN_KEYS)
    graph = parse_dot(text, result)
    if tidy(graph.name) not in ("", "G", "g"):  # G is the customary name for any graph
        fabric.rename(tidy(graph.name))
    # Labels are free text for a picture, so they name the nodes only where the ids say nothing.
    numbered = all(map(_SERIAL_NUMBER.fullmatch, graph.nodes))
    for key, (attributes, line) in graph.nodes.items():
        is_named = numbered and not _MARKUP.search(attributes.get("label", ""))
        result.add_node(key, attributes, line, None if is_named else key)
    for tail, head, attributes, line in _distinct(graph):
        tail_port, _, head_port = attributes.get("ports", "").partition(" ")
        ports = (
            _port(tail, attributes.get("tailport", tail_port)),
            _port(head, attributes.get("headport", head_port)),
        )
        directed = graph.directed and attributes.get("dir") not in ("none", "both")
        result.add_edge(tail.node, head.node, attributes, line, directed, ports)
    _check_declarations(graph, fabric)
    result.finish(stubs_are_hosts=True)


def _check_declarations(graph: Graph, fabric: ParsedFabric) -> None:
    """An edge makes any node that it names, so a misspelt end is no error in DOT."""
    undeclared = [name for name in graph.nodes if name not in graph.declared]
    if len(undeclared) > len(graph.declared):  # then only near misses stand out
        known = {_SPELLING.sub("", name.casefold()) for name in graph.declared}
        undeclared = [name for name in undeclared if _SPELLING.sub("", name.casefold()) in known]
    if undeclared:
        fabric.warnings.append(
            f"links name undeclared nodes: {listing([tidy(name) for name in undeclared])}; "
            "check their spelling, or declare them like the others"
        )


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


def _port(end: End, otherwise: str) -> str | None:
    name = end.port or otherwise
    return None if name in _COMPASS else name


def parse_dot(text: str, result: AttributedGraph) -> Graph:
    """`result` chooses the attributes to keep, and gets those of the graph itself."""
    return _Parser(text, result).graph()


class _Parser:
    def __init__(self, text: str, result: AttributedGraph) -> None:
        self._result, self._fabric = result, result.fabric
        self._tokens = _tokens(text, self._fabric.problems)
        self._next = next(self._tokens)
        self._graph = Graph()

    def graph(self) -> Graph:
        graph = self._graph
        graph.strict = bool(self._take("strict"))
        keyword = self._take("graph", "digraph") or self._fail("graph or digraph")
        graph.directed = keyword.kind == "digraph"
        graph.name = self._id() if self._next.kind == "id" else ""
        self._block({"node": {}, "edge": {}}, 0)
        self._take(";")
        if self._next.kind != "end":
            self._fail("the end of the file, which holds one graph")
        return graph

    def _block(self, inherited: dict[str, Attributes], depth: int) -> list[End]:
        """Returns the nodes that the block names."""
        if depth > MAX_DEPTH:
            cause = f"nesting is deeper than the limit of {MAX_DEPTH}"
            self._fabric.problems.stop(cause, "check the braces", self._next.line)
        self._expect("{")
        defaults = dict(inherited)
        named: dict[End, None] = {}
        while not self._take("}"):
            if self._take("graph"):
                self._result.attributes |= self._attributes()
            elif keyword := self._take("node", "edge"):
                defaults[keyword.kind] = defaults[keyword.kind] | self._attributes()
            elif not self._take(";"):
                named.update((End(end.node), None) for end in self._statement(defaults, depth))
        return list(named)

    def _statement(self, defaults: dict[str, Attributes], depth: int) -> list[End]:
        line, is_block = self._next.line, self._next.kind in ("subgraph", "{")
        operands = [self._operand(defaults, depth)]
        while self._next.kind in ("--", "->"):
            self._expect("->" if self._graph.directed else "--")
            operands.append(self._operand(defaults, depth))
        attributes = self._attributes()
        if len(operands) == 1 and not is_block:
            for end in operands[0]:
                self._graph.nodes[end.node][0].update(attributes)
                self._graph.declared.add(end.node)
        edges, attributes = self._graph.edges, defaults["edge"] | attributes
        for tails, heads in pairwise(operands):
            self._fabric.check_size(0, len(edges) + len(tails) * len(heads), line)
            edges += (Edge(tail, head, attributes, line) for tail, head in product(tails, heads))
        return [end for operand in operands for end in operand]

    def _operand(self, defaults: dict[str, Attributes], depth: int) -> list[End]:
        if self._take("subgraph") or self._next.kind == "{":
            self._take("id")
            return self._block(defaults, depth + 1)
        ends: list[End] = []
        while not ends or self._take(","):
            line, name = self._next.line, self._id()
            if self._take("="):  # an attribute of the graph
                self._result.describe(name, self._id())
                return []
            port = self._id()[:MAX_NAME_LENGTH] if self._take(":") else None
            if port is not None and self._take(":"):
                self._id()  # a compass point
            if name not in self._graph.nodes:
                self._graph.nodes[name] = dict(defaults["node"]), line
                self._fabric.check_size(len(self._graph.nodes), 0, line)
            ends.append(End(name, port))
        return ends

    def _attributes(self) -> Attributes:
        attributes: Attributes = {}
        while self._take("["):
            while not self._take("]"):
                key = self._id()
                self._expect("=")
                self._result.keep(attributes, key, self._id())
                self._take(",", ";")
        return attributes

    def _id(self) -> str:
        parts: list[str] = []
        while not parts or self._take("+"):
            parts.append((self._take("id") or self._fail("a name")).text)
        return "".join(parts)

    def _take(self, *kinds: str) -> Token | None:
        if self._next.kind not in kinds:
            return None
        taken, self._next = self._next, next(self._tokens)
        return taken

    def _expect(self, kind: str) -> None:
        if not self._take(kind):
            self._fail(repr(kind))

    def _fail(self, expected: str) -> NoReturn:
        kind, text, line = self._next
        cause = f"not valid DOT: found {text if kind == 'end' else quote(text)}"
        self._fabric.problems.stop(cause, f"write {expected}", line)


def _tokens(text: str, problems: Problems) -> Iterator[Token]:
    """Unlike Graphviz, takes an unquoted `10G` as one word, and refuses `leaf-1`, not splits it."""
    position, line = 0, 1
    for _ in range(MAX_TOKENS):
        if position == len(text):
            yield Token("end", "the end of the file", line)
            return
        match = _TOKEN.match(text, position)
        end = match and (_html_end(text, position) if match.lastgroup == "html" else match.end())
        if not match or not end:
            if text.startswith(('"', "<", "/*"), position):
                problems.stop("a string or comment starts here and never ends", "close it", line)
            cause = f"not valid DOT: unexpected {quote(text[position])}"
            problems.stop(cause, "put names with such characters in double quotes", line)
        if match.lastgroup != "skip":
            yield _token(match.lastgroup, text[position:end], line)
        position, line = end, line + text.count("\n", position, end)
    problems.stop(f"more than the limit of {MAX_TOKENS:,} tokens", "use a smaller graph", line)


def _token(group: str | None, text: str, line: int) -> Token:
    if group == "quoted":
        return Token("id", _ESCAPE.sub(lambda m: _ESCAPED.get(m[1], m[0]), text[1:-1]), line)
    if group == "html":
        return Token("id", text[1:-1], line)
    if group == "mark" or text.lower() in _KEYWORDS:
        return Token(text.lower(), text, line)
    return Token("id", text, line)


def _html_end(text: str, start: int) -> int | None:
    depth = 0
    for angle in _ANGLE.finditer(text, start):
        depth += 1 if angle[0] == "<" else -1
        if not depth:
            return angle.end()
    return None
