"""Reads GraphML, as the Internet Topology Zoo, NetworkX and yEd write it."""

from dataclasses import dataclass, field
from xml.parsers import expat

from pecmp.formats.draft import Draft
from pecmp.formats.foreign import (
    ROLE_KEYS,
    SPEED_KEYS,
    ForeignLink,
    ForeignNode,
    adopt,
    first_of,
    role_in,
)
from pecmp.formats.problems import quote
from pecmp.names import MAX_NAME_LENGTH, tidy
from pecmp.wording import counted

MAX_DEPTH = 32
MAX_ELEMENTS = 1_000_000

_LABEL_KEYS = ("label", "name")
_ZOO_SPEED = "linkspeedraw"  # in bit/s
_WANTED = frozenset((*_LABEL_KEYS, *ROLE_KEYS, *SPEED_KEYS, _ZOO_SPEED, "type", "tier", "mtu"))


@dataclass(slots=True)
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    data: dict[str, str] = field(default_factory=dict)
    text: list[str] = field(default_factory=list)
    holds_graph: bool = False


def read_graphml(text: str, draft: Draft) -> None:
    reader = _Reader(draft)
    reader.parse(text)
    draft.note("ignored attributes", sorted(map(tidy, reader.ignored)))
    if reader.hyperedges:
        draft.notes.append(f"ignored {counted(reader.hyperedges, 'hyperedge')}")
    adopt(draft, reader.nodes, reader.links, keep_unlinked=True)


class _Reader:
    """Takes each element as it closes, so that no tree is ever built."""

    def __init__(self, draft: Draft) -> None:
        self.nodes: dict[str, ForeignNode] = {}
        self.links: list[ForeignLink] = []
        self.ignored: set[str] = set()
        self.hyperedges = 0
        self._problems = draft.problems
        self._parser = expat.ParserCreate()
        self._open: list[_Element] = []
        self._elements = 0
        self._skipped_lines = 0
        self._keys: dict[str, str] = {}  # from id to name
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._is_zoo = False  # its nodes are all routers, whatever their labels suggest

    def parse(self, text: str) -> None:
        parser = self._parser
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = lambda text: self._open[-1].text.append(text)
        markup = text.lstrip()  # XML allows nothing before its declaration, not even a blank line
        self._skipped_lines = text.count("\n", 0, len(text) - len(markup))
        try:
            parser.Parse(markup, True)
        except expat.ExpatError as error:
            cause = f"not valid XML: {expat.ErrorString(error.code)}"
            self._problems.stop(cause, "check the tags", error.lineno + self._skipped_lines)

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _doctype(self, name: str, system: str | None, public: str | None, inline: bool) -> None:
        if inline:
            cause = "the file has a DTD of its own, whose entities could expand without limit"
            self._problems.stop(cause, "remove the DOCTYPE", self._line)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        self._elements += 1
        if not self._open and tag != "graphml":
            cause = f"this XML file holds {quote(tag)}, not graphml"
            self._problems.stop(cause, "export the graph as GraphML", self._line)
        if len(self._open) == MAX_DEPTH or self._elements > MAX_ELEMENTS:
            cause = f"beyond the limit of {MAX_ELEMENTS:,} elements, nested {MAX_DEPTH} deep"
            self._problems.stop(cause, "check that this is the right file", self._line)
        if tag == "graph":
            self._open[-1].holds_graph = True
        self._open.append(_Element(tag, attributes, self._line))

    def _end(self, name: str) -> None:
        element = self._open.pop()
        text = "".join(element.text).strip()
        match element.tag:
            case "key":
                self._key(element)
            case "default":
                self._open[-1].data["default"] = text[:MAX_NAME_LENGTH]
            case "data" if self._open[-1].tag in self._defaults:
                key = element.attributes.get("key", "")
                self._datum(self._open[-1], self._keys.get(key, key), text)
            case "NodeLabel" if text and (node := self._nearest("node")):  # yEd's
                node.data.setdefault("label", text)
            case "node" if not element.holds_graph:  # one that does is only a frame around others
                self._node(element)
            case "edge":
                self._edge(element)
            case "hyperedge":
                self.hyperedges += 1

    def _nearest(self, tag: str) -> _Element | None:
        return next((element for element in reversed(self._open) if element.tag == tag), None)

    def _key(self, element: _Element) -> None:
        key = element.attributes.get("id", "")
        name = self._keys[key] = element.attributes.get("attr.name", key)
        self._is_zoo |= name == "Internal"
        for kind, defaults in self._defaults.items():
            applies = element.attributes.get("for", "all") in (kind, "all")
            if applies and name.lower() in _WANTED and "default" in element.data:
                defaults[name.lower()] = element.data["default"]

    def _datum(self, owner: _Element, name: str, value: str) -> None:
        if name.lower() not in _WANTED:
            self.ignored.add(name)
        elif value:
            owner.data[name.lower()] = value

    def _node(self, element: _Element) -> None:
        key, data = element.attributes.get("id"), self._defaults["node"] | element.data
        if key is None:
            self._problems.add("a node has no id", "add one", element.line)
        elif key in self.nodes:
            cause = f"duplicate node id {quote(key)}, first on line {self.nodes[key].line}"
            self._problems.add(cause, "give each node an id of its own", element.line)
        else:
            label = first_of(data, _LABEL_KEYS) or key
            role = role_in(*map(data.get, (*ROLE_KEYS, "type")))
            roles = (None, None) if self._is_zoo else (role, role_in(label))
            self.nodes[key] = ForeignNode(label, element.line, *roles, data.get("tier"))

    def _edge(self, element: _Element) -> None:
        own, data = element.attributes, self._defaults["edge"] | element.data
        if "source" not in own or "target" not in own:
            self._problems.add("an edge lacks its source or target", "add it", element.line)
            return
        graph = self._nearest("graph")
        by_default = graph is not None and graph.attributes.get("edgedefault") == "directed"
        self.links.append(
            ForeignLink(
                own["source"],
                own["target"],
                element.line,
                own.get("sourceport"),
                own.get("targetport"),
                f"{data[_ZOO_SPEED]} bit/s" if _ZOO_SPEED in data else first_of(data, SPEED_KEYS),
                data.get("mtu"),
                own["directed"] == "true" if "directed" in own else by_default,
            )
        )
