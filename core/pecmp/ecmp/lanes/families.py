"""Colourings read off the fabric's shape. On a regular fabric they need no mending.

A *unit* is a set of switches that take one colour: a whole plane, or else a single switch. A
*family* is the units among which nodes choose, such as the two ToRs of a rack or the planes of a
Clos. Each family is dealt into two halves, and differently at each turn, so that the lanes of
successive colourings use the links that earlier ones left idle.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

from pecmp.ecmp.lanes.graph import Colouring, RouteGraph


class _Choice(NamedTuple):
    tier: int  # of the node that chooses
    peers: tuple[str, ...]
    weights: tuple[int, ...]


class Unit(NamedTuple):
    tier: int  # its lowest
    switches: tuple[str, ...]


class Families:
    def __init__(self, graph: RouteGraph) -> None:
        self._graph = graph
        self._choices = list(dict.fromkeys(_choices(graph)))
        self.choosable = {peer for choice in self._choices for peer in choice.peers}
        self.unit_of = self._units()
        shares: dict[Unit, list[float]] = defaultdict(list)
        kin: dict[str, list[str]] = defaultdict(list)
        for choice in self._choices:
            units, mean = [self.unit_of[peer] for peer in choice.peers], fmean(choice.weights)
            for unit, weight in zip(units, choice.weights, strict=True):
                shares[unit].append(weight / mean)
                if unit.tier == units[0].tier:
                    kin[unit.switches[0]].append(units[0].switches[0])
                    kin[units[0].switches[0]].append(unit.switches[0])
        self._weights = {unit: round(20 * fmean(own)) for unit, own in shares.items()}
        firsts = (unit.switches[0] for unit in self.unit_of.values())
        families = self._connected(firsts, kin)
        self._families = [[self.unit_of[first] for first in family] for family in families]
        self.family_of: dict[str, frozenset[str]] = {}
        for family in self._families:
            switches = frozenset(switch for unit in family for switch in unit.switches)
            self.family_of |= dict.fromkeys(switches, switches)
        self._moves = self._alternate()
        self.groupings = max(map(len, self._families), default=2) - 1

    def colouring(self, turn: int, grouping: int = 0) -> Colouring:
        """Every second family moves on by one place a turn, so that neighbours pair up anew.

        At each `grouping`, other units of a family share a half.
        """
        colouring: dict[str, int] = {}
        for first, *rest in self._families:
            cut = grouping % (len(rest) or 1)
            family = [first, *rest[cut:], *rest[:cut]]
            if self._moves[self.family_of[family[0].switches[0]]]:
                shift = turn
            else:
                # Unequal halves must move too, so that each unit has its turn in the larger one.
                shift = 0 if self._is_even(family) else 2 * turn + turn // len(family)
            order = family[shift % len(family) :] + family[: shift % len(family)]
            colours = self._deal(order)
            if shift and len({self._weights[unit] for unit in family}) > 1:
                # Dealing by weight would give the same halves at every turn.
                colours = {unit: 2 * place // len(order) for place, unit in enumerate(order)}
            for unit, colour in colours.items():
                colouring |= dict.fromkeys(unit.switches, colour)
        return colouring

    def is_reversed(self, family: frozenset[str], colouring: Colouring) -> bool:
        """Whether most of the family's links join unlike colours, as when some are missing."""
        links = (
            (colouring[switch], colouring[peer])
            for switch in family
            for peer in self._graph.onward[switch]
            if peer in colouring and peer not in family
        )
        return sum(1 if a != b else -1 for a, b in links) > 0

    def _alternate(self) -> dict[frozenset[str], bool]:
        """Which families move: no two that are linked, and first those with unequal halves."""
        moves: dict[frozenset[str], bool] = {}
        for units in sorted(self._families, key=lambda own: (self._is_even(own), own[0].tier)):
            if (first := self.family_of[units[0].switches[0]]) not in moves:
                moves[first], reached = True, [first]
                for family in reached:
                    peers = (peer for s in sorted(family) for peer in self._graph.onward[s])
                    for other in map(self.family_of.get, peers):
                        if other and other not in moves:
                            moves[other] = not moves[family]
                            reached.append(other)
        return moves

    def _deal(self, units: list[Unit]) -> dict[Unit, int]:
        colours, halves = {}, [0, 0]
        for unit in sorted(units, key=lambda unit: -self._weights[unit]):
            colours[unit] = int(halves[1] < halves[0])
            halves[colours[unit]] += self._weights[unit]
        return colours

    def _is_even(self, family: list[Unit]) -> bool:
        dealt = self._deal(family).items()
        return not sum(self._weights[unit] * (1 if colour else -1) for unit, colour in dealt)

    def _units(self) -> dict[str, Unit]:
        """A plane hangs together without the tiers below it, which choose between it and others."""
        units: dict[str, Unit] = {}
        nodes, left = self._graph.topology.nodes, {s.name for s in self._graph.topology.switches}
        while left:
            tier = min(nodes[switch].tier for switch in left)
            parts = self._connected(left, self._graph.onward)
            part_of = {switch: number for number, part in enumerate(parts) for switch in part}
            below = (choice.peers for choice in self._choices if choice.tier < tier)
            offered = ({part_of[peer] for peer in peers if peer in left} for peers in below)
            planes = {number for own in offered if len(own) > 1 for number in own}
            for number, part in enumerate(parts):
                lowest = ([switch] for switch in part if nodes[switch].tier == tier)
                for switches in [part] if number in planes else lowest:
                    left.difference_update(switches)
                    unit = Unit(tier, tuple(s for s in switches if s in self.choosable))
                    units |= dict.fromkeys(unit.switches, unit)
        return units

    def _connected(
        self, switches: Iterable[str], links: Mapping[str, Collection[str]]
    ) -> list[list[str]]:
        """The parts that `links` join, in the fabric's order of switches."""
        left = set(switches)
        order = [switch.name for switch in self._graph.topology.switches if switch.name in left]
        first_of: dict[str, str] = {}
        parts: dict[str, list[str]] = defaultdict(list)
        for switch in order:
            pending = [switch]
            while pending:
                if (node := pending.pop()) in left:
                    left.remove(node)
                    first_of[node] = switch
                    pending += links.get(node, ())
            parts[first_of[switch]].append(switch)
        return list(parts.values())


def _choices(graph: RouteGraph) -> Iterator[_Choice]:
    for node in list(graph.onward):
        ports = graph.topology.ports[node]
        for members in dict.fromkeys(members for _, members in graph.groups[node]):
            weights: Counter[str] = Counter()
            for port, weight in zip(members.ports, members.weights, strict=True):
                if ports[port].peer in graph.onward[node]:
                    weights[ports[port].peer] += weight
            if len(weights) > 1:
                tier = graph.topology.nodes[node].tier
                yield _Choice(tier, tuple(weights), tuple(weights.values()))
