"""Mends a colouring by local search, until its two lanes meet only where all paths do.

The search is seeded, and bounded by steps and not by time, so a fabric always gets the same plan.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from math import inf
from typing import NamedTuple

from pecmp import spans
from pecmp.ecmp.lanes.families import Families
from pecmp.ecmp.lanes.graph import Colouring, Masks, RouteGraph, Split

_MOVES_COMPARED = 12
# Off a tree, lanes seldom exist in a large fabric, and each try costs far more.
_STEPS_IN_A_TREE, _STEPS_ELSEWHERE = 40_000_000, 4_000_000


class Attempt(NamedTuple):
    split: Split
    gaps: Masks  # by source: the destinations toward which the lanes meet
    cost: float  # the number of gaps; infinite if the steps ran out before all were found


class Search:
    def __init__(self, graph: RouteGraph) -> None:
        self.graph, self.families = graph, Families(graph)
        self._most_steps = _STEPS_IN_A_TREE if graph.is_tree_like() else _STEPS_ELSEWHERE
        self._random = random.Random(0)

    def mend(self, colouring: Colouring, patience: int, excused: Masks) -> Attempt:
        """The best found until `patience` tries in a row bring nothing. `excused` gaps cost 0."""
        best = current = self._attempt(colouring, excused)
        seen, tries_left = {_ones(colouring)}, patience
        while best.cost and tries_left > 0 and self.graph.steps < self._most_steps:
            tries_left -= 1
            tried: list[Attempt] = []
            for move in self._moves(current):
                changed = {s: own ^ (s in move) for s, own in current.split.colouring.items()}
                if _ones(changed) not in seen:
                    seen.add(_ones(changed))
                    tried.append(self._attempt(changed, excused))
                    if not current.cost <= tried[-1].cost < inf or len(tried) == _MOVES_COMPARED:
                        break
            tries_left -= len(tried)
            # Taking the least bad move, even uphill, leads out of a local minimum.
            current = min(tried, key=lambda attempt: attempt.cost, default=best)
            if current.cost < best.cost:
                best, tries_left = current, patience
        return best

    def _attempt(self, colouring: Colouring, excused: Masks) -> Attempt:
        split = self.graph.split(colouring)
        gaps: Masks = defaultdict(int)
        for _, source, destinations in self.graph.meetings(split):
            if new := destinations & ~excused.get(source, 0):
                gaps[source] |= new
            if gaps and self.graph.steps > self._most_steps:
                return Attempt(split, gaps, inf)
        return Attempt(split, gaps, sum(own.bit_count() for own in gaps.values()))

    def _moves(self, attempt: Attempt) -> Iterator[Collection[str]]:
        """Sets of switches to recolour, the likeliest first."""
        families, colouring = self.families, attempt.split.colouring

        def racks(source: str) -> list[frozenset[str]]:
            return [families.family_of[s] for s in self.graph.onward[source] if s in colouring]

        blamed = {family for source in attempt.gaps for family in racks(source)}
        yield {s for family in blamed if families.is_reversed(family, colouring) for s in family}
        counts = Counter({source: own.bit_count() for source, own in attempt.gaps.items()})
        [source] = self._random.choices(list(counts), [n * n for n in counts.values()])
        yield from racks(source)
        destination = self._random.choice([*spans.indexes(spans.from_bits(attempt.gaps[source]))])
        between = [s for s in self.graph.switches_between(source, destination) if s in colouring]
        moves: list[Collection[str]] = [(switch,) for switch in between]
        moves += dict.fromkeys(families.family_of[switch] for switch in between)
        units = list(dict.fromkeys(families.unit_of[switch] for switch in between))
        moves += (unit.switches for unit in units)
        for unit in units:
            first = unit.switches[0]
            kin = (other for other in units if other.switches[0] in families.family_of[first])
            if unlike := [u for u in kin if colouring[u.switches[0]] != colouring[first]]:
                moves.append({*unit.switches, *self._random.choice(unlike).switches})
        self._random.shuffle(moves)
        yield from moves


def _ones(colouring: Colouring) -> frozenset[str]:
    return frozenset(switch for switch, colour in colouring.items() if colour)
