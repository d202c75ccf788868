"""Changes to a rotor network's settings."""

from dataclasses import replace

from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp.ucmp.limits import MAX_ALPHA, MIN_ALPHA
from pecmp.ucmp.model import RotorRouting, RotorSpec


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
