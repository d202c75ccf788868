"""Whole paths through a plan: the one that a packet takes, and those that hop selectors name."""

from dataclasses import dataclass, replace
from ipaddress import ip_address

from pecmp.errors import InputError
from pecmp.forwarding import Outcome as Outcome
from pecmp.forwarding import Trace as Trace
from pecmp.forwarding import follow
from pecmp.kinds import kind_of
from pecmp.packet import TCP, Address, Packet
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.topology import Topology


@dataclass(frozen=True, slots=True)
class HopPath:
    selector: int
    nodes: tuple[str, ...]  # both ends included
    ports: tuple[str, ...]  # by which each node but the last is left
    in_service: bool = True


def flow(
    topology: Topology,
    src: str,
    dst: str,
    src_port: int,
    dst_port: int,
    *,
    protocol: int = TCP,
    ipv6: bool = False,
) -> Packet:
    """An unmarked packet between two ends, each a host's name or one of its addresses."""
    given = [_address_in(topology, end) for end in (src, dst)]
    versions = {address.version for address in given if address} | ({6} if ipv6 else set())
    if len(versions) > 1:
        raise InputError.of("the flow mixes IPv4 and IPv6", "give addresses of one family")

    def address_of(name: str) -> Address:
        node = topology.node(_end(topology, name))
        return node.ipv6 if 6 in versions else node.ipv4

    a, b = given[0] or address_of(src), given[1] or address_of(dst)
    return Packet(a, b, protocol, src_port, dst_port)


def _address_in(topology: Topology, text: str) -> Address | None:
    try:
        return None if text in topology.nodes else ip_address(text)
    except ValueError:
        return None


def can_carry_selector(plan: Plan, packet: Packet) -> bool:
    return plan.selectors.field is SelectorField.DSCP or packet.src.version == 6


def marked(
    plan: Plan, packet: Packet, *, selector: int | None = None, dscp: int | None = None
) -> Packet:
    """`packet` with a selector or a DSCP value that a user asked for."""
    if selector is None:
        return replace(packet, dscp=dscp or 0)
    if dscp is not None:
        raise InputError.of("both a selector and a DSCP value are given", "give one of them")
    if selector not in range(plan.selectors.count):
        last = plan.selectors.count - 1
        raise InputError.of(f"the plan has no selector {selector}", f"use 0 to {last}")
    if selector and not can_carry_selector(plan, packet):
        raise InputError.of("this fabric's selector is the IPv6 flow label", "use IPv6")
    return plan.selectors.mark(packet, selector)


def trace(plan: Plan, packet: Packet) -> Trace:
    """Follows `packet` from the node that owns its source address."""
    if not kind_of(plan).hop_by_hop:
        cause = "a rotor network's paths change with every slice"
        raise InputError.of(cause, "use `pecmp ucmp paths FILE --from TOR --to TOR`")
    return follow(plan, packet)


def hop_paths(plan: Plan, src: str, dst: str, *, include_drained: bool = False) -> list[HopPath]:
    """Each shortest path once, with the lowest selector that names it. Empty without hop rows."""
    ends = _end(plan.topology, src), _end(plan.topology, dst)
    paths: dict[tuple[tuple[str, ...], tuple[str, ...]], HopPath] = {}
    for selector in kind_of(plan).hop_selectors(plan.selectors) if src != dst else ():
        if path := _hop_path(plan, *ends, selector):
            paths.setdefault((path.nodes, path.ports), path)
    return [path for path in paths.values() if path.in_service or include_drained]


def _hop_path(plan: Plan, src: str, dst: str, selector: int) -> HopPath | None:
    nodes, ports, plan = [src], [], plan.seen_from(src)
    while nodes[-1] != dst:
        route = plan.route(nodes[-1], dst)
        if route is None or nodes[-1] in nodes[:-1]:
            return None
        ports.append(plan.topology.ports[nodes[-1]][route.matrix.row(selector)[0]])
        nodes.append(ports[-1].peer)
    in_service = all(plan.topology.in_service(port.link) for port in ports)
    return HopPath(selector, tuple(nodes), tuple(port.name for port in ports), in_service)


def _end(topology: Topology, name: str) -> str:
    if topology.node(name).name not in topology.destination_index:
        example = topology.destinations[0].name
        raise InputError.of(f"{name} is a switch", f"name a host, such as {example}")
    return name
