"""What the attributes of nodes and edges mean: the same in DOT, GraphML, GML and node-link JSON."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache

from pecmp.formats.foreign import add_graph
from pecmp.formats.foreign.links import ForeignLink
from pecmp.formats.foreign.roles import ForeignNode, Role, role_in, stated_role
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.rate_cells import names_a_unit
from pecmp.names import MAX_NAME_LENGTH, tidy
from pecmp.units import find_unit, is_bare, spaced
from pecmp.wording import counted

Attributes = dict[str, str]

_ROLE_KEYS = ("function", "role")
_KIND_KEYS = ("type", "kind", "node_type", "device_type")
_NAME_KEYS = ("label", "name")
_ZOO_KEY = "Internal"  # every node of the Internet Topology Zoo has it
_KEYS = frozenset((*_ROLE_KEYS, *_KIND_KEYS, *_NAME_KEYS, "tier", "mtu", "routed"))

_SPEED_KEYS = ("speed", "bandwidth", "capacity", "bw")
_SPEED_KEY = re.compile(rf"(?:link|port)?[ _-]?({'|'.join(_SPEED_KEYS)})(.*)", re.IGNORECASE)
_UNIT = "unit"  # where it is given apart from the speed
# After a speed's key, these hold a speed whose key names its unit, and that unit.
_MEASURED, _IN = " measured", " in"
_NUMBER = re.compile(r"[\d.eE+]+")
# Narrower than a rate: the label `10m` is a length.
_SPEED_LABEL = re.compile(r"\d+(?:\.\d+)? ?(?:[MGT](?:b?E|b)?|[kKmMgGtT](?:bps|b/s|bit/s|bit))")
_SPEED_IN_LABEL = re.compile(_SPEED_LABEL.pattern + r"\b")


def keep(attributes: Attributes, key: str, value: str) -> bool:
    """Stores an attribute if it means something. What is stored stays small for any file."""
    if not (meaning := _meaning(key[:MAX_NAME_LENGTH])):
        return False
    if value.strip():
        name, unit = meaning
        attributes[name] = value[: 2 * MAX_NAME_LENGTH]
        attributes |= {name + _IN: unit} if unit else {}
    return True


@lru_cache(256)
def _meaning(key: str) -> tuple[str, str | None] | None:
    if key == _ZOO_KEY:
        return key, None
    if key.lower() in _KEYS:
        return key.lower(), None
    speed = _SPEED_KEY.fullmatch(key)
    rest = (speed[2] if speed else key).strip(" _-()[]")
    if rest.lower() in ("unit", "units"):
        return _UNIT, None
    if not speed:
        return None
    name = speed[1].lower()
    if not rest:
        return name, None
    if rest.lower() == "raw":  # the Zoo's LinkSpeedRaw
        return name + _MEASURED, "bit/s"
    if not (unit := (find_unit(f"({rest})") or "").strip()):
        return None
    # With a further word, as in `capacity_used_mbps`, it is some other quantity.
    further = spaced(rest).replace(unit, "").strip(" -()[]").lower()
    return (name + _MEASURED, unit) if further in ("", "in") else None


def with_unit_of(description: str, key: str) -> str:
    """The key of a speed, with the unit that only its description names."""
    is_speed = (meaning := _meaning(key[:MAX_NAME_LENGTH])) and meaning[0] in _SPEED_KEYS
    unit = is_speed and names_a_unit(description) and find_unit(description)
    return f"{key} ({unit})" if unit else key


def with_speed(link: ForeignLink, attributes: Attributes, unit: str | None = None) -> ForeignLink:
    """Of an edge's several speeds, one with a unit comes first. `unit` is the graph's."""
    stated: list[tuple[str, str | None]] = []
    for key in _SPEED_KEYS:
        if (measured := key + _MEASURED) in attributes:
            stated.append((attributes[measured], attributes[measured + _IN]))
        elif key in attributes:
            stated.append((attributes[key], attributes.get(_UNIT) or unit))
    if not stated:
        return link
    (speed, unit), *others = sorted(stated, key=lambda one: is_bare(one[0]) and not one[1])
    return replace(link, speed=speed, unit=unit, other_speeds=tuple(others))


def _first(attributes: Attributes, keys: Iterable[str]) -> str | None:
    return next((attributes[key] for key in keys if key in attributes), None)


class AttributedGraph:
    """Takes a file's nodes and edges in any order, and adds them to the fabric at the end."""

    def __init__(self, fabric: ParsedFabric, own_keys: Collection[str] = ()) -> None:
        self.fabric = fabric
        self.attributes: Attributes = {}  # of the graph itself
        self._own_keys = own_keys  # those that only this format has
        self._nodes: dict[str, ForeignNode] = {}
        self._edges: list[tuple[ForeignLink, Attributes]] = []
        self._ignored: set[str] = set()
        self._is_zoo = False

    def keep(self, attributes: Attributes, key: str, value: str) -> None:
        if key.lower() in self._own_keys:
            attributes[key.lower()] = value[:MAX_NAME_LENGTH]
        elif not keep(attributes, key, value):
            self._ignored.add(key)

    def describe(self, key: str, value: str) -> None:
        keep(self.attributes, key, value)

    def add_node(
        self, key: str | None, attributes: Attributes, line: int, name: str | None = None
    ) -> None:
        if key is None:
            self.fabric.problems.add("a node has no id", "add one", line)
        elif key in self._nodes:
            cause = f"duplicate node id {quote(key)}, first on line {self._nodes[key].line}"
            self.fabric.problems.add(cause, "give each node an id of its own", line)
        else:
            self.fabric.check_size(len(self._nodes) + 1, 0, line)
            self._is_zoo |= _ZOO_KEY in attributes
            label = _first(attributes, _NAME_KEYS)
            role = stated_role(*map(attributes.get, (*_ROLE_KEYS, *_KIND_KEYS)))
            # A role such as `optical` is at least not that of a host.
            by_name = role_in(name, label, key) or (
                Role.SWITCH if _first(attributes, _ROLE_KEYS) else None
            )
            tier = attributes.get("tier")
            self._nodes[key] = ForeignNode(name or label or key, line, role, None, by_name, tier)

    def add_edge(
        self,
        source: str | None,
        target: str | None,
        attributes: Attributes,
        line: int,
        directed: bool,
        ports: tuple[str | None, str | None] = (None, None),
    ) -> None:
        if source is None or target is None:
            self.fabric.problems.add("an edge lacks its source or target", "add it", line)
            return
        self.fabric.check_size(0, len(self._edges) + 1, line)
        link = ForeignLink(source, target, line, *ports, directed=directed)
        self._edges.append((link, attributes))

    def finish(self, *, keep_unlinked: bool = False, stubs_are_hosts: bool = False) -> None:
        self.fabric.note("ignored attributes", sorted(map(tidy, self._ignored)))
        nodes = self._nodes
        if self._is_zoo:  # its nodes are all routers, whatever their labels and types suggest
            nodes = {key: replace(node, role=Role.SWITCH) for key, node in nodes.items()}
        links, labelled = [], 0
        unclear: dict[str, None] = {}
        for edge, attributes in self._edges:
            link = with_speed(edge, attributes, self.attributes.get(_UNIT))
            speed, label = link.speed, attributes.get("label", "").strip()
            if self._is_zoo and link.unit and not _NUMBER.fullmatch(str(speed)):
                speed = None  # its LinkSpeed may be a range or a remark
            elif not speed and _SPEED_LABEL.fullmatch(label):
                speed, labelled = label, labelled + 1
            elif not speed and _SPEED_IN_LABEL.search(label):
                unclear[quote(label)] = None
            mtu, routed = attributes.get("mtu"), attributes.get("routed")
            links.append(replace(link, speed=speed, mtu=mtu, routed=routed))
        self.fabric.note("took no speed from labels that hold other text too", unclear)
        if labelled:
            self.fabric.notes.append(f"took the labels of {counted(labelled, 'edge')} as speeds")
        add_graph(
            self.fabric, nodes, links, keep_unlinked=keep_unlinked, stubs_are_hosts=stubs_are_hosts
        )
