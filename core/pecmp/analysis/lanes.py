"""Proves that lanes stay apart, whatever each switch's hash and order of members.

A lane's *footprint* between two hosts is all that its packets may cross, if every node may pick
any member of the lane's row. One re-path escapes any fault that has a way round if the footprints
before and after it, both directions together, share only what every path crosses.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.findings import Fault
from pecmp.analysis.graph import RepathRows
from pecmp.plan import Plan
from pecmp.table import Matrix
from pecmp.topology import WeightPolicy


@dataclass(frozen=True, slots=True)
class Meeting:
    """Between these hosts, both selectors of `move` may cross `fault`, which has a way round."""

    source: str
    destination: str
    move: tuple[int, int]
    fault: Fault
    crosswise: bool  # one selector crosses it on the way there, and the other only on the way back


class _Footprints(NamedTuple):
    """From one node to one destination, as bit masks over switches and links."""

    unavoidable: int
    by_selector: tuple[int, ...]


@dataclass(frozen=True, slots=True, eq=False)
class _Exits:
    """A matrix with its ports turned into the peer and the link's bit. Twin nodes share one."""

    all: tuple[tuple[str, int], ...]
    by_selector: tuple[tuple[tuple[str, int], ...], ...]


class LaneProof:
    """For a plan whose rows are known to arrive."""

    def __init__(self, plan: Plan, rows: RepathRows) -> None:
        self._plan, self._rows, topology = plan, rows, plan.topology
        place = rows.reachable.index
        self._moves = [((s, t), place(s), place(t)) for s, t in rows.moves]
        self._faults = [Fault((switch.name,)) for switch in topology.switches]
        self._bits = {switch.name: 1 << n for n, switch in enumerate(topology.switches)}
        # On shortest paths, lanes that share a lone link share an avoidable end of it too, or
        # have no way round it. So only parallel links need bits, unless paths differ in length.
        cables = Counter((link.a, link.b) for link in topology.links)
        self._link_bits: dict[int, int] = {}
        for link in topology.links:
            if cables[link.a, link.b] > 1 or topology.policy.weights is WeightPolicy.TE:
                self._link_bits[id(link)] = 1 << len(self._faults)
                self._faults.append(Fault((link.a, link.b)))
        self._exits: dict[tuple[str, int], _Exits] = {}
        self._shared: dict[object, _Exits] = {}

    def meetings(self, classes: HostClasses) -> Iterator[Meeting]:
        """At most one for each pair that stands for a class of pairs."""
        waiting: dict[str, dict[str, _Footprints]] = defaultdict(dict)  # for the way back
        for own in classes.classes:
            end = own.hosts[0]
            sources = [host for host in classes.sources(end) if self._plan.route(host, end)]
            ways_there = waiting.pop(end, {})
            found = self._toward(end, [*sources, *ways_there])
            for source in sources:
                if source not in ways_there:
                    waiting[source][end] = found[source]
            yield from self._compare(end, ways_there, found)
        for end, ways_there in waiting.items():
            yield from self._compare(end, ways_there, self._toward(end, list(ways_there)))

    def _compare(
        self, source: str, ways_there: dict[str, _Footprints], ways_back: dict[str, _Footprints]
    ) -> Iterator[Meeting]:
        for destination, there in ways_there.items():
            back = ways_back[destination]
            cases = [(source, destination, there, there)]
            if back != there:
                cases += [
                    (destination, source, back, back),
                    (source, destination, there, back),
                    (destination, source, back, there),
                ]
            meetings = (
                Meeting(src, dst, move, self._faults[shared.bit_length() - 1], a is not b)
                for src, dst, a, b in cases
                for move, s, t in self._moves
                if (
                    shared := a.by_selector[s] & b.by_selector[t] & ~(a.unavoidable & b.unavoidable)
                )
            )
            if meeting := next(meetings, None):
                yield meeting

    def _toward(self, destination: str, sources: list[str]) -> dict[str, _Footprints]:
        last = self._bits.get(destination, 0)
        found = {destination: _Footprints(last, (last,) * len(self._rows.reachable))}
        beyond: dict[_Exits, _Footprints] = {}
        pending = list(sources)
        while pending:
            if (node := pending.pop()) in found:
                continue
            exits = self._exits_toward(node, destination)
            if exits not in beyond:
                if unknown := [peer for peer, _ in exits.all if peer not in found]:
                    pending += node, *unknown
                    continue
                beyond[exits] = _join(exits, found)
            bit, (unavoidable, by_selector) = self._bits.get(node, 0), beyond[exits]
            found[node] = _Footprints(unavoidable | bit, tuple([own | bit for own in by_selector]))
        return found

    def _exits_toward(self, node: str, destination: str) -> _Exits:
        route = self._plan.route(node, destination)
        assert route is not None
        if (node, id(route.matrix)) not in self._exits:
            self._exits[node, id(route.matrix)] = self._exits_of(node, route.matrix)
        return self._exits[node, id(route.matrix)]

    def _exits_of(self, node: str, matrix: Matrix) -> _Exits:
        ports = self._plan.topology.ports[node]
        exits = {
            index: (ports[index].peer, self._link_bits.get(id(ports[index].link), 0))
            for index in self._rows.ports(matrix)
        }
        rows = (sorted(set(matrix.row(selector))) for selector in self._rows.reachable)
        parts = tuple(exits.values()), tuple(tuple(exits[port] for port in row) for row in rows)
        return self._shared.setdefault(parts, _Exits(*parts))


def _join(exits: _Exits, found: dict[str, _Footprints]) -> _Footprints:
    unavoidable, by_selector = -1, []
    for peer, link in exits.all:
        unavoidable &= found[peer].unavoidable | link
    for position, own in enumerate(exits.by_selector):
        crossed = 0
        for peer, link in own:
            crossed |= found[peer].by_selector[position] | link
        by_selector.append(crossed)
    return _Footprints(unavoidable, tuple(by_selector))
