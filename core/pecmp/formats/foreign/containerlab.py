"""Reads containerlab topologies. Only nodes and links are used; nothing in them is ever run."""

import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from pecmp.errors import BadValue
from pecmp.formats.foreign import ForeignLink, ForeignNode, Role, add_graph, role_in
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.yaml_document import AnyCase, Document
from pecmp.names import tidy
from pecmp.wording import counted

_GENERAL_KINDS = ("linux", "ext-container", "host", "k8s-kind", "generic_vm", "freebsd", "openbsd")
_ROUTER_IMAGE = re.compile(r"frr|bird|quagga|gobgp|openvswitch|vyos|holo", re.IGNORECASE)
_OUTSIDE = ("host", "mgmt-net", "macvlan")  # brief endpoints that are not nodes
_LinkType = Literal[
    "veth", "mgmt-net", "macvlan", "host", "vxlan", "vxlan-stitch", "dummy", "bridge"
]
_COMMANDS = ("cmd", "entrypoint", "exec", "healthcheck", "stages")


class _Part(BaseModel):
    """containerlab has many keys that mean nothing here, so unknown ones are let through."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if item is not None}
        return {} if value is None else value


class _Node(_Part):
    kind: str | None = None
    group: str | None = None
    image: str | None = None
    labels: dict[str, Any] = Field(default_factory=dict)


class _Endpoint(_Part):
    node: str
    interface: str

    @model_validator(mode="before")
    @classmethod
    def _from_brief_form(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        node, colon, interface = value.partition(":")
        if not colon:
            raise BadValue(f"{quote(value)} names no interface", "write NODE:INTERFACE")
        return {"node": node.strip(), "interface": interface.strip()}


class _Link(_Part):
    type: AnyCase[_LinkType] = "veth"
    mtu: str | None = None
    labels: dict[str, Any] = Field(default_factory=dict)
    vars: dict[str, Any] = Field(default_factory=dict)


class _Veth(_Link):
    endpoints: list[_Endpoint] = Field(min_length=2, max_length=2)


class _Topology(_Part):
    defaults: _Node = Field(default_factory=_Node)
    kinds: dict[str, _Node] = Field(default_factory=dict)
    groups: dict[str, _Node] = Field(default_factory=dict)
    nodes: dict[str, Any]
    links: list[Any] = Field(default_factory=list)


def read_containerlab(document: Document, fabric: ParsedFabric) -> None:
    topology = document.check(_Topology, document.root["topology"], "topology")
    if topology is None:
        return
    if isinstance(name := document.root.get("name"), str) and tidy(name):
        fabric.rename(tidy(name))
    fabric.check_size(len(topology.nodes), len(topology.links))
    nodes, parts = {}, [topology.defaults, *topology.kinds.values(), *topology.groups.values()]
    for name, value in topology.nodes.items():
        at = "topology", "nodes", name
        parts.append(node := document.check(_Node, value, *at) or _Node())
        nodes[name] = _node(name, node, topology, document.line(*at))
    ignored = {key for part in parts for key in part.model_extra or ()}
    fabric.note("did not run the commands under", sorted(ignored.intersection(_COMMANDS)))
    fabric.note("ignored node settings", sorted(map(tidy, ignored.difference(_COMMANDS))))
    add_graph(fabric, nodes, _links(document, topology, fabric))


def _node(name: str, own: _Node, topology: _Topology, line: int) -> ForeignNode:
    """A node's own settings come first, then its group's, its kind's and the defaults."""
    group = topology.groups.get(own.group or topology.defaults.group or "", topology.defaults)
    kind = own.kind or group.kind or topology.defaults.kind or "linux"
    layers = [own, group, topology.kinds.get(kind), topology.defaults]
    if group is topology.defaults:
        del layers[1]
    settings = [layer for layer in layers if layer]
    labels = (layer.labels.get(key) for layer in settings for key in ("role", "function"))
    role = role_in(*(label for label in labels if isinstance(label, str)))
    likely = role_in(own.group, name)
    if kind.lower() not in _GENERAL_KINDS:
        # A network operating system or a bridge, though labs also use those as test hosts.
        return ForeignNode(name, line, role, likely or Role.SWITCH)
    image = next((layer.image for layer in settings if layer.image), "")
    by_image = Role.SWITCH if _ROUTER_IMAGE.search(image) else Role.HOST
    return ForeignNode(name, line, role, likely or by_image)


def _links(document: Document, topology: _Topology, fabric: ParsedFabric) -> list[ForeignLink]:
    links, outside = [], 0
    for index, value in enumerate(topology.links):
        at = "topology", "links", index
        if (link := document.check(_Link, value, *at)) and link.type != "veth":
            outside += 1
        elif link is None or (veth := document.check(_Veth, value, *at)) is None:
            fabric.incomplete = True
        elif any(e.node in _OUTSIDE and e.node not in topology.nodes for e in veth.endpoints):
            outside += 1
        else:
            a, b = veth.endpoints
            speed = veth.vars.get("speed") or veth.labels.get("speed")
            speed = speed if isinstance(speed, str) else None
            line = document.line(*at)
            links.append(
                ForeignLink(a.node, b.node, line, a.interface, b.interface, speed, veth.mtu)
            )
    if outside:
        fabric.notes.append(f"ignored {counted(outside, 'link')} with an end outside the lab")
    return links
