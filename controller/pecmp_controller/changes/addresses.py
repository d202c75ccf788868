"""A running node has its addresses on its interfaces, so no version may change them.

Automatic addresses follow the order of names, and so shift when a node comes or goes.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from ipaddress import ip_network
from itertools import chain, count
from typing import Any, NoReturn

from pecmp.builder import NodeSpec, build_topology
from pecmp.errors import InputError
from pecmp.packet import Address
from pecmp.topology import Node, Subnet, Topology
from pecmp_controller.drains import name_some

_NEW_NODES_LISTED = 100


def carry_addresses(running: Topology, topology: Topology) -> tuple[Topology, list[str]]:
    """Undoes the shift of automatic addresses. Also returns notes for the operator."""
    carried = _carry_switches(running, topology)
    if _renumbered(running, topology.hosts):
        for family in ("ipv4", "ipv6"):
            carried = _carry_hosts(running, carried, family)
    if carried is topology:
        return topology, []
    new = [node for node in carried.nodes.values() if node.name not in running.nodes]
    notes = ["nodes keep the addresses that they have, which are not those of `pecmp compile`"]
    notes += (f"{n.name} gets {n.ipv4} and {n.ipv6}" for n in new[:_NEW_NODES_LISTED])
    if len(new) > _NEW_NODES_LISTED:
        notes.append(f"{len(new) - _NEW_NODES_LISTED} more new nodes have theirs in the live plan")
    return carried, notes


def refuse_renumbering(running: Topology, topology: Topology) -> None:
    if topology.is_drained_form_of(running):
        return
    for node in topology.nodes.values():
        if running.nodes.get(node.name, node).is_host != node.is_host:
            cause = f"{node.name} would change between host and switch"
            raise InputError.of(cause, "give the new node another name")
    if changed := _renumbered(running, topology.nodes.values()):
        new = changed[0]
        pairs = zip(_addresses(running.nodes[new.name]), _addresses(new), strict=True)
        before, after = next(pair for pair in pairs if pair[0] != pair[1])
        raise InputError.of(
            f"the plan renumbers {name_some(node.name for node in changed)} in a running fabric "
            f"({new.name} from {before} to {after})",
            "state the present ipv4 and ipv6 of these nodes in the fabric file",
        )


def _carry_switches(running: Topology, topology: Topology) -> Topology:
    if not _renumbered(running, topology.switches):
        return topology
    automatic = _numbered({switch.name: NodeSpec(switch.name) for switch in topology.switches})
    if any(
        _addresses(switch) != _addresses(automatic[switch.name]) for switch in topology.switches
    ):
        return topology  # the file states some, and is taken at its word
    taken = {address for node in running.nodes.values() for address in _addresses(node)}
    fixed = [s for s in topology.switches if taken.isdisjoint(_addresses(s))] + [*running.switches]
    specs = {name: NodeSpec(name) for name in automatic}
    specs |= {s.name: NodeSpec(s.name, ipv4=s.ipv4, ipv6=s.ipv6) for s in fixed}
    kept = _numbered(specs)
    switches = tuple(
        replace(switch, ipv4=kept[switch.name].ipv4, ipv6=kept[switch.name].ipv6)
        for switch in topology.switches
    )
    return replace(topology, switches=switches)


def _carry_hosts(running: Topology, topology: Topology, family: str) -> Topology:
    """A rack has a block exactly if the file states none of its addresses in this family."""
    had = {name: getattr(node, family) for name, node in running.nodes.items()}
    now = {name: getattr(node, family) for name, node in topology.nodes.items()}
    racks = [subnet for subnet in topology.subnets if getattr(subnet, family)]
    if not racks:
        return topology
    old_blocks = {h: getattr(subnet, family) for subnet in running.subnets for h in subnet.hosts}
    automatic = {host for rack in racks for host in rack.hosts}
    taken = {*had.values(), *(address for name, address in now.items() if name not in automatic)}
    size = getattr(racks[0], family).num_addresses
    used = {int(address) // size for address in taken}
    blocks = {}
    for rack in racks:
        block = next(filter(None, map(old_blocks.get, rack.hosts)), None)
        if block is None or block.num_addresses != size:
            block = next(
                b for b in _blocks_from(getattr(rack, family)) if int(b[0]) // size not in used
            )
            used.add(int(block[0]) // size)
        blocks[rack] = block
        spare = (address for address in block.hosts() if address not in taken)
        for host in rack.hosts:
            if host in had:
                now[host] = had[host]
            elif now[host] in taken or now[host] not in block:
                now[host] = next(spare, None) or _no_address_for(host)
            taken.add(now[host])

    owners: dict[int, set[str]] = {}
    for name, address in now.items():
        owners.setdefault(int(address) // size, set()).add(name)
    # One route serves a block only if it holds the rack's hosts and no other node.
    whole: dict[Subnet, Any] = {
        r: b for r, b in blocks.items() if owners.get(int(b[0]) // size) == set(r.hosts)
    }
    whole = dict.fromkeys(topology.subnets) | whole
    subnets = tuple(replace(subnet, **{family: whole[subnet]}) for subnet in topology.subnets)
    hosts = tuple(replace(host, **{family: now[host.name]}) for host in topology.hosts)
    return replace(topology, hosts=hosts, subnets=subnets)


def _blocks_from(block: Any) -> Iterator[Any]:
    starts = (block[0] + number * block.num_addresses for number in count(1))
    return chain([block], (ip_network((start, block.prefixlen)) for start in starts))


def _no_address_for(host: str) -> NoReturn:
    raise InputError.of(f"the rack of {host} has no address left", "state its ipv4 and ipv6")


def _addresses(node: Node) -> tuple[Address, Address]:
    return node.ipv4, node.ipv6


def _renumbered(running: Topology, nodes: Iterable[Node]) -> list[Node]:
    return [n for n in nodes if _addresses(running.nodes.get(n.name, n)) != _addresses(n)]


def _numbered(specs: Mapping[str, NodeSpec]) -> Mapping[str, Node]:
    return build_topology("addresses", specs.values(), ()).nodes
