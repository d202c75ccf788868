"""Proves that going from one plan to another loses no packet.

A marked packet sees one version, provided that the two live banks share no code point. Unmarked
packets see whichever row 0 each switch has active, so every mixture that the rollout allows must
still deliver them. Where one step for all switches would not, they are ordered into waves.
"""

from collections.abc import Collection, Iterator, Sequence

from pecmp import spans
from pecmp.analysis.findings import Check, Finding, RolloutReport
from pecmp.cost import TableCost, table_cost
from pecmp.kinds import kind_of
from pecmp.plan import Plan
from pecmp.prefixes import clashes
from pecmp.selectors import BANKS
from pecmp.spans import Spans
from pecmp.te_spec import BY_DESTINATION
from pecmp.topology import renumbering

Hops = list[tuple[Spans, frozenset[str]]]  # row 0's next hops, by destinations
Masks = list[tuple[int, frozenset[str]]]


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
                views.setdefault((id(old.seen_from(name)), id(new.seen_from(name))), []).append(
                    name
                )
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
    """Row 0 of both plans, cut down to the destinations for which some next hop changes."""

    def __init__(self, old: Plan, new: Plan, sources: Sequence[str]) -> None:
        self._topology, self._sources = new.topology, sources
        renumber = renumbering(old.topology, new.topology)
        before = {n: [(renumber(own), p) for own, p in _hops(old, n)] for n in old.routes}
        after = {node: _hops(new, node) for node in new.routes}
        common = spans.to_bits(renumber(((0, len(old.topology.destinations)),)))
        self.changed, self._affected = [], 0
        for node in after:
            if node in before and before[node] != after[node]:
                pieces = spans.overlay(before[node], after[node])
                differing = spans.to_bits(spans.merge(s for d, a, b in pieces if a != b for s in d))
                self._affected |= differing & common
                if differing & common and not new.topology.nodes[node].is_host:
                    self.changed.append(node)
        self._before = {node: self._masks(hops) for node, hops in before.items()}
        self._after = {node: self._masks(hops) for node, hops in after.items()}

    def delivers(self, done: Collection[str], changing: Collection[str]) -> bool:
        """Finds, as a least fixed point, the destinations that all ways from each node reach."""
        index, nodes = self._topology.destination_index, self._topology.nodes
        tables = {
            node: self._tables(node, node in done, node in changing)
            for node in self._before.keys() | self._after.keys()
        }
        reached = {
            node: 1 << index[node] & self._affected if node in index else 0 for node in tables
        }
        switches = [node for node in tables if node in nodes and not nodes[node].is_host]
        switches += self._before.keys() - nodes.keys()
        growing = True
        while growing:
            growing = False
            for switch in switches:
                if more := _reach(tables[switch], reached) & ~reached[switch]:
                    reached[switch] |= more
                    growing = True
        return not any(
            self._owed(s) & ~reached[s] & ~_reach(tables[s], reached) for s in self._sources
        )

    def _tables(self, node: str, done: bool, changing: bool) -> list[Masks]:
        """What the node may be using. Hosts change over at any time, and new switches first."""
        before, after = self._before.get(node), self._after.get(node)
        if before is None or after is None:
            return [before or after or []]
        if changing or self._topology.nodes[node].is_host:
            return [before, after]
        return [after if done else before]

    def _owed(self, source: str) -> int:
        return sum(m for m, _ in self._before[source]) & sum(m for m, _ in self._after[source])

    def _masks(self, hops: Hops) -> Masks:
        if not self._affected:
            return []
        return [(m, peers) for own, peers in hops if (m := spans.to_bits(own) & self._affected)]


def _reach(tables: list[Masks], reached: dict[str, int]) -> int:
    certain = -1
    for table in tables:
        served = 0
        for mask, peers in table:
            for peer in peers:
                mask &= reached[peer]
            served |= mask
        certain &= served
    return certain


def _hops(plan: Plan, node: str) -> Hops:
    ports = plan.topology.ports[node]
    return [
        (route.destinations, frozenset(ports[port].peer for port in route.matrix.row(0)))
        for route in plan.routes[node]
    ]
