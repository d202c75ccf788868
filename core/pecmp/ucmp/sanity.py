"""Checks of what arrives as a plan file or a message, and so has passed no fabric reader."""

from collections.abc import Collection, Iterator
from itertools import pairwise

from pecmp import rotor
from pecmp.rotor import MAX_HOPS, Optics, RotorSpec, TorGroups, all_paths
from pecmp.table import NodeTable
from pecmp.topology import Topology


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
