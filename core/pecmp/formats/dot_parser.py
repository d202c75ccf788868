"""Parses DOT by recursive descent, following Graphviz's grammar:

graph      : [strict] (graph | digraph) [ID] '{' statements '}'
statement  : (graph | node | edge) attributes | ID '=' ID | operand (edgeop operand)* attributes
operand    : node (',' node)* | [subgraph [ID]] '{' statements '}'
node       : ID [':' ID [':' ID]]
attributes : ('[' (ID '=' ID [';' | ','])* ']')*
"""

from collections.abc import Container
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple, NoReturn

from pecmp.formats.dot_tokens import Token, tokens
from pecmp.formats.draft import Draft
from pecmp.formats.problems import quote
from pecmp.names import MAX_NAME_LENGTH

MAX_DEPTH = 32

Attributes = dict[str, str]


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
    other_attributes: set[str] = field(default_factory=set)


def parse_dot(text: str, wanted: Container[str], draft: Draft) -> Graph:
    """Keeps only the start of each `wanted` attribute, which bounds the cost of defaults."""
    return _Parser(text, wanted, draft).graph()


class _Parser:
    def __init__(self, text: str, wanted: Container[str], draft: Draft) -> None:
        self._tokens = tokens(text, draft.problems)
        self._next = next(self._tokens)
        self._wanted, self._draft = wanted, draft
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
            self._draft.problems.stop(cause, "check the braces", self._next.line)
        self._expect("{")
        defaults = dict(inherited)
        named: dict[End, None] = {}
        while not self._take("}"):
            if keyword := self._take("graph", "node", "edge"):
                defaults[keyword.kind] = defaults.get(keyword.kind, {}) | self._attributes()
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
        edges, attributes = self._graph.edges, defaults["edge"] | attributes
        for tails, heads in pairwise(operands):
            self._draft.check_size(0, len(edges) + len(tails) * len(heads), line)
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
                self._id()
                return []
            port = self._id()[:MAX_NAME_LENGTH] if self._take(":") else None
            if port is not None and self._take(":"):
                self._id()  # a compass point
            if name not in self._graph.nodes:
                self._graph.nodes[name] = dict(defaults["node"]), line
                self._draft.check_size(len(self._graph.nodes), 0, line)
            ends.append(End(name, port))
        return ends

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._take("["):
            while not self._take("]"):
                key = self._id().lower()
                self._expect("=")
                value = self._id()
                if key in self._wanted:
                    attributes[key] = value[:MAX_NAME_LENGTH]
                else:
                    self._graph.other_attributes.add(key)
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
        self._draft.problems.stop(cause, f"write {expected}", line)
