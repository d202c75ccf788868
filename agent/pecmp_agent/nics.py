"""Which interfaces are a host's ports, and whether its own routing lets it use them."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Protocol

from pecmp.errors import PecmpError
from pecmp.packet import Address, Prefix
from pecmp.table import NodeTable, TablePort
from pecmp_agent.routing import Hops, HostRouting
from pecmp_runtime.netlink import Interface, KernelRoute

_SAMPLES = 4  # destinations of each family, by which the way to the fabric is found


class Routing(Protocol):
    def route_to(self, address: Address, source: Address | None = None) -> KernelRoute | None: ...

    def stacked_on(self, indexes: Collection[int]) -> set[int]: ...


@dataclass
class Nics:
    ifindexes: dict[str, int] = field(default_factory=dict)  # by port
    enslaved: set[str] = field(default_factory=set)  # ports whose routes are a bond's or the like
    problems: list[PecmpError] = field(default_factory=list)


def find_nics(
    table: NodeTable,
    interfaces: Mapping[str, Interface],
    kernel: Routing,
    earlier: Mapping[str, int],
) -> Nics:
    """By name, or by route where the fabric file gives none. `earlier` outlasts a lost route."""
    names = {interface.index: name for name, interface in interfaces.items()}
    ways = list(_ways(table, kernel))
    used = Counter(index for hops in ways for index in hops if index in names)
    routed = ", ".join(names[index] for index in used)
    hint = f" (the kernel routes the fabric by {routed})" if used else ""
    nics = Nics()
    for port in table.ports:
        index = interfaces[port.name].index if port.name in interfaces else None
        if index is None and port.has_default_name:
            if len(table.ports) == 1:
                index = max(used, key=used.__getitem__, default=None)
            index = index or _toward_peer(port, ways, kernel) or earlier.get(port.name)
        remedy = f"name the right one in the `ports` of the link to {port.peer}"
        if index not in names or index in nics.ifindexes.values():
            lack = f"no route shows which interface leads to {port.peer}"
            cause = lack if port.has_default_name else f"there is no interface {port.name}"
            nics.problems.append(PecmpError(cause + hint, remedy=remedy))
        elif not interfaces[names[index]].ethernet:
            nics.problems.append(PecmpError(f"{names[index]} is not Ethernet", remedy=remedy))
        else:
            nics.ifindexes[port.name] = index
    ours = set(nics.ifindexes.values())
    if used.keys() - ours:
        ours = kernel.stacked_on(ours)  # what leaves by a bond or a VLAN passes its NIC too
        if used.keys() & ours.difference(nics.ifindexes.values()):
            nics.enslaved = {port for port, index in nics.ifindexes.items() if index not in used}
    if ways and not nics.problems and all(hops.keys() - ours for hops in ways):
        others = ", ".join(names[index] for index in used if index not in ours)
        cause = f"the kernel routes the fabric's traffic by {others}, which is not one of its ports"
        remedy = "correct the routes, or the host's links in the fabric file"
        nics.problems.append(PecmpError(cause, remedy=remedy))
    return nics


def policy_problems(table: NodeTable, routing: HostRouting) -> list[PecmpError]:
    rule = next(filter(None, map(routing.obstacle, _samples(table))), None)
    if rule is None:
        return []
    cause = (
        f"IPv{rule.version} routing rule {rule.priority} keeps some packets off an interface, and"
        " they do not show which they are, so no connection can change its interface"
    )
    return [PecmpError(cause, remedy="have the rule select them by `fwmark`, `from` or `to`")]


def _ways(table: NodeTable, kernel: Routing) -> Iterable[Hops]:
    """From the host's own address, for which a rule may name another table."""
    for prefix in _samples(table):
        address, own = prefix.network_address, table.ipv4 if prefix.version == 4 else table.ipv6
        route = kernel.route_to(address, own) or kernel.route_to(address)
        if route and route.hops:
            yield route.hops


def _samples(table: NodeTable) -> Iterable[Prefix]:
    for version in 4, 6:
        prefixes = (p for route in table.routes for p in route.prefixes if p.version == version)
        yield from islice(prefixes, _SAMPLES)


def _toward_peer(port: TablePort, ways: Iterable[Hops], kernel: Routing) -> int | None:
    """The interface on which the port's switch is a gateway, or else the only one toward it."""
    peer: tuple[Address, ...] = port.peer_ipv4, port.peer_ipv6
    if found := [index for hops in ways for index, gateway in hops.items() if gateway in peer]:
        return found[0]
    direct = (route for route in map(kernel.route_to, peer) if route and route.prefix.prefixlen)
    return next((min(route.hops) for route in direct if len(route.hops) == 1), None)
