"""A rotor network as a Topology: its fixed cables, and changes to its settings."""

from collections.abc import Iterator
from dataclasses import replace

from pecmp import spans
from pecmp.errors import InputError
from pecmp.plan import Route
from pecmp.rotor import MAX_ALPHA, MIN_ALPHA, Optics, RotorRouting, RotorSpec
from pecmp.table import Matrix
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
