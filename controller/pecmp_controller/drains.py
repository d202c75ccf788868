"""What is out of service, as operations on a Topology."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass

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
        elif topology.node(target.node).is_host:
            raise InputError.of(f"{target.node} is a host", "drain a switch or a link")
        else:
            parts.add(switch_part(target.node))
    return frozenset(parts)


def set_parts_drained(topology: Topology, parts: Collection[Part], drained: bool) -> Topology:
    topology = set_nodes_drained(topology, {node for node, port in parts if not port}, drained)
    return set_links_drained(topology, {part for part in parts if part[1]}, drained)


def set_links_drained(topology: Topology, keys: Collection[LinkKey], drained: bool) -> Topology:
    ports = (p for node, name in keys for p in topology.ports.get(node, ()) if p.name == name)
    links = [port.link for port in ports if link_key(port.link) in keys]
    return topology.with_drained(drained, links=links)


def set_nodes_drained(topology: Topology, names: Collection[str], drained: bool) -> Topology:
    return topology.with_drained(drained, nodes=names)


def same_parts(running: Topology, parts: Collection[Part], topology: Topology) -> frozenset[Part]:
    """What parts of `running` are called in `topology`, if they are still there.

    A link is the same while it joins the same nodes and keeps the port at one end.
    """
    found = {switch_part(s.name) for s in topology.switches if switch_part(s.name) in parts}
    if any(port for _, port in parts):
        ends = {end for link in running.links if link_key(link) in parts for end in _ends(link)}
        found.update(link_key(link) for link in topology.links if not ends.isdisjoint(_ends(link)))
    return frozenset(found)


def carry_drains(running: Topology, topology: Topology) -> Topology:
    """Drains in `topology` whatever is drained in `running` and still exists."""
    return set_parts_drained(topology, same_parts(running, drained_parts(running), topology), True)


def cut_off(
    topology: Topology, without: Collection[Part] = (), among: Set[str] = frozenset()
) -> frozenset[str]:
    """The nodes outside the piece with most hosts, of those that the links in service form.

    With `among`, only those hosts count.
    """
    peers: dict[str, list[str]] = defaultdict(list)
    for link in filter(topology.in_service, topology.links):
        if not any(
            p in without for p in (link_key(link), switch_part(link.a), switch_part(link.b))
        ):
            peers[link.a].append(link.b)
            peers[link.b].append(link.a)
    hosts = {host.name for host in topology.hosts}
    pieces: list[set[str]] = []
    seen: set[str] = set()
    for switch in topology.switches:
        if switch.name not in seen:
            piece, queue = {switch.name}, [switch.name]
            for name in queue:
                queue += (peer for peer in peers[name] if peer not in piece and peer not in hosts)
                piece.update(peers[name])
            pieces.append(piece)
            seen |= piece
    counted = among or hosts
    largest = max(pieces, key=lambda piece: (len(piece & counted), len(piece)), default=set())
    return frozenset(topology.nodes.keys() - largest)


def _ends(link: Link) -> tuple[tuple[str, str, str], ...]:
    return (link.a, link.a_port, link.b), (link.b, link.b_port, link.a)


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
