"""Reads GraphML, as the Internet Topology Zoo, NetworkX and yEd write it."""

from pecmp.formats.foreign.attributes import AttributedGraph, Attributes, keep, with_unit_of
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.xml_document import Element, XmlFormat
from pecmp.wording import counted

_GRAPHML = XmlFormat("GraphML", "graphml", max_depth=32, max_elements=1_000_000)


def read_graphml(text: str, fabric: ParsedFabric) -> None:
    reader = _Reader(AttributedGraph(fabric))
    _GRAPHML.read(text, fabric.problems, reader.take)
    if reader.hyperedges:
        fabric.notes.append(f"ignored {counted(reader.hyperedges, 'hyperedge')}")
    reader.graph.finish(keep_unlinked=True)


class _Reader:
    def __init__(self, graph: AttributedGraph) -> None:
        self.graph = graph
        self.hyperedges = 0
        self._keys: dict[str, str] = {}  # from id to name
        self._defaults: dict[str, Attributes] = {"node": {}, "edge": {}, "graph": graph.attributes}

    def take(self, element: Element, around: list[Element]) -> None:
        parent, own = around[-1], element.attributes
        text = parent.children[element.tag]
        match element.tag:
            case "key":
                self._key(element)
            case "data":
                self._datum(parent, self._keys.get(key := own.get("key", ""), key), text)
            case "NodeLabel" | "EdgeLabel" if text and (owner := _nearest(around, "node", "edge")):
                owner.data.setdefault("label", text)  # yEd's
            case "Arrows" if edge := _nearest(around, "edge"):
                # yEd calls every graph directed; only the arrows tell what its user meant.
                arrows = [own.get(end, "none") != "none" for end in ("source", "target")]
                edge.attributes["directed"] = "true" if sum(arrows) == 1 else "false"
            case "node" if "graph" not in element.children:  # else it only frames other nodes
                attributes = self._defaults["node"] | element.data
                self.graph.add_node(own.get("id"), attributes, element.line)
            case "edge":
                self._edge(element, _nearest(around, "graph"))
            case "hyperedge":
                self.hyperedges += 1

    def _key(self, element: Element) -> None:
        key = element.attributes.get("id", "")
        name = element.attributes.get("attr.name", key)
        name = self._keys[key] = with_unit_of(element.children.get("desc", ""), name)
        for kind, defaults in self._defaults.items():
            if element.attributes.get("for", "all") in (kind, "all"):
                keep(defaults, name, element.children.get("default", ""))

    def _datum(self, owner: Element, name: str, value: str) -> None:
        if owner.tag in ("node", "edge"):
            self.graph.keep(owner.data, name, value)
        else:
            self.graph.describe(name, value)

    def _edge(self, element: Element, graph: Element | None) -> None:
        own, attributes = element.attributes, self._defaults["edge"] | element.data
        by_default = graph is not None and graph.attributes.get("edgedefault") == "directed"
        directed = own["directed"] in ("true", "1") if "directed" in own else by_default
        ends = own.get("source"), own.get("target")
        ports = own.get("sourceport"), own.get("targetport")
        self.graph.add_edge(*ends, attributes, element.line, directed, ports)


def _nearest(around: list[Element], *tags: str) -> Element | None:
    return next((element for element in reversed(around) if element.tag in tags), None)
