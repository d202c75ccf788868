"""Which links to route around, from what switches say about carrier. No I/O."""

import math
from collections.abc import Collection, Iterator

from pecmp.topology import Link, Topology, WeightPolicy
from pecmp_controller.drains import LinkKey, link_key

HOLD_DOWN = 2.0  # seconds that a port must be back, so that a flapping link costs one rollout


class CarrierView:
    def __init__(self) -> None:
        self._heard: set[str] = set()  # connected switches that have reported
        self._down_until: dict[str, dict[str, float]] = {}  # by switch and port

    def report(self, switch: str, down: Collection[str], now: float) -> None:
        self._heard.add(switch)
        before = self._down_until.pop(switch, {})
        held = {port: min(until, now + HOLD_DOWN) for port, until in before.items() if until > now}
        if ports := held | dict.fromkeys(down, math.inf):
            self._down_until[switch] = ports

    def forget(self, switch: str) -> None:
        self._heard.discard(switch)
        self._down_until.pop(switch, None)

    def ports_down(self, switch: str) -> list[str]:
        return [
            port for port, until in self._down_until.get(switch, {}).items() if until == math.inf
        ]

    def unsteady(self, topology: Topology, now: float) -> set[Link]:
        """The links that have no carrier, or had none a moment ago."""
        return set(self._reported(topology, now))

    def links_down(
        self, topology: Topology, before: Collection[LinkKey], now: float
    ) -> frozenset[LinkKey]:
        """`before` stands for links of which neither end has spoken."""
        if topology.policy.weights is not WeightPolicy.CAPACITY:
            return frozenset()  # switches avoid a dead port by themselves
        down = self.unsteady(topology, now)
        for node, name in before:
            links = (port.link for port in topology.ports.get(node, ()) if port.name == name)
            down.update(link for link in links if self._heard.isdisjoint((link.a, link.b)))

        def strands(end: str) -> bool:
            others = (port.link for port in topology.ports[end] if port.link not in down)
            return topology.nodes[end].is_host and not any(map(topology.in_service, others))

        # There is no way round a host's last link.
        return frozenset(
            link_key(link)
            for link in down
            if topology.in_service(link) and not strands(link.a) and not strands(link.b)
        )

    def _reported(self, topology: Topology, now: float) -> Iterator[Link]:
        for switch, until in self._down_until.items():
            ports = topology.ports.get(switch, ())
            yield from (port.link for port in ports if until.get(port.name, now) > now)
