"""A running node has its addresses on its interfaces, so no plan may change them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from pecmp.builder import NodeSpec, build_topology
from pecmp.errors import InputError
from pecmp.packet import Address
from pecmp.topology import Node, Topology
from pecmp_controller.rollout import name_some


def carry_switch_addresses(running: Topology, topology: Topology) -> tuple[Topology, list[str]]:
    """Undoes the shift of automatic addresses when a switch comes or goes. Also returns notes."""
    if not _renumbered(running, topology.switches):
        return topology, []
    automatic = _numbered({switch.name: NodeSpec(switch.name) for switch in topology.switches})
    if any(
        _addresses(switch) != _addresses(automatic[switch.name]) for switch in topology.switches
    ):
        return topology, []  # the file states some, and is taken at its word
    taken = {address for node in running.nodes.values() for address in _addresses(node)}
    fixed = [s for s in topology.switches if taken.isdisjoint(_addresses(s))] + [*running.switches]
    specs = {name: NodeSpec(name) for name in automatic}
    specs |= {s.name: NodeSpec(s.name, ipv4=s.ipv4, ipv6=s.ipv6) for s in fixed}
    kept = _numbered(specs)
    switches = tuple(
        replace(switch, ipv4=kept[switch.name].ipv4, ipv6=kept[switch.name].ipv6)
        for switch in topology.switches
    )
    notes = ["switches keep the addresses that they have, which are not those of `pecmp compile`"]
    notes += (
        f"{s.name} gets {s.ipv4} and {s.ipv6}" for s in switches if s.name not in running.nodes
    )
    return replace(topology, switches=switches), notes


def refuse_renumbering(running: Topology, topology: Topology) -> None:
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


def _addresses(node: Node) -> tuple[Address, Address]:
    return node.ipv4, node.ipv6


def _renumbered(running: Topology, nodes: Iterable[Node]) -> list[Node]:
    return [n for n in nodes if _addresses(running.nodes.get(n.name, n)) != _addresses(n)]


def _numbered(specs: Mapping[str, NodeSpec]) -> Mapping[str, Node]:
    return build_topology("addresses", specs.values(), ()).nodes
