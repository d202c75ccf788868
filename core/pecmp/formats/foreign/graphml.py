"""Reads GraphML, as the Internet Topology Zoo, NetworkX and yEd write it."""

from pecmp.formats import foreign
from pecmp.formats.foreign import ForeignLink, ForeignNode, add_graph, first_of, role_in
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.xml_document import Element, XmlFormat
from pecmp.names import MAX_NAME_LENGTH, tidy
from pecmp.wording import counted

_GRAPHML = XmlFormat("GraphML", "graphml", max_depth=32, max_elements=1_000_000)
_LABEL_KEYS = ("label", "name")
_ZOO_SPEED = "linkspeedraw"  # in bit/s
_WANTED = frozenset((*foreign.KEYS, *_LABEL_KEYS, _ZOO_SPEED, "type"))


def read_graphml(text: str, fabric: ParsedFabric) -> None:
    reader = _Reader(fabric)
    _GRAPHML.read(text, fabric.problems, reader.take)
    fabric.note("ignored attributes", sorted(map(tidy, reader.ignored)))
    if reader.hyperedges:
        fabric.notes.append(f"ignored {counted(reader.hyperedges, 'hyperedge')}")
    add_graph(fabric, reader.nodes, reader.links, keep_unlinked=True)


class _Reader:
    def __init__(self, fabric: ParsedFabric) -> None:
        self.nodes: dict[str, ForeignNode] = {}
        self.links: list[ForeignLink] = []
        self.ignored: set[str] = set()
        self.hyperedges = 0
        self._problems = fabric.problems
        self._keys: dict[str, str] = {}  # from id to name
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._is_zoo = False  # its nodes are all routers, whatever their labels suggest

    def take(self, element: Element, around: list[Element]) -> None:
        parent = around[-1]
        text = parent.children[element.tag]
        match element.tag:
            case "key":
                self._key(element)
            case "data" if parent.tag in self._defaults:
                key = element.attributes.get("key", "")
                self._datum(parent, self._keys.get(key, key), text)
            case "NodeLabel" if text and (node := _nearest(around, "node")):  # yEd's
                node.data.setdefault("label", text)
            case "node" if "graph" not in element.children:  # else it only frames other nodes
                self._node(element)
            case "edge":
                self._edge(element, _nearest(around, "graph"))
            case "hyperedge":
                self.hyperedges += 1

    def _key(self, element: Element) -> None:
        key = element.attributes.get("id", "")
        name = self._keys[key] = element.attributes.get("attr.name", key)
        self._is_zoo |= name == "Internal"
        for kind, defaults in self._defaults.items():
            applies = element.attributes.get("for", "all") in (kind, "all")
            if applies and name.lower() in _WANTED and "default" in element.children:
                defaults[name.lower()] = element.children["default"][:MAX_NAME_LENGTH]

    def _datum(self, owner: Element, name: str, value: str) -> None:
        if name.lower() not in _WANTED:
            self.ignored.add(name)
        elif value:
            owner.data[name.lower()] = value

    def _node(self, element: Element) -> None:
        key, data = element.attributes.get("id"), self._defaults["node"] | element.data
        if key is None:
            self._problems.add("a node has no id", "add one", element.line)
        elif key in self.nodes:
            cause = f"duplicate node id {quote(key)}, first on line {self.nodes[key].line}"
            self._problems.add(cause, "give each node an id of its own", element.line)
        else:
            label = first_of(data, _LABEL_KEYS) or key
            role = role_in(*map(data.get, (*foreign.ROLE_KEYS, "type")))
            roles = (None, None) if self._is_zoo else (role, role_in(label))
            self.nodes[key] = ForeignNode(label, element.line, *roles, data.get("tier"))

    def _edge(self, element: Element, graph: Element | None) -> None:
        own, data = element.attributes, self._defaults["edge"] | element.data
        if "source" not in own or "target" not in own:
            self._problems.add("an edge lacks its source or target", "add it", element.line)
            return
        by_default = graph is not None and graph.attributes.get("edgedefault") == "directed"
        directed = own["directed"] == "true" if "directed" in own else by_default
        zoo_speed = f"{data[_ZOO_SPEED]} bit/s" if _ZOO_SPEED in data else None
        speed = zoo_speed or first_of(data, foreign.SPEED_KEYS)
        ends, ports = (own["source"], own["target"]), (own.get("sourceport"), own.get("targetport"))
        self.links.append(
            ForeignLink(*ends, element.line, *ports, speed, data.get("mtu"), directed)
        )


def _nearest(around: list[Element], tag: str) -> Element | None:
    return next((element for element in reversed(around) if element.tag == tag), None)
