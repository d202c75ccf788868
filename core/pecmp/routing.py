"""Next hops and their weights: what a weight policy hands to the compiler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import truediv

from pecmp.spans import Spans


@dataclass(frozen=True, slots=True)
class NextHops:
    destinations: Spans
    ports: tuple[int, ...]  # ascending indexes into the node's `Topology.ports`
    weights: tuple[float, ...] | None = None  # positive, in any unit; None is equal
    sources: Spans = ()  # on a switch: for packets from these alone, ahead of the entries for all
    limits: tuple[float, ...] = ()  # the largest share that a spread allows each port

    @property
    def fewest_ports(self) -> int:
        """How many ports it takes to keep within the limits."""
        return 1 + sum(total < 1 - 1e-3 for total in accumulate(sorted(self.limits)[:0:-1]))

    def over_limits(self, slots: Sequence[float]) -> float:
        """The most that these weights give a port, as a multiple of its limit; 0 without limits."""
        return max(map(truediv, slots, self.limits), default=0) / sum(slots)

    def with_slots(self, ports: Sequence[int], slots: Sequence[float]) -> "NextHops":
        """With other weights, on some of the ports."""
        limit_of = dict(zip(self.ports, self.limits, strict=False))
        limits = tuple(limit_of[port] for port in ports if limit_of)
        return NextHops(self.destinations, tuple(ports), tuple(slots), self.sources, limits)


Routing = Mapping[str, tuple[NextHops, ...]]
"""For every node, hosts too. A node's entries for one source never overlap, and never loop."""
