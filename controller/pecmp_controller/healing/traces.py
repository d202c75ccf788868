"""The traces of a check: which to follow, where each has been, and what is left to ask.

A trace is one flow under one code point. One probe goes all the way, and the receiver says with
which code point it came. Others expire on the way, as traceroute's do: the ICMP error tells which
switch the flow has reached, and quotes the code point that it had there.

Routers may give a host as little as one such error a second. So only a few flows are followed, and
only to the hops that the plan leaves open, unless something has gone wrong with them.
"""

import random
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import NamedTuple

from pecmp.plan import Plan
from pecmp.selectors import BANKS, MAX_OFFSET_SELECTORS, SelectorField
from pecmp.table import Matrix
from pecmp_controller.drains import Part, link_key
from pecmp_controller.healing.coverage import Pair

MAX_FLOWS = 16  # of a pair; without hop rows, only hashes spread the probes over the links
MAX_FOLLOWED_FLOWS = 8
MAX_HOPS = 32
ALL_THE_WAY = 0  # in place of a TTL
TRIES_BEFORE_LOST = 5
_FOLLOWED_TRACES = 512  # which sets how many flows of each pair are followed
_OPTIONAL_TRIES = 2
_INQUESTS_PER_PAIR = 8

Stops = Sequence[frozenset[str]]
"""By TTL, the nodes that a trace may have reached. The source is first."""


class Answer(NamedTuple):
    hop: str  # a switch or, if none is known to have it, the address that answered
    code: int


@dataclass(eq=False, slots=True)
class Trace:
    ends: Pair
    flow: int  # from 1
    selector: int
    code: int
    binding: bool = True  # whether the live plan says where it goes; not so for the idle bank
    followed: bool = False
    arrived: int | None = None  # with this code point
    answers: dict[int, Answer] = field(default_factory=dict)  # by TTL, as is the next
    tries: Counter[int] = field(default_factory=Counter)

    @property
    def is_lost(self) -> bool:
        return self.arrived is None and self.tries[ALL_THE_WAY] >= TRIES_BEFORE_LOST

    @property
    def is_essential(self) -> bool:
        """Worth waiting for a slow router."""
        return self.followed and self.flow == 1


class Probe(NamedTuple):
    optional: bool
    tries: int
    number: int  # of the trace
    ttl: int


def families_of(plan: Plan) -> tuple[int, ...]:
    """Those that can carry the plan's selectors."""
    return (6,) if plan.selectors.field is SelectorField.FLOW_LABEL else (4, 6)


def traces_per_flow(plan: Plan) -> int:
    return len(BANKS) * min(plan.selectors.count, 2 * MAX_OFFSET_SELECTORS)


def choose_traces(
    plan: Plan, bank: int, pairs: Sequence[Pair], budget: float, unmarked_settled: bool = True
) -> list[Trace]:
    """Both banks' code points are tried, since the next update will rely on the idle one's.

    If the budget does not cover a flow for each pair, one pair stands for all between two racks,
    and the others get only a few selectors each.
    """
    selectors, size = plan.selectors, max(len(pairs), 1) * traces_per_flow(plan)
    flows = min(max(int(budget // size), 1), MAX_FLOWS)
    followed = min(max(len(BANKS) * _FOLLOWED_TRACES // size, 2), MAX_FOLLOWED_FLOWS)
    few = max(int(budget / size * selectors.count), 2)
    whole = set(pairs if budget >= size else {_racks(plan, ends): ends for ends in pairs}.values())
    draw, hop_count = random.Random(0), min(len(selectors.hops), MAX_OFFSET_SELECTORS)
    traces = []
    for flow, ends in product(range(1, flows + 1), pairs):
        chosen = [*selectors.offsets, *sorted(draw.sample(selectors.hops, hop_count))]
        if ends not in whole:
            chosen = draw.sample(chosen[1:], min(few, len(chosen) - 1))
        for selector in chosen:
            binding = bool(selector) or unmarked_settled
            follow = binding and flow <= followed and ends in whole
            traces.append(
                Trace(ends, flow, selector, selectors.codes[bank][selector], binding, follow)
            )
        traces += (Trace(ends, flow, s, selectors.codes[1 - bank][s], False) for s in chosen if s)
    return traces


def _racks(plan: Plan, ends: Pair) -> tuple[frozenset[str], ...]:
    return tuple(frozenset(port.peer for port in plan.topology.ports[host]) for host in ends)


class Atlas:
    """What a plan says of the way to a host, whatever the switches' hashes are."""

    def __init__(self, plan: Plan, down: Collection[Part] = ()) -> None:
        self.plan, self.topology = plan, plan.topology
        self._down = down  # links without carrier
        self._code_points = {code for bank in plan.selectors.codes for code in bank if code}
        self.next_hops, self.row = cache(self._next_hops), cache(self._row)
        self._stops, self._neighbours = cache(self._find_stops), cache(self._find_neighbours)
        self._has_drains = cache(self._find_drains)

    def stops(self, trace: Trace) -> Stops:
        nodes = self.topology.nodes
        known = ((ttl, hop) for ttl, (hop, _) in trace.answers.items() if hop in nodes)
        return self._stops(trace.ends, frozenset(known))

    def sightings(self, trace: Trace) -> list[tuple[int, int]]:
        """The code points seen on the way, in order, each with its TTL."""
        end = len(self.stops(trace)) - 1
        seen = sorted((ttl, code) for ttl, (_, code) in trace.answers.items() if ttl <= end)
        return seen if trace.arrived is None else [*seen, (end, trace.arrived)]

    def intact_until(self, trace: Trace) -> tuple[int, tuple[int, int] | None]:
        """The last TTL at which the code point was seen intact, and the sighting after that."""
        intact = 0
        for ttl, code in self.sightings(trace):
            if self._is_changed(trace, code):
                return intact, (ttl, code)
            intact = ttl
        return intact, None

    def is_rewritten(self, trace: Trace) -> bool:
        codes = (trace.arrived, *(answer.code for answer in trace.answers.values()))
        return any(code is not None and self._is_changed(trace, code) for code in codes)

    def wanted(self, traces: Sequence[Trace]) -> list[Probe]:
        """The probes that could still tell something, the most needed first."""
        probes: list[Probe] = []
        inquests: Counter[tuple[Pair, bool]] = Counter()
        for number, trace in enumerate(traces):
            if trace.arrived == trace.code and not trace.followed:
                continue
            tries = trace.tries
            if trace.arrived is None and not trace.is_lost:
                probes.append(Probe(False, tries[ALL_THE_WAY], number, ALL_THE_WAY))
            needed = dict.fromkeys(self._open_choices(trace), trace.is_essential)
            if (rewritten := self.is_rewritten(trace)) or trace.is_lost:
                inquests[trace.ends, rewritten] += 1
                if inquests[trace.ends, rewritten] <= _INQUESTS_PER_PAIR:
                    needed |= dict.fromkeys(self._unseen_stretch(trace), True)
            probes += (
                Probe(not essential, tries[ttl], number, ttl)
                for ttl, essential in needed.items()
                if essential or tries[ttl] < _OPTIONAL_TRIES
            )
        return sorted(probes)

    def _open_choices(self, trace: Trace) -> Iterator[int]:
        """Up to the first that has not been asked, whose answer may settle the later ones."""
        stops = self.stops(trace) if trace.followed else ()
        for ttl in range(1, len(stops) - 1):
            # Stale tables may still use what has been drained since.
            is_open = len(stops[ttl]) > 1 or any(map(self._has_drains, stops[ttl - 1]))
            if is_open and ttl not in trace.answers:
                yield ttl
                if not trace.tries[ttl]:
                    return

    def _unseen_stretch(self, trace: Trace) -> range:
        """The hops after the last at which all was well."""
        intact, change = self.intact_until(trace)
        return range(intact + 1, change[0] if change else len(self.stops(trace)) - 1)

    def _is_changed(self, trace: Trace, code: int) -> bool:
        """Unmarked traffic may be given any class, so long as that is no selector."""
        return code != trace.code and bool(trace.code or code in self._code_points)

    def _find_stops(self, ends: Pair, known: frozenset[tuple[int, str]]) -> Stops:
        (source, target), answered = ends, dict(known)
        stops = [frozenset((source,))]
        while stops[-1] - {target} and len(stops) <= MAX_HOPS:
            onward = (hop for node in stops[-1] for hop in self.next_hops(node, ends))
            stops.append(frozenset([answered[len(stops)]] if len(stops) in answered else onward))
        # A hop that does not answer is often given away by the next.
        for ttl in reversed(range(1, len(stops) - 1)):
            leading = (node for node in stops[ttl] if self._neighbours(node) & stops[ttl + 1])
            stops[ttl] = frozenset(leading) or stops[ttl]
        return stops

    def _matrix(self, node: str, ends: Pair) -> Matrix | None:
        route = None if node == ends[1] else self.plan.seen_from(ends[0]).route(node, ends[1])
        return route.matrix if route else None

    def _next_hops(self, node: str, ends: Pair) -> frozenset[str]:
        """Under any selector."""
        if node == ends[1]:
            return frozenset((node,))
        matrix, ports = self._matrix(node, ends), self.topology.ports[node]
        rows = matrix.rows if matrix else ()
        return frozenset(ports[index].peer for row in rows for index in row)

    def _row(self, node: str, ends: Pair, selector: int) -> tuple[str, ...] | None:
        """The peer in each slot. None if the row may rightly be avoiding a dead link."""
        matrix = self._matrix(node, ends)
        if not matrix or (self._down and self._meets_dead_link(node, ends, selector)):
            return None
        return tuple(self.topology.ports[node][index].peer for index in matrix.row(selector))

    def _meets_dead_link(self, start: str, ends: Pair, selector: int) -> bool:
        """At any distance, since a routing protocol tells the switches before it."""
        reached = [start]
        for node in reached:
            matrix = self._matrix(node, ends)
            for index in set(matrix.row(selector)) if matrix else ():
                port = self.topology.ports[node][index]
                if link_key(port.link) in self._down:
                    return True
                if port.peer not in reached:
                    reached.append(port.peer)
        return False

    def _find_neighbours(self, node: str) -> frozenset[str]:
        return frozenset((node, *(port.peer for port in self.topology.ports[node])))

    def _find_drains(self, node: str) -> bool:
        return not all(self.topology.in_service(port.link) for port in self.topology.ports[node])
