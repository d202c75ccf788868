"""What is out of service, as operations on a Topology."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from pecmp.errors import InputError
from pecmp.names import natural_key
from pecmp.topology import Link, Topology
from pecmp.wording import listing

LinkKey = tuple[str, str]
"""A link's `a` and `a_port`."""

Part = tuple[str, str]
"""What can be drained: a link, by its key, or a switch, by its name and no port."""


@dataclass(frozen=True)
class Target:
    """A switch or, with `toward`, the links between two nodes or, with `port`, one link."""

    node: str
    toward: str = ""
    port: str = ""

    def __str__(self) -> str:
        near = f"{self.node}:{self.port}" if self.port else self.node
        return f"{near}--{self.toward}" if self.toward else near


def link_key(link: Link) -> LinkKey:
    return link.a, link.a_port


def switch_part(name: str) -> Part:
    return name, ""


def link_name(link: Link) -> str:
    return f"{link.a}:{link.a_port}--{link.b}:{link.b_port}"


def name_some(names: Iterable[str]) -> str:
    ordered = sorted(names, key=natural_key)
    return listing(ordered, 5)


def drained_names(topology: Topology) -> list[str]:
    return part_names(topology, drained_parts(topology))


def drained_parts(topology: Topology) -> frozenset[Part]:
    switches = (switch_part(switch.name) for switch in topology.switches if switch.drained)
    return frozenset((*switches, *(link_key(link) for link in topology.links if link.drained)))


def part_names(topology: Topology, parts: Collection[Part]) -> list[str]:
    switches = [switch.name for switch in topology.switches if switch_part(switch.name) in parts]
    return switches + [link_name(link) for link in topology.links if link_key(link) in parts]


def parts_of(topology: Topology, targets: Iterable[Target]) -> frozenset[Part]:
    parts: set[Part] = set()
    for target in targets:
        if target.toward or target.port:
            parts.update(map(link_key, _links_of(topology, target)))
        else:
            parts.add(switch_part(target.node))
    return frozenset(parts)


def set_parts_drained(topology: Topology, parts: Collection[Part], drained: bool) -> Topology:
    for switch in sorted(node for node, port in parts if not port):
        topology = topology.with_switch_drained(switch, drained)
    return set_links_drained(topology, {part for part in parts if part[1]}, drained)


def set_links_drained(topology: Topology, keys: Collection[LinkKey], drained: bool) -> Topology:
    if not keys:
        return topology
    links = (replace(x, drained=drained) if link_key(x) in keys else x for x in topology.links)
    return replace(topology, links=tuple(links))


def carry_drains(running: Topology, topology: Topology) -> Topology:
    """Drains in `topology` whatever is drained in `running` and still exists."""
    names = {switch.name for switch in running.switches if switch.drained}
    switches = (replace(s, drained=True) if s.name in names else s for s in topology.switches)
    cables = {link_name(link) for link in running.links if link.drained}
    keys = {link_key(link) for link in topology.links if link_name(link) in cables}
    return set_links_drained(replace(topology, switches=tuple(switches)), keys, True)


def _links_of(topology: Topology, target: Target) -> tuple[Link, ...]:
    ports = topology.ports[topology.node(target.node).name]
    if target.toward:
        between = topology.links_between(target.node, target.toward)
        ports = tuple(port for port in ports if port.link in between)
    if links := tuple(port.link for port in ports if target.port in ("", port.name)):
        return links
    toward = f" toward {target.toward}" if target.toward else ""
    names = ", ".join(port.name for port in ports[:8])
    raise InputError.of(f"{target.node} has no port {target.port!r}{toward}", f"try {names}")
