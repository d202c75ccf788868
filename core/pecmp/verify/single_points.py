"""Collects the faults that some pair of hosts has no way round."""

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.graph import Stop
from pecmp.names import natural_key
from pecmp.topology import Topology
from pecmp.verify.report import Fault


class SinglePoints:
    """Those of an examined pair are those of every equivalent pair, with its racks put in."""

    def __init__(self, topology: Topology, classes: HostClasses) -> None:
        self._topology, self._classes = topology, classes
        self._found: set[tuple[str, ...]] = set()
        self._spread: set[tuple[str, tuple[str, ...]]] = set()

    def add(self, source: Stop, destination: str) -> None:
        for stop in source.gates():
            if stop.gate is None:
                break
            if not stop.branches:
                self._add((stop.name, stop.gate.name), source.name, destination)
            if stop.gate.gate is not None:
                self._add((stop.gate.name,), source.name, destination)
            if not self._topology.hosts:
                break  # every switch is a source, so the later gates get their own turn

    def faults(self) -> tuple[Fault, ...]:
        faults = {tuple(sorted(nodes, key=natural_key)) for nodes in self._found}
        order = sorted(faults, key=lambda nodes: (len(nodes), list(map(natural_key, nodes))))
        return tuple(map(Fault, order))

    def _add(self, nodes: tuple[str, ...], *ends: str) -> None:
        self._found.add(nodes)
        rack_of = self._classes.rack_of
        for end, other in (ends, reversed(ends)):
            own = end, *rack_of[end]
            foreign = {other, *rack_of[other]}.difference(own)
            if (end, nodes) in self._spread or foreign.intersection(nodes):
                continue
            if set(own).intersection(nodes):
                self._spread.add((end, nodes))
                for host in self._classes.class_of[end].hosts:
                    renamed = dict(zip(own, (host, *rack_of[host]), strict=True))
                    self._found.add(tuple(renamed.get(node, node) for node in nodes))
