"""Proves that going from one plan to another loses no packet.

A marked packet sees one version, provided that the two live banks share no code point. Unmarked
packets see whichever row 0 each switch has active, so every mixture that the rollout allows must
still deliver them. Where one step for all switches would not, they are ordered into waves.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from pecmp import spans
from pecmp.analysis.findings import Check, Finding, RolloutReport
from pecmp.cost import TableCost, table_cost
from pecmp.kinds import kind_of
from pecmp.memo import by_identity
from pecmp.plan import Plan, Route
from pecmp.prefixes import clashes
from pecmp.selectors import BANKS
from pecmp.spans import Span, Spans
from pecmp.table import Matrix
from pecmp.te_spec import BY_DESTINATION
from pecmp.topology import renumbering

Table = dict[frozenset[str], int]
"""Row 0: by its next hops, the destinations as a bit mask. Under none, those next door."""


def verify_rollout(old: Plan, new: Plan) -> RolloutReport:
    """Each plan on its own is for `verify` to prove."""
    problems = [*_code_clashes(old, new), *_overflows(old, new), *_moved_prefixes(old, new)]
    waves: Sequence[Sequence[str]] = [[switch.name for switch in new.topology.switches]]
    if kind_of(old).hop_by_hop and kind_of(new).hop_by_hop:
        waves, stuck = _Ordering(old, new).order()
        if stuck:
            problems.append(
                f"in no order can {', '.join(stuck[:8])} change over without a moment in which"
                " unmarked packets loop or are lost; make the change in smaller steps, and drain a"
                " link before removing it" + (f"; or {BY_DESTINATION}" if new.by_source else "")
            )
    return RolloutReport(
        checks=(Check.ROLLOUT,),
        failures=tuple(Finding(Check.ROLLOUT, problem) for problem in problems),
        waves=tuple(map(tuple, waves)),
    )


def _code_clashes(old: Plan, new: Plan) -> Iterator[str]:
    if old.selectors.field is new.selectors.field:
        codes = old.selectors.codes, new.selectors.codes
        shared = {c for bank in BANKS for c in set(codes[0][bank]) & set(codes[1][1 - bank]) if c}
        if shared:
            yield (
                f"code point {min(shared)} would belong to both live versions; first apply the"
                " fabric with policy.offset and policy.hop off, then change the code points"
            )


def _moved_prefixes(old: Plan, new: Plan) -> Iterator[str]:
    """Switches that disagree on where an address is would send its packets back and forth."""
    if clash := next(clashes([*old.topology.nodes.values(), *new.topology.nodes.values()]), None):
        yield (
            f"while both plans are live, {clash}, so packets could loop; first apply the fabric"
            " without the old one, then add the new"
        )


def _overflows(old: Plan, new: Plan) -> Iterator[str]:
    for switch in new.topology.switches:
        limits = switch.table
        if switch.name in old.routes and (limits.groups or limits.members):
            a, b = (table_cost(plan, switch.name, banks=1) for plan in (old, new))
            both = TableCost(a.groups + b.groups, a.members + b.members)
            for shortfall in both.shortfalls(limits):
                yield f"while both plans are live, {switch.name} {shortfall}"


class _Ordering:
    """One order must suit every source, whatever routes it has of its own."""

    def __init__(self, old: Plan, new: Plan) -> None:
        self._topology = new.topology
        views: dict[tuple[int, int], list[str]] = {}
        for name in new.topology.destination_index:
            if name in old.topology.destination_index:
                seen = id(old.seen_from(name)), id(new.seen_from(name))
                views.setdefault(seen, []).append(name)
        self._mixtures = [
            _Mixture(old.seen_from(own[0]), new.seen_from(own[0]), own) for own in views.values()
        ]
        changed = {node for mixture in self._mixtures for node in mixture.changed}
        self._changed = [node for node in new.routes if node in changed]

    def order(self) -> tuple[list[list[str]], list[str]]:
        """The waves, and the switches that fit in none."""
        waves: list[list[str]] = []
        done: set[str] = set()
        waiting = self._changed
        while waiting:
            wave = self._grow([], waiting, done)
            if not wave:
                break
            waves.append(wave)
            done.update(wave)
            waiting = [switch for switch in waiting if switch not in done]
        later = set(self._changed).difference(waves[0] if waves else ())
        first = [switch.name for switch in self._topology.switches if switch.name not in later]
        return [first, *waves[1:]], waiting

    def _grow(self, wave: list[str], candidates: list[str], done: set[str]) -> list[str]:
        if all(mixture.delivers(done, {*wave, *candidates}) for mixture in self._mixtures):
            return wave + candidates
        if len(candidates) == 1:
            return wave
        half = len(candidates) // 2
        return self._grow(self._grow(wave, candidates[:half], done), candidates[half:], done)


class _Mixture:
    """Row 0 of both plans, and the destinations for which some next hop changes."""

    def __init__(self, old: Plan, new: Plan, sources: Sequence[str]) -> None:
        self._topology, self._sources = new.topology, set(sources)
        renumber, index = renumbering(old.topology, new.topology), new.topology.destination_index
        is_renumbered = old.topology.destination_index != index
        self._before = _tables(old, renumber, index) if is_renumbered else old.once(_own_tables)
        self._after = new.once(_own_tables)
        # The hosts of a rack share their tables.
        self._alike: dict[tuple[int, int], list[str]] = defaultdict(list)
        for node, table in self._after.items():
            if node in self._before:
                self._alike[id(self._before[node]), id(table)].append(node)
        common = spans.to_bits(renumber(((0, len(old.topology.destinations)),)))
        changed, self._affected = set(), 0
        for nodes in self._alike.values():
            before, after = self._before[nodes[0]], self._after[nodes[0]]
            for peers in before.keys() | after.keys() if before != after else ():
                if differing := (before.get(peers, 0) ^ after.get(peers, 0)) & common:
                    self._affected |= differing
                    changed.update(nodes)
        self.changed = [switch.name for switch in new.topology.switches if switch.name in changed]

    def delivers(self, done: Collection[str], changing: Collection[str]) -> bool:
        """Finds, as a least fixed point, the destinations that all ways from each node reach."""
        index, nodes = self._topology.destination_index, self._topology.nodes
        switches = [*(s.name for s in self._topology.switches), *self._before.keys() - nodes.keys()]
        tables = {node: self._in_use(node, node in done, node in changing) for node in switches}
        reached = _Reached(index)
        growing = True
        while growing:
            growing = False
            for switch in switches:
                if more := _reach(tables[switch], reached) & self._affected & ~reached[switch]:
                    reached[switch] |= more
                    growing = True
            switches.reverse()  # whichever way the names run, every other pass goes with the paths
        for alike in self._alike.values():
            if sources := self._sources.intersection(alike):
                first = alike[0]
                owed = sum(self._before[first].values()) & sum(self._after[first].values())
                in_use = self._in_use(first, first in done, first in changing)
                lost = owed & self._affected & ~_reach(in_use, reached)
                if lost and any(lost & ~reached[source] for source in sources):
                    return False
        return True

    def _in_use(self, node: str, done: bool, changing: bool) -> list[Table]:
        """What the node may be using. Hosts change over at any time, and new switches first."""
        before, after = self._before.get(node), self._after.get(node)
        if before is None or after is None or before == after:
            return [before or after or {}]
        if changing or self._topology.nodes[node].is_host:
            return [before, after]
        return [after if done else before]


class _Reached(dict[str, int]):
    """At first, a node reaches only itself."""

    def __init__(self, index: Mapping[str, int]) -> None:
        self._index = index

    def __missing__(self, node: str) -> int:
        return 1 << self._index[node] if node in self._index else 0


def _reach(tables: list[Table], reached: _Reached) -> int:
    certain = -1
    for table in tables:
        served = 0
        for peers, mask in table.items():
            for peer in peers:
                mask &= reached[peer]
            served |= mask
        certain &= served
    return certain


def _own_tables(plan: Plan) -> dict[str, Table]:
    return _tables(plan, lambda destinations: destinations, plan.topology.destination_index)


def _tables(
    plan: Plan, renumber: Callable[[Spans], Spans], index: Mapping[str, int]
) -> dict[str, Table]:
    @by_identity
    def ports_of(matrix: Matrix) -> tuple[int, ...]:
        return tuple(set(matrix.row(0)))

    def table(routes: Sequence[Route], peers: Sequence[str]) -> Table:
        pieces: dict[frozenset[str], list[Span]] = defaultdict(list)
        for route in routes:
            ports, destinations = ports_of(route.matrix), renumber(route.destinations)
            next_door = index.get(peers[ports[0]], -1) if len(ports) == 1 else -1
            arrives = destinations == ((next_door, next_door + 1),)
            pieces[frozenset(() if arrives else (peers[p] for p in ports))] += destinations
        return {hops: spans.to_bits(spans.merge(own)) for hops, own in pieces.items()}

    tables: dict[str, Table] = {}
    shared: dict[object, Table] = {}
    for name, node in plan.topology.nodes.items():
        routes, peers = plan.routes[name], [port.peer for port in plan.topology.ports[name]]
        if (key := (id(routes), *peers) if node.is_host else name) not in shared:
            shared[key] = table(routes, peers)
        tables[name] = shared[key]
    return tables
