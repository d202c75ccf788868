"""Schedules in which every pair of ToRs gets a circuit in each cycle."""

import hashlib
import math
import random
from enum import StrEnum
from itertools import cycle, islice

from pecmp.errors import InputError
from pecmp.ucmp.limits import size_problem
from pecmp.ucmp.model import Schedule

Matching = list[int]
"""Each ToR's peer."""

_FREE = -1


class ScheduleKind(StrEnum):
    ROUND_ROBIN = "round-robin"
    RANDOM = "random"


def generate(kind: ScheduleKind, tors: int, uplinks: int, seed: int = 0) -> Schedule:
    if kind is ScheduleKind.RANDOM:
        return random_schedule(tors, uplinks, seed)
    return round_robin(tors, uplinks)


def round_robin(tors: int, uplinks: int) -> Schedule:
    """The rounds of a round-robin tournament, by the circle method."""
    _check_size(tors, uplinks)
    rounds = tors - 1 + tors % 2
    # Evenly spaced rounds would make each slice a thin ring, so they are dealt out scrambled.
    order = sorted(range(rounds), key=lambda number: hashlib.sha256(b"%d" % number).digest())
    return _deal([_round(number, rounds) for number in order], tors, uplinks)


def random_schedule(tors: int, uplinks: int, seed: int = 0) -> Schedule:
    """Random disjoint matchings, which makes each slice an expander."""
    _check_size(tors, uplinks)
    generator = random.Random(seed)
    while not (matchings := _climb(tors + tors % 2, generator)):
        pass
    return _deal(matchings, tors, uplinks)


def slices_needed(tors: int, uplinks: int) -> int:
    return math.ceil((tors - 1 + tors % 2) / max(uplinks, 1))


def _check_size(tors: int, uplinks: int) -> None:
    if problem := size_problem(tors, uplinks, slices_needed(tors, uplinks)):
        raise InputError([problem])


def _round(number: int, rounds: int) -> Matching:
    peers = [(2 * number - tor) % rounds for tor in range(rounds)]
    peers[number] = rounds
    return [*peers, number]


def _deal(matchings: list[Matching], tors: int, uplinks: int) -> Schedule:
    """Spare places in the last slice repeat the first matchings. An odd ToR out is idle."""
    supply = cycle(matchings)
    hands = (list(islice(supply, uplinks)) for _ in range(0, len(matchings), uplinks))
    return Schedule(
        tuple(
            tuple(tuple(m[tor] if m[tor] < tors else tor for m in hand) for tor in range(tors))
            for hand in hands
        )
    )


def _climb(tors: int, generator: random.Random) -> list[Matching] | None:
    """Dinitz and Stinson's hill climbing, which splits all pairs into perfect matchings.

    Each step places a pair and evicts at most one other. None means that it got stuck.
    """
    matchings = [[_FREE] * tors for _ in range(tors - 1)]
    home = [[_FREE] * tors for _ in range(tors)]  # the matching that holds each pair
    strangers = [_Bag(set(range(tors)) - {tor}) for tor in range(tors)]
    vacancies = [_Bag(set(range(tors - 1))) for _ in range(tors)]
    unmatched = [_Bag(set(range(tors))) for _ in matchings]
    unfinished = _Bag(set(range(tors)))

    def toggle(number: int, a: int, b: int) -> None:
        placing = home[a][b] == _FREE
        for tor, peer in ((a, b), (b, a)):
            matchings[number][tor], home[tor][peer] = (peer, number) if placing else (_FREE, _FREE)
            strangers[tor].hold(peer, not placing)
            vacancies[tor].hold(number, not placing)
            unmatched[number].hold(tor, not placing)
            unfinished.hold(tor, bool(vacancies[tor].items))

    for _ in range(100 * tors * tors):
        if not unfinished.items:
            return matchings
        a = unfinished.pick(generator)
        number = vacancies[a].pick(generator)
        b = (strangers[a] if generator.random() < 0.5 else unmatched[number]).pick(generator)
        if a == b:
            continue
        if home[a][b] != _FREE:
            toggle(home[a][b], a, b)
        elif matchings[number][b] != _FREE:
            toggle(number, b, matchings[number][b])
        toggle(number, a, b)
    return None


class _Bag:
    """A set from which a random member can be drawn in constant time."""

    def __init__(self, items: set[int]) -> None:
        self.items = sorted(items)
        self._places = {item: place for place, item in enumerate(self.items)}

    def pick(self, generator: random.Random) -> int:
        # Only random() is promised to give the same values in every version of Python.
        return self.items[int(generator.random() * len(self.items))]

    def hold(self, item: int, held: bool) -> None:
        if held and item not in self._places:
            self._places[item] = len(self.items)
            self.items.append(item)
        elif not held and item in self._places:
            place, last = self._places.pop(item), self.items.pop()
            if last != item:
                self.items[place], self._places[last] = last, place
