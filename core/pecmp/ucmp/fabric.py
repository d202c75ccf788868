"""A rotor network apart from its paths: its fixed cables, its settings, and whether it is sound.

What arrives as a plan file or a message has passed no fabric reader, so its flaws are sought here.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise

from pecmp import rotor, spans
from pecmp.errors import InputError
from pecmp.plan import Route
from pecmp.rotor import (
    MAX_ALPHA,
    MAX_HOPS,
    MIN_ALPHA,
    Optics,
    RotorRouting,
    RotorSpec,
    TorGroups,
    all_paths,
)
from pecmp.table import Matrix, NodeTable
from pecmp.topology import Topology


def drained_uplinks(topology: Topology, optics: Optics) -> set[tuple[int, int]]:
    """Each as a ToR's number and an uplink's."""
    return {
        (tor, optics.circuit_switches.index(port.peer))
        for tor, name in enumerate(optics.tors)
        for port in topology.ports[name]
        if port.peer in optics.circuit_switches and not topology.in_service(port.link)
    }


def rack_routes(topology: Topology) -> dict[str, tuple[Route, ...]]:
    """A host sends all to its ToR, and a ToR knows its own hosts. Circuits do the rest."""
    return {name: tuple(_routes(topology, name)) for name in topology.nodes}


def _routes(topology: Topology, name: str) -> Iterator[Route]:
    index = topology.destination_index
    if topology.nodes[name].is_host:
        others = spans.merge([(0, index[name]), (index[name] + 1, len(index))])
        yield Route(others, Matrix(((0,),)))
        return
    for number, port in enumerate(topology.ports[name]):
        if port.peer in index:
            yield Route(spans.of([index[port.peer]]), Matrix(((number,),)))


def checked_alpha(alpha: float) -> float:
    if not MIN_ALPHA <= alpha <= MAX_ALPHA:
        raise InputError.of(f"α cannot be {alpha:g}", f"use {MIN_ALPHA:g} to {MAX_ALPHA:,.0f}")
    return alpha


def rotor_of(topology: Topology) -> RotorSpec:
    if topology.rotor is None:
        remedy = "use a fabric with a schedule section"
        raise InputError.of(f"{topology.name} is not a rotor network", remedy)
    return topology.rotor


def with_alpha(topology: Topology, alpha: float) -> Topology:
    return replace(topology, rotor=replace(rotor_of(topology), alpha=checked_alpha(alpha)))


def without_drains(topology: Topology) -> Topology:
    """As its file states it. The controller adds what is drained, and tells that from outages."""
    return replace(
        topology,
        switches=tuple(replace(switch, drained=False) for switch in topology.switches),
        links=tuple(replace(link, drained=False) for link in topology.links),
    )


def with_routing(topology: Topology, routing: RotorRouting, k: int = 1) -> Topology:
    spec = rotor_of(topology)
    return replace(topology, rotor=replace(spec, paths=replace(spec.paths, routing=routing, k=k)))


def spec_flaws(spec: RotorSpec, topology: Topology) -> Iterator[str]:
    """Take only the first flaw, here and below: later checks rely on earlier ones."""
    optics, policy = spec.optics, spec.paths
    yield from _optics_flaws(optics)
    if sorted((*optics.tors, *optics.circuit_switches)) != sorted(
        s.name for s in topology.switches
    ):
        yield "the switches are not the schedule's ToRs and circuit switches"
    peers = {name: [port.peer for port in ports] for name, ports in topology.ports.items()}
    if not topology.hosts or any(
        len(peers[host.name]) != 1 or peers[host.name][0] not in optics.tors
        for host in topology.hosts
    ):
        yield "there must be hosts, each with one link to a ToR"
    for tor in optics.tors:
        yield from _port_flaws(optics, tor, peers[tor])
    for name, value, least, most in (
        ("alpha", spec.alpha, rotor.MIN_ALPHA, rotor.MAX_ALPHA),
        ("k", policy.k, 1, rotor.MAX_PATHS),
        ("relax", policy.relax, 0, rotor.MAX_PATHS),
        ("max_ties", policy.max_ties, 1, rotor.MAX_TIES),
        ("max_hops", policy.max_hops, 1, MAX_HOPS),
    ):
        if not least <= value <= most:
            yield f"{name} is not between {least} and {most}"
    if policy.hops_per_slice is not None and policy.hops_per_slice < 1:
        yield "hops_per_slice is below 1"


def rotor_table_flaws(table: NodeTable) -> Iterator[str]:
    if table.aging and len(table.aging) != table.selectors.count - 1:
        yield "the byte thresholds do not match the selectors"
    if any(low > high for low, high in pairwise(table.aging)):
        yield "the byte thresholds fall"
    if table.rotor is None:
        return
    optics = table.rotor.optics
    yield from _optics_flaws(optics)
    yield from _port_flaws(optics, table.node, [port.peer for port in table.ports])
    if table.node in optics.circuit_switches:
        return
    if table.node not in optics.tors or len(table.rotor.racks) != len(optics.tors):
        yield "the racks do not match the ToRs"
    yield from group_flaws(optics, table.rotor.groups)
    uplinks, tors = len(optics.circuit_switches), len(optics.tors)
    for path in (p for groups in table.rotor.groups for g in groups for p in all_paths(g)):
        if not 0 < len(path) <= MAX_HOPS or any(
            offset > MAX_HOPS * rotor.MAX_SLICES or uplink >= uplinks or tor >= tors
            for offset, uplink, tor in path
        ):
            yield "a path does not fit the schedule"


def group_flaws(optics: Optics, groups: TorGroups) -> Iterator[str]:
    if len(groups) != optics.schedule.slices or any(len(g) != len(optics.tors) for g in groups):
        yield "there is not one group for every slice and destination"


def _optics_flaws(optics: Optics) -> Iterator[str]:
    slices, tors, uplinks = optics.schedule.peers, len(optics.tors), len(optics.circuit_switches)
    if problem := rotor.size_problem(tors, uplinks, len(slices)):
        yield problem.cause
    if any(len(peers) != tors or any(len(own) != uplinks for own in peers) for peers in slices):
        yield "the schedule does not match the ToRs and circuit switches"
    for peers in slices:
        for tor, own in enumerate(peers):
            if not all(0 <= far < tors and peers[far][k] == tor for k, far in enumerate(own)):
                yield f"a circuit of {optics.tors[tor]} is one-sided"
    if not 0 <= optics.reconfiguration_ns < optics.slice_ns or optics.speed <= 0:
        yield "the circuits can carry nothing"


def _port_flaws(optics: Optics, node: str, peers: Collection[str]) -> Iterator[str]:
    for wanted in optics.circuit_switches if node in optics.tors else optics.tors:
        if wanted not in peers:
            yield f"{node} has no link to {wanted}"
