"""`weights: explicit`: each port has the weight that the fabric file gives its link."""

from pecmp.routing import NextHops, Routing
from pecmp.topology import Topology

__all__ = ["explicit_routing"]


def explicit_routing(topology: Topology, shortest: Routing) -> Routing:
    """A link without a weight has 1, as a Linux next hop does."""

    def weighted(node: str, entry: NextHops) -> NextHops:
        weights = tuple(topology.ports[node][port].link.weight or 1 for port in entry.ports)
        return NextHops(entry.destinations, entry.ports, weights if len(set(weights)) > 1 else None)

    return {node: tuple(weighted(node, e) for e in entries) for node, entries in shortest.items()}
