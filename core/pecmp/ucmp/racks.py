"""The fixed cables of a rotor network: from hosts to ToRs, and from ToRs to circuit switches."""

from collections.abc import Iterator

from pecmp import spans
from pecmp.plan import Route
from pecmp.table import Matrix
from pecmp.topology import Topology
from pecmp.ucmp.model import Optics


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
