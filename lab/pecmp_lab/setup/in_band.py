"""Shortest paths for what switches send and receive themselves, such as pings.

A plan leads only to hosts, and a switch's kernel cannot use it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from ipaddress import ip_network

from pecmp.packet import Prefix
from pecmp.topology import Topology

MAX_SWITCHES = 250  # the number of routes grows with its square
_MAX_HOPS = 4  # enough to get round a port without carrier

Ways = dict[str, list[int]]
"""For each node, positions in its ports."""


def toward_switches(topology: Topology) -> Iterator[tuple[list[Prefix], Ways]]:
    """Hosts are left out if any port will do."""
    multi_homed = [host.name for host in topology.hosts if len(topology.ports[host.name]) > 1]
    for switch in topology.switches:
        distances, ways = _search(topology, [switch.name])
        for host in multi_homed:
            own = [distances.get(port.peer, len(distances)) for port in topology.ports[host]]
            if min(own) < max(own):
                ways[host] = [position for position, far in enumerate(own) if far == min(own)]
        yield [ip_network(switch.ipv4), ip_network(switch.ipv6)], ways


def toward_hosts(topology: Topology) -> Iterator[tuple[list[Prefix], Ways]]:
    """Up to their own switches."""
    racks: dict[frozenset[str], dict[Prefix, None]] = defaultdict(dict)
    subnets = {name: subnet for subnet in topology.subnets for name in subnet.hosts}
    for host in topology.hosts:
        subnet = subnets.get(host.name)
        ipv4 = (subnet and subnet.ipv4) or ip_network(host.ipv4)
        ipv6 = (subnet and subnet.ipv6) or ip_network(host.ipv6)
        switches = frozenset(port.peer for port in topology.ports[host.name])
        racks[switches] |= dict.fromkeys((ipv4, ipv6, *host.prefixes))
    for switches, prefixes in racks.items():
        yield list(prefixes), _search(topology, switches)[1]


def _search(topology: Topology, targets: Collection[str]) -> tuple[dict[str, int], Ways]:
    """Breadth first, among the switches."""
    distances = dict.fromkeys(targets, 0)
    ways: Ways = {}
    queue = list(targets)
    for name in queue:
        nearer = []
        for position, port in enumerate(topology.ports[name]):
            if port.link.routed and not topology.nodes[port.peer].is_host:
                if port.peer not in distances:
                    distances[port.peer] = distances[name] + 1
                    queue.append(port.peer)
                elif distances[port.peer] < distances[name]:
                    nearer.append(position)
        if nearer:
            ways[name] = nearer[:_MAX_HOPS]
    return distances, ways
