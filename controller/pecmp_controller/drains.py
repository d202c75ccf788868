"""What is out of service, as operations on a Topology."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from pecmp.errors import InputError
from pecmp.topology import Link, Topology
from pecmp_controller.store import LinkKey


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


def link_name(link: Link) -> str:
    return f"{link.a}:{link.a_port}--{link.b}:{link.b_port}"


def drained_names(topology: Topology) -> list[str]:
    switches = [switch.name for switch in topology.switches if switch.drained]
    return switches + [link_name(link) for link in topology.links if link.drained]


def set_drained(topology: Topology, targets: Iterable[Target], drained: bool) -> Topology:
    for target in targets:
        if target.toward or target.port:
            keys = set(map(link_key, _links_of(topology, target)))
            topology = set_links_drained(topology, keys, drained)
        else:
            topology = topology.with_switch_drained(target.node, drained)
    return topology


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
    raise InputError.of(f"{target.node} has no port {target.port!r}{toward}", f"it has {names}")
