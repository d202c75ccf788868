"""Hop rows. A hop selector is a number in mixed radix, with one digit for each choice on a path."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

from pecmp import spans
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.memo import by_identity
from pecmp.routing import NextHops, Routing
from pecmp.selectors import MAX_SELECTORS, hop_settings
from pecmp.spans import Spans
from pecmp.topology import Topology

_MAX_DIGITS = MAX_SELECTORS.bit_length()

Digits = dict[str, list[int]]  # by node, then by route


class HopChoice(NamedTuple):
    """How a route turns a hop number into a port."""

    ports: tuple[int, ...]
    stride: int = 1
    radix: int = 1

    def port(self, number: int) -> int:
        return self.ports[number // self.stride % self.radix % len(self.ports)]


_Choices = Sequence[tuple[Spans, HopChoice]]


class HopRows:
    """The choices with nothing drained. Without `policy.hop` they get no selectors."""

    def __init__(self, topology: Topology) -> None:
        self._routing = routing = shortest_routing(topology, use_drained=True)
        self._choices: dict[str, _Choices] = {}
        self._shared: dict[object, _Choices] = {}
        self._covered = by_identity(_union)
        self._digits = _assign_digits(topology, routing) if topology.policy.hop else {}
        radixes: dict[int, int] = defaultdict(int)
        for node, digits in self._digits.items():
            for hops, digit in zip(routing[node], digits, strict=True):
                if len(hops.ports) > 1:
                    radixes[digit] = max(radixes[digit], len(hops.ports))
        self._radixes = [radixes[digit] for digit in range(len(radixes))]
        self.count = prod(self._radixes) if topology.policy.hop else 0

    def choices(self, node: str) -> _Choices:
        """The hosts of a rack get one list."""
        if node not in self._choices:
            routes = self._routing[node]
            if (key := (id(routes), *self._digits.get(node, ()))) not in self._shared:
                self._shared[key] = [
                    (hops.destinations, self._choice(node, number, hops.ports))
                    for number, hops in enumerate(routes)
                ]
            self._choices[node] = self._shared[key]
        return self._choices[node]

    def covered(self, node: str) -> Spans:
        return self._covered(self._routing[node])

    def _choice(self, node: str, route: int, ports: tuple[int, ...]) -> HopChoice:
        if len(ports) == 1 or not self.count:
            return HopChoice(ports)
        # The first choice varies fastest, so consecutive selectors part ways as early as can be.
        digit = self._digits[node][route]
        return HopChoice(ports, prod(self._radixes[:digit]), self._radixes[digit])


def _union(routes: Sequence[NextHops]) -> Spans:
    return spans.merge(span for hops in routes for span in hops.destinations)


def _assign_digits(topology: Topology, routing: Routing) -> Digits:
    """Gives each route the first digit that no choice before it, on any path, has used."""
    digits = {node: [0] * len(routes) for node, routes in routing.items()}
    changed: dict[str, list[int]] = {node: list(range(len(own))) for node, own in digits.items()}
    while changed:
        arrivals = _arrivals(topology, routing, digits, changed)
        changed = defaultdict(list)
        for (node, free), destinations in arrivals.items():
            if topology.nodes[node].is_host:
                continue
            merged = spans.merge(span for own in destinations for span in own)
            for index, hops in enumerate(routing[node]):
                if digits[node][index] < free and spans.overlap(hops.destinations, merged):
                    digits[node][index] = free
                    changed[node].append(index)
    return digits


def _arrivals(
    topology: Topology, routing: Routing, digits: Digits, changed: Mapping[str, Sequence[int]]
) -> dict[tuple[str, int], set[Spans]]:
    """The destinations that the changed routes hand to each peer, by the next free digit."""
    arrivals: dict[tuple[str, int], set[Spans]] = defaultdict(set)
    for node, indexes in changed.items():
        ports = topology.ports[node]
        for index in indexes:
            hops = routing[node][index]
            free = digits[node][index] + (len(hops.ports) > 1)
            if free > _MAX_DIGITS:
                raise CompileError(
                    f"hop rows need a tree-like fabric, but a choice at {node} both precedes and"
                    " follows others",
                    remedy=f"set {hop_settings(topology.policy.auto_drain)} to false",
                )
            for port in hops.ports if free else ():
                arrivals[ports[port].peer, free].add(hops.destinations)
    return arrivals
