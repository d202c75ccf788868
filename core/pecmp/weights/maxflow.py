"""The maximum flow from a node to a destination, and how to divide it between the first hops."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import NamedTuple


class Hop(NamedTuple):
    peer: str
    capacity: int  # of all parallel links together
    onward: "Way | None"  # None where the peer is the destination


class Way:
    """All shortest paths from a node to a destination.

    A Way names neither end, so nodes that see the same network ahead can share one.
    """

    def __init__(self, hops: Sequence[Hop]) -> None:
        self.hops = hops
        self.flows = self._flows()
        self.capacity = int(sum(self.flows))

    @cached_property
    def transit(self) -> dict[str, "Way"]:
        """The nodes on these paths, without either end."""
        nodes: dict[str, Way] = {}
        ahead = list(self.hops)
        while ahead:
            peer, _, onward = ahead.pop()
            if onward and peer not in nodes:
                nodes[peer] = onward
                ahead += onward.hops
        return nodes

    def _flows(self) -> Sequence[int | Fraction]:
        alone = [min(c, onward.capacity) if onward else c for _, c, onward in self.hops]
        if len(alone) == 1:
            return alone
        apart = sum(1 + len(hop.onward.transit) for hop in self.hops if hop.onward)
        return alone if apart == len(self.transit) else self._fair_flows(alone)

    def _fair_flows(self, alone: Sequence[int]) -> list[Fraction]:
        """The one maximum flow in which hops that share a bottleneck give way in proportion.

        Every hop carries the same part of what it could carry alone. The part is lowered until
        the flow fits; the hops behind the tightest cut stay there, and the rest rise again.
        """
        flows = [Fraction(flow) for flow in alone]
        rising = set(range(len(alone)))
        while rising:
            part, held = Fraction(1), rising
            while True:
                for index in rising:
                    flows[index] = part * alone[index]
                excess, behind = self._bottleneck(flows)
                if not excess:
                    break
                held = rising & behind
                part -= excess / sum(alone[index] for index in held)
            rising = rising - held
        return flows

    def _bottleneck(self, offered: Sequence[Fraction]) -> tuple[Fraction, set[int]]:
        """How much of the offered flow cannot arrive, and the hops that feed the minimum cut."""
        import networkx

        scale = lcm(*(flow.denominator for flow in offered))  # integers keep the cut exact
        source, sink = 0, 1  # no node's name
        graph = networkx.DiGraph()

        def edges() -> Iterator[tuple[str | int, Hop, int]]:
            for hop, flow in zip(self.hops, offered, strict=True):
                yield source, hop, int(flow * scale)
            for node, way in self.transit.items():
                yield from ((node, hop, hop.capacity * scale) for hop in way.hops)

        for node, hop, capacity in edges():
            peer = hop.peer if hop.onward else sink
            parallel = graph.get_edge_data(node, peer, {}).get("capacity", 0)
            graph.add_edge(node, peer, capacity=capacity + parallel)
        arrives, (near, _) = networkx.minimum_cut(graph, source, sink)
        behind = {index for index, hop in enumerate(self.hops) if hop.onward and hop.peer in near}
        return sum(offered) - Fraction(arrives, scale), behind
