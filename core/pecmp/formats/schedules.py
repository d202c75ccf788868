"""Schedules of rotor networks, read or generated. Every pair of ToRs gets a circuit in each cycle.

Files are in the format of the Opera and UCMP simulators:

hosts downlinks uplinks ToRs
slices slice-length reconfiguration-time     (picoseconds)
one row per slice: ToR 0's peer on each uplink, then ToR 1's, and so on
"""

import hashlib
import math
import random
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import combinations, cycle, islice
from os import PathLike
from typing import NamedTuple

from pecmp.errors import InputError, Problem
from pecmp.rotor import Schedule, size_problem
from pecmp.text import read_text

_MAX_PROBLEMS = 20
_FIELD = re.compile(r"[^\s,;]+")
_NUMBER = re.compile(r"[+-]?[0-9]{1,18}")
_IDLE = -1  # beside a ToR's own number

Matching = list[int]
"""Each ToR's peer."""

_FREE = -1
_NUMBERS = re.compile(r"^[ \t]*+(-?\d[^#\n]*)", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class ScheduleFile:
    schedule: Schedule
    hosts_per_tor: int
    slice_ps: int
    reconfiguration_ps: int


class _Row(NamedTuple):
    line: int
    numbers: list[int]


def read_schedule(path: str | PathLike[str]) -> ScheduleFile:
    return parse_schedule(without_routes(read_text(path))[0], str(path))


def without_routes(text: str) -> tuple[str, int | None]:
    """The schedule alone, and the line where the routes began that a simulator keeps after it.

    They start with slice 0, on a line of its own.
    """
    slices = 0
    for number, row in enumerate(_NUMBERS.finditer(text)):
        if number == 1 and (count := re.match(r"\d{1,18}", row[1])):
            slices = int(count[0])
        elif number == slices + 2:
            if row[1].strip(" \t,;") == "0":
                return text[: row.start()], text.count("\n", 0, row.start()) + 1
            break
    return text, None


def parse_schedule(text: str, file: str) -> ScheduleFile:
    try:
        return _parse(_rows(text))
    except InputError as error:
        raise InputError(replace(problem, file=file) for problem in error.problems) from None


def format_schedule(content: ScheduleFile) -> str:
    schedule, downlinks = content.schedule, content.hosts_per_tor
    rows = [
        [schedule.tors * downlinks, downlinks, schedule.uplinks, schedule.tors],
        [schedule.slices, content.slice_ps, content.reconfiguration_ps],
        *([peer for own in peers for peer in own] for peers in schedule.peers),
    ]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def looks_like_schedule(text: str) -> bool:
    """Tells a schedule from a fabric file, whose every format needs one of these marks."""
    return not any(
        mark in field
        for _, fields in islice(_fields(text), 50)
        for field in fields
        for mark in ":{<"
    )


def _fields(text: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(text.split("\n"), start=1):
        if content and (fields := _FIELD.findall(content.partition("#")[0])):
            yield line, fields


def _rows(text: str) -> Iterator[_Row]:
    for line, fields in _fields(text):
        if bad := next((field for field in fields if not _NUMBER.fullmatch(field)), None):
            cause = f"{bad[:30]!r} is not a whole number of up to 18 digits"
            raise InputError.of(cause, "start a comment with #", line=line)
        yield _Row(line, list(map(int, fields)))


def _parse(rows: Iterator[_Row]) -> ScheduleFile:
    sizes = _header(rows, ("hosts", "downlinks", "uplinks", "ToRs"), after=0)
    timing = _header(rows, ("slices", "slice length", "reconfiguration time"), after=sizes.line)
    hosts, downlinks, uplinks, tors = sizes.numbers
    slices, slice_ps, reconfiguration_ps = timing.numbers
    for line, counts in ((sizes.line, (tors, uplinks, 1)), (timing.line, (tors, uplinks, slices))):
        if problem := size_problem(*counts):
            raise InputError([replace(problem, line=line)])
    if hosts != tors * downlinks:
        cause = f"{tors} ToRs with {downlinks} downlinks have {tors * downlinks} hosts, not {hosts}"
        raise InputError.of(cause, "write hosts, downlinks, uplinks, ToRs", line=sizes.line)

    body = list(islice(rows, slices + 1))
    _refuse(_misshapen(body, timing.line, slices, tors, uplinks))
    schedule = Schedule(tuple(_peers(row.numbers, uplinks) for row in body))
    lines = [row.line for row in body]
    _refuse(_bad_circuits(schedule, lines))
    _refuse(_missing_pairs(schedule, lines, timing.line))
    return ScheduleFile(schedule, downlinks, slice_ps, reconfiguration_ps)


def _header(rows: Iterator[_Row], names: tuple[str, ...], after: int) -> _Row:
    row = next(rows, _Row(after + 1, []))
    remedy = f"write {len(names)} numbers: {', '.join(names)}"
    if len(row.numbers) != len(names):
        raise InputError.of(f"this header has {len(row.numbers)} numbers", remedy, line=row.line)
    if min(row.numbers) < 0:
        raise InputError.of(f"{min(row.numbers)} is negative", remedy, line=row.line)
    return row


def _peers(numbers: list[int], uplinks: int) -> tuple[tuple[int, ...], ...]:
    return tuple(
        tuple(tor if peer == _IDLE else peer for peer in numbers[at : at + uplinks])
        for tor, at in enumerate(range(0, len(numbers), uplinks))
    )


def _refuse(problems: Iterator[Problem]) -> None:
    if found := list(islice(problems, _MAX_PROBLEMS)):
        raise InputError(found)


def _misshapen(
    body: list[_Row], header: int, slices: int, tors: int, uplinks: int
) -> Iterator[Problem]:
    if len(body) < slices:
        cause = f"promises {slices} slices, but {len(body)} rows follow"
        yield Problem(cause, "write one row for each slice", line=header)
    if len(body) > slices:
        cause = f"is a row beyond the {slices} slices that line {header} promises"
        yield Problem(cause, "remove it and all that follows", line=body[slices].line)
    for number, row in enumerate(body[:slices]):
        if len(row.numbers) != tors * uplinks:
            cause = f"slice {number} has {len(row.numbers)} peers instead of {tors * uplinks}"
            yield Problem(cause, f"list {uplinks} for each of the {tors} ToRs", line=row.line)


def _circuits(schedule: Schedule) -> Iterator[tuple[int, int, int, int]]:
    for number, peers in enumerate(schedule.peers):
        for tor, own in enumerate(peers):
            for uplink, peer in enumerate(own):
                yield number, tor, uplink, peer


def _bad_circuits(schedule: Schedule, lines: list[int]) -> Iterator[Problem]:
    known = range(schedule.tors)
    for number, tor, uplink, peer in _circuits(schedule):
        if peer not in known:
            cause = f"uplink {uplink} of ToR {tor} leads to the unknown ToR {peer}"
            yield Problem(cause, f"number ToRs from 0 to {known[-1]}", line=lines[number])
        elif (back := schedule.peers[number][peer][uplink]) != tor and back in known:
            far_end = "is idle" if back == peer else f"leads to ToR {back}"
            cause = (
                f"one-sided circuit: uplink {uplink} of ToR {tor} leads to ToR {peer}, "
                f"whose uplink {uplink} {far_end}"
            )
            yield Problem(cause, "make both ends name each other", line=lines[number])


def _missing_pairs(schedule: Schedule, lines: list[int], header: int) -> Iterator[Problem]:
    """Blames a slice in which one of the two is idle or meets a peer again, if there is one."""
    met: list[set[int]] = [{tor} for tor in range(schedule.tors)]
    wasted: list[list[tuple[int, int]]] = [[] for _ in met]
    for number, tor, uplink, peer in _circuits(schedule):
        if peer in met[tor]:
            wasted[tor].append((number, uplink))
        met[tor].add(peer)
    for a, b in combinations(range(schedule.tors), 2):
        if b not in met[a]:
            cause = f"ToRs {a} and {b} never connect"
            places = sorted(set(wasted[a]) & set(wasted[b])) or wasted[a] + wasted[b]
            if places:
                remedy = "join every pair once a cycle, for instance on uplink {1} of slice {0}"
                yield Problem(cause, remedy.format(*places[0]), line=lines[places[0][0]])
            else:
                yield Problem(cause, "add slices until every pair has a circuit", line=header)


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
