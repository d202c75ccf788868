"""Reads containerlab topologies. Only nodes and links are used; nothing in them is ever run."""

import os
import re
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from pecmp.errors import BadValue
from pecmp.formats.foreign import add_graph
from pecmp.formats.foreign.attributes import Attributes, keep, with_speed
from pecmp.formats.foreign.links import ForeignLink
from pecmp.formats.foreign.roles import ForeignNode, Role, role_in, stated_role
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.problems import quote
from pecmp.formats.yaml_document import AnyCase, Document
from pecmp.names import tidy
from pecmp.text import MAX_FILE_BYTES
from pecmp.wording import counted

_DEFAULT_MTU = "9500"
_VARIABLE = re.compile(
    r"""\$\$ | \$(?P<bare>[A-Za-z]\w*+)
    | \$\{ (?P<name>\w++) (?: (?P<how>:?[-=+]) (?P<word>(?>[^{}\n]|\{[^{}\n]*+\})*+) )? \}""",
    re.VERBOSE | re.ASCII,
)
_GENERAL_KINDS = ("linux", "ext-container", "host", "k8s-kind", "generic_vm", "freebsd", "openbsd")
_TESTER_KINDS = ("keysight_ixia-c-one", "spirent_stc")  # they send and receive, but do not forward
_ROUTER_IMAGE = re.compile(
    r"frr|bird|quagga|gobgp|openvswitch|vyos|holo|sonic|cumulus|openwrt|crpd|bmv2|vpp",
    re.IGNORECASE,
)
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


def expand_variables(text: str, fabric: ParsedFabric) -> str:
    """`${VAR:=default}` and its kin, which containerlab fills in before it reads the YAML."""
    used: dict[str, None] = {}
    added = 0

    def expand(match: re.Match[str]) -> str:
        nonlocal added
        name, how = match["bare"] or match["name"], match["how"] or ""
        if not name:
            return "$"
        value = os.environ.get(name)
        if value is None or (not value and how.startswith(":")):
            default = "" if how.endswith("+") else _VARIABLE.sub(expand, match["word"] or "")
            return default if how else match[0]
        used[name] = None
        if (added := added + len(value)) > MAX_FILE_BYTES:
            cause = f"its variables add more than the limit of {MAX_FILE_BYTES // 2**20} MiB"
            fabric.problems.stop(cause, "check that this is the right file")
        return _VARIABLE.sub(expand, match["word"]) if how.endswith("+") else value

    expanded = _VARIABLE.sub(expand, text)
    fabric.note("took from the environment", used)
    return expanded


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
        if "{{" in name:
            document.complain(f"{quote(name)} is not a finished name", "render the file", *at)
    if all(node.by_kind is Role.HOST for node in nodes.values()):
        # Where the routers are plain containers too, the kind does not tell nodes apart.
        nodes = {k: replace(n, by_kind=None) if n.by_name else n for k, n in nodes.items()}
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
    role = stated_role(*(label for label in labels if isinstance(label, str)))
    image = next((layer.image for layer in settings if layer.image), "")
    by_kind: Role | None = Role.SWITCH  # a network operating system or a bridge
    if kind.lower() in _GENERAL_KINDS:
        by_kind = None if _ROUTER_IMAGE.search(image) else Role.HOST  # hosts run FRR too
    elif kind.lower() in _TESTER_KINDS:
        by_kind = Role.HOST
    return ForeignNode(name, line, role, by_kind, role_in(own.group, name))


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
            attributes: Attributes = {}
            for key, item in (veth.labels | veth.vars).items():
                keep(attributes, key, item if isinstance(item, str) else "")
            ends = a.node, b.node, document.line(*at), a.interface, b.interface
            mtu, routed = veth.mtu or _DEFAULT_MTU, attributes.get("routed")
            links.append(with_speed(ForeignLink(*ends, mtu=mtu, routed=routed), attributes))
    if outside:
        fabric.notes.append(f"ignored {counted(outside, 'link')} with an end outside the lab")
    return links
