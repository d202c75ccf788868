"""The two ends of each link, and the interface index that each one gets."""

from typing import NamedTuple

from pecmp.topology import Link, Topology

MAX_SPEED = 32 * 10**9  # the shaper counts bytes per second in 32 bits
_FIRST_INDEX = 100  # above the tunnels that some kernels put in every namespace


class End(NamedTuple):
    """One end of a link."""

    node: str
    port: str
    link: Link

    @property
    def far(self) -> "End":
        link = self.link
        if self.node == link.a:
            return End(link.b, link.b_port, link)
        return End(link.a, link.a_port, link)


def indexed_ends(topology: Topology) -> dict[int, End]:
    """By interface index. These are unique in the lab, so that one number names a place."""
    firsts = (End(link.a, link.a_port, link) for link in topology.links)
    return dict(enumerate((end for a in firsts for end in (a, a.far)), start=_FIRST_INDEX))


def longest_delay(topology: Topology) -> float:
    """Seconds, one way, on the slowest of the shortest paths between any two hosts."""
    if not any(link.delay for link in topology.links):
        return 0
    longest = 0
    for host in topology.hosts:
        seen, front = {host.name}, {host.name: 0}
        while front:
            reached: dict[str, int] = {}
            for name, so_far in front.items():
                for _, peer, _, link in topology.ports[name]:
                    if peer not in seen:
                        delay = so_far + link.delay + link.jitter
                        reached[peer] = max(reached.get(peer, 0), delay)
            seen |= reached.keys()
            front = {name: t for name, t in reached.items() if not topology.nodes[name].is_host}
            longest = max([longest, *(reached[name] for name in reached.keys() - front.keys())])
    return longest / 1e9


def interface_indexes(topology: Topology) -> dict[tuple[str, str], int]:
    return {(end.node, end.port): index for index, end in indexed_ends(topology).items()}
