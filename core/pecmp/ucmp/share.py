"""Cuts a rotor plan into what each node installs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pecmp import spans
from pecmp.prefixes import PrefixIndex
from pecmp.spans import Spans
from pecmp.table import NodeTable
from pecmp.topology import Topology
from pecmp.ucmp.model import RotorRouting, RotorTable, byte_thresholds

if TYPE_CHECKING:
    from pecmp.plan import Plan


def with_rotor_share(table: NodeTable, plan: "Plan", prefixes: PrefixIndex) -> NodeTable:
    """Adds byte thresholds to a host's table and circuits and paths to a switch's."""
    spec, rotor = plan.topology.rotor, plan.rotor
    if spec is None or rotor is None:
        return table
    optics = spec.optics
    if table.node in optics.circuit_switches:
        return replace(table, rotor=RotorTable(optics))
    if table.node not in optics.tors:
        return replace(table, aging=byte_thresholds(spec, rotor.boundaries))
    racks = tuple(map(prefixes.cover, racks_of(plan.topology, optics.tors)))
    groups = rotor.groups[optics.tors.index(table.node)]
    spray = spec.paths.routing is RotorRouting.VLB
    return replace(table, rotor=RotorTable(optics, racks, rotor.boundaries, groups, spray))


def racks_of(topology: Topology, tors: Sequence[str]) -> list[Spans]:
    index = topology.destination_index
    peers = ([port.peer for port in topology.ports[tor]] for tor in tors)
    return [spans.of(index[p] for p in own if topology.nodes[p].is_host) for own in peers]
