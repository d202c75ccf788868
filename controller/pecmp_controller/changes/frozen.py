"""Where packets go when some switches keep older tables. No I/O.

A frozen switch may take a packet for marked or for ordinary, so any of its offset rows may apply.
Sets of destinations are bit masks over those of the new plan.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from operator import or_

from pecmp import spans
from pecmp.packet import Address
from pecmp.plan import Plan
from pecmp.spans import Spans
from pecmp.table import Matrix, NodeTable, SourceTable
from pecmp.topology import Topology, renumbering
from pecmp_controller.versions import HeldTables, Waves
from pecmp_proto.tables import decode_table
from pecmp_proto.v1 import table_pb2

Table = Sequence[tuple[int, frozenset[tuple[str, str]]]]  # destinations, and ports with their peers


class FrozenCheck:
    """Where any table routes by source, each source is judged by the routes that it meets."""

    def __init__(self, old: Plan, new: Plan, held: HeldTables) -> None:
        tables = {
            node: [decode_table(table_pb2.NodeTable.FromString(content)) for content in own]
            for node, own in held.items()
        }
        own = [source for each in tables.values() for table in each for source in table.by_source]
        views: dict[object, _Check] = {}
        goes_by_source = own or old.by_source or new.by_source
        for source in new.topology.destinations[: None if goes_by_source else 1]:
            name, address = source.name, source.ipv4
            before = old.seen_from(name) if name in old.topology.destination_index else old
            after = new.seen_from(name)
            key = id(before), id(after), tuple(_holds(one, address) for one in own)
            if key not in views:
                views[key] = _Check(before, after, tables, address)
        self._views = list(views.values())

    def astray(self, switch: str) -> int:
        """The destinations that the switch would send where the new plan does not, or nowhere."""
        return _union(view.astray(switch) for view in self._views)

    def harm(self, switches: Collection[str], waves: Waves) -> tuple[str, str] | None:
        """One of `switches`, and a destination whose packets could newly loop or be lost there."""
        return next(filter(None, (view.harm(switches, waves) for view in self._views)), None)


class _Check:
    def __init__(
        self, old: Plan, new: Plan, held: Mapping[str, list[NodeTable]], source: Address
    ) -> None:
        self._old, self._new, self._decoded, self._source = old, new, held, source
        self._index = new.topology.destination_index
        self._addresses = new.topology.regardless_of_drains(_by_address)
        self._renumber = renumbering(old.topology, new.topology)
        self._before, self._after = cache(self._table_before), cache(self._table_after)
        self._held, self._within = cache(self._tables_held), cache(self._destinations_within)

    def astray(self, switch: str) -> int:
        wrong = 0
        for table in self._held(switch) or [[]]:
            for wanted, hops in self._after(switch):
                wrong |= wanted & ~_union(own for own, used in table if used <= hops)
        return wrong

    def harm(self, switches: Iterable[str], waves: Waves) -> tuple[str, str] | None:
        """Follows the paths on which a switch is astray. The verifier has proved the others."""
        known = spans.to_bits(self._renumber(((0, len(self._old.topology.destinations)),)))
        before = _Walk(self._index, lambda node: self._held(node) or [self._before(node)])
        wave_of = {switch: number for number, wave in enumerate(waves) for switch in wave}
        walks = [self._walk_in(wave, wave_of) for wave in range(len(waves) or 1)]
        for switch in sorted(switches):
            doubtful = self.astray(switch) & known
            served = _union(own for own, _ in self._before(switch))
            doubtful &= ~before.lost(switch, doubtful & served)
            if lost := _union(walk.lost(switch, doubtful) for walk in walks):
                return switch, self._new.topology.destinations[lost.bit_length() - 1].name
        return None

    def _walk_in(self, wave: int, wave_of: dict[str, int]) -> "_Walk":
        def tables(node: str) -> list[Table]:
            if node not in self._new.routes:
                return [[]]
            own = wave_of.get(node, 0)
            if held := self._held(node):
                return held + [self._after(node)] * (own <= wave)  # it may wake at any moment
            if own < wave or node not in self._old.routes:
                return [self._after(node)]
            return [self._before(node)] + [self._after(node)] * (own == wave)

        return _Walk(self._index, tables)

    def _table_before(self, node: str) -> Table:
        return self._planned(self._old, node, self._renumber)

    def _table_after(self, node: str) -> Table:
        return self._planned(self._new, node, lambda destinations: destinations)

    def _planned(self, plan: Plan, node: str, renumber: Callable[[Spans], Spans]) -> Table:
        """Unless the switch is silent, its routes to its own hosts are one that has no hops."""
        if node not in plan.routes or plan.topology.nodes[node].is_host:  # a host forwards nothing
            return []
        ports, offsets = plan.topology.ports[node], plan.selectors.offsets
        table: list[tuple[int, frozenset[tuple[str, str]]]] = []
        arriving: list[spans.Span] = []
        for route in plan.routes[node]:
            used, destinations = _used(route.matrix, offsets), renumber(route.destinations)
            next_door = self._index.get(ports[min(used)].peer, -1) if len(used) == 1 else -1
            if destinations == ((next_door, next_door + 1),) and node not in self._decoded:
                arriving += destinations
            else:
                hops = frozenset((ports[port].name, ports[port].peer) for port in used)
                table.append((spans.to_bits(destinations), hops))
        return [*table, (spans.to_bits(spans.merge(arriving)), frozenset())] if arriving else table

    def _tables_held(self, node: str) -> list[Table]:
        return [list(self._routes_held(table)) for table in self._decoded.get(node, ())]

    def _routes_held(self, table: NodeTable) -> Iterator[tuple[int, frozenset[tuple[str, str]]]]:
        ports, taken = [(port.name, port.peer) for port in table.ports], 0
        own = (one.routes for one in table.by_source if _holds(one, self._source))
        for routes in (*own, table.routes):
            free = ~taken
            for route in routes:
                ends = ((int(p[0]), int(p[-1])) for p in route.prefixes if p.version == 4)
                mask = _union(self._within(*pair) for pair in ends) & free
                taken |= mask
                used = _used(route.matrix, table.selectors.offsets)
                yield mask, frozenset(ports[port] for port in used)

    def _destinations_within(self, low: int, high: int) -> int:
        first = bisect_left(self._addresses, (low, 0))
        stop = bisect_right(self._addresses, (high, len(self._addresses)))
        return spans.to_bits(spans.of(index for _, index in self._addresses[first:stop]))


class _Walk:
    """A depth-first search that follows every choice, for many destinations at once."""

    def __init__(self, index: Mapping[str, int], tables: Callable[[str], list[Table]]) -> None:
        self._index, self._tables = index, tables
        self._seen: dict[str, int] = defaultdict(int)
        self._doomed: dict[str, int] = defaultdict(int)

    def lost(self, node: str, destinations: int) -> int:
        """Those of `destinations` that some way from `node` never reaches."""
        if node in self._index:
            destinations &= ~(1 << self._index[node])
        if fresh := destinations & ~self._seen[node]:
            self._seen[node] |= fresh
            self._doomed[node] |= fresh  # until proved otherwise, so coming back here is a loop
            lost = 0
            for table in self._tables(node):
                lost |= fresh & ~_union(own for own, _ in table)
                for own, hops in table:
                    for _, peer in hops if own & fresh else ():
                        lost |= self.lost(peer, own & fresh)
            self._doomed[node] &= ~fresh | lost
        return destinations & self._doomed[node]


def _by_address(topology: Topology) -> list[tuple[int, int]]:
    return sorted((int(node.ipv4), index) for index, node in enumerate(topology.destinations))


def _holds(table: SourceTable, address: Address) -> bool:
    return any(address in prefix for prefix in table.prefixes)


def _used(matrix: Matrix, offsets: range) -> set[int]:
    if len(matrix.rows) == 1:
        return set(matrix.rows[0])
    return {port for row in set(map(matrix.row_index, offsets)) for port in matrix.rows[row]}


def _union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)
