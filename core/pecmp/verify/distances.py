"""Shortest paths by plain breadth-first search, so that the compiler need not be trusted."""

from collections.abc import Mapping

from pecmp.topology import Topology


class Distances:
    def __init__(self, topology: Topology, *, use_drained: bool) -> None:
        self._topology = topology
        # Hosts forward nothing, so only switches are ever stepped to.
        self._switch_ports = {
            name: [
                (index, port.peer)
                for index, port in enumerate(ports)
                if not topology.nodes[port.peer].is_host
                and (use_drained or topology.in_service(port.link))
            ]
            for name, ports in topology.ports.items()
        }
        self._use_drained = use_drained
        self._destination = ""
        self._hops: Mapping[str, int] = {}

    def aim_at(self, destination: str) -> None:
        hops, queue = {destination: 0}, [destination]
        for node in queue:
            for _, peer in self._switch_ports[node]:
                if peer not in hops:
                    hops[peer] = hops[node] + 1
                    queue.append(peer)
        self._destination, self._hops = destination, hops

    def next_ports(self, node: str) -> set[int]:
        """The ports on which a shortest path leaves `node`; none if there is no path."""
        hops = self._hops
        if hops.get(node) == 1:
            return {
                index
                for index, port in enumerate(self._topology.ports[node])
                if port.peer == self._destination
                and (self._use_drained or self._topology.in_service(port.link))
            }
        onward = [(hops[peer], index) for index, peer in self._switch_ports[node] if peer in hops]
        nearest = min(onward, default=(0, 0))[0]
        return {index for distance, index in onward if distance == nearest}
