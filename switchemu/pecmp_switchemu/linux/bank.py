"""What one bank's routing tables should hold, given the ports and the main table.

The plan's prefixes and a routing daemon's need not be alike: either may hold the other. So every
prefix of either is an entry, whose rows come from the plan's longest match, cut down to the next
hops of the main table's. An entry gets a route only where that differs from the entry around it.
Thus ten thousand routes under one summary cost nothing until one of them goes another way.
"""

from collections.abc import Collection, Iterator, Mapping

from pecmp.errors import PecmpError
from pecmp.fib import DISCARD_TABLE, FIRST_TABLE, RULE_PRIORITY, Fib, Match
from pecmp.selectors import SelectorField
from pecmp.table import NodeTable
from pecmp.te_spec import BY_DESTINATION
from pecmp.wording import listing
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.linux.routes import (
    BLACKHOLE,
    EVERYTHING,
    THROW,
    Change,
    Hop,
    Key,
    MainTable,
    PrefixMap,
    Target,
    key_of,
    prefix_of,
)
from pecmp_switchemu.linux.rules import Rule

MAX_SELECTORS = 256  # a packet passes their rules one by one
MAX_MEMBERS = 256
MAX_ROUTES = 200_000

_FIRST_TABLE = FIRST_TABLE + 400  # above the export's
_Targets = tuple[Target | None, ...]  # by class; None leaves the packet to the next rule


def translate(table: NodeTable) -> Fib:
    """Raises PecmpError if this datapath cannot hold the table."""
    node = table.node
    if table.rotor:
        cause = f"{node} is part of a rotor network, and Linux cannot hold packets for their slice"
        raise PecmpError(cause, remedy="use --datapath scapy")
    if table.by_source:
        cause = f"{node} has to route by source as well as destination, which needs --datapath bpf"
        raise PecmpError(cause, remedy=BY_DESTINATION)
    if table.selectors.count > MAX_SELECTORS:
        cause = f"{node} needs {table.selectors.count} selectors, and Linux gets {MAX_SELECTORS}"
        raise PecmpError(cause, remedy="turn policy.hop off, or use --datapath bpf")
    fib = Fib(table)
    routes = len(fib.classes) * sum(len(route.prefixes) for route in table.routes)
    if routes > MAX_ROUTES:
        cause = f"{node} needs {routes} kernel routes, and a bank holds {MAX_ROUTES}"
        raise PecmpError(cause, remedy="turn policy.hop off, or use --datapath bpf")
    if (widest := max(map(len, fib.all_members()), default=0)) > MAX_MEMBERS:
        cause = f"a row of {node} needs {widest} next hops, and a route holds {MAX_MEMBERS}"
        raise PecmpError(cause, remedy="set policy.offsets to lanes, or use --datapath bpf")
    return fib


class Bank:
    def __init__(self, number: int, label: BankLabel, table: NodeTable) -> None:
        self.number, self.label, self.table = number, label, table
        self.fib = translate(table)
        self.by_label = table.selectors.field is SelectorField.FLOW_LABEL
        self.first_table = _FIRST_TABLE + number * MAX_SELECTORS
        routes = enumerate(table.routes)
        self._planned = PrefixMap((key_of(p), n) for n, route in routes for p in route.prefixes)
        self._nothing: _Targets = (None,) * len(self.fib.classes)
        self._routes: dict[Key, _Targets] = {}
        self._main: MainTable | None = None
        self._ports: dict[int, int] = {}  # those with carrier: their positions, by ifindex
        self._cache: dict[tuple[int, int, Target | None], _Targets] = {}

    def rules(self, match: Match) -> Iterator[Rule]:
        for code, _, number in self.fib.codes(self.number):
            table = self.first_table + number
            for bits in (128,) if self.by_label else (32, 128):
                dscp, mark = (code, 0) if match is Match.DSCP else (0, table)
                yield Rule(bits, RULE_PRIORITY, table, dscp, mark)

    def unmarked_rules(self) -> list[Rule]:
        return [Rule(bits, RULE_PRIORITY, self.first_table) for bits in (32, 128)]

    def onward_ports(self) -> list[set[str]]:
        """The next hops of each route whose rows say anything but what the main table does."""
        steered = {route for (_, route, _), own in self._cache.items() if own != self._nothing}
        matrices = (self.table.routes[route].matrix for route in steered)
        return [{self.table.ports[i].name for row in own.rows for i in row} for own in matrices]

    def routes(self) -> Iterator[Change]:
        for key, targets in self._routes.items():
            yield from self._changes(key, self._nothing, targets)

    def discards(self) -> list[Change]:
        return [Change(DISCARD_TABLE, key, BLACKHOLE) for key in self._planned.values]

    def rebuild(self, carriers: Mapping[str, int], main: MainTable | None) -> list[Change]:
        """`carriers` has the ifindex of each live interface. Without `main`, the plan rules."""
        ports = enumerate(self.table.ports)
        self._ports = {carriers[port.name]: n for n, port in ports if port.name in carriers}
        self._main = main
        self._cache.clear()
        return self.update([*EVERYTHING, *self._routes])

    def update(self, changed: Collection[Key]) -> list[Change]:
        """What has to change, now that the main table has at these prefixes."""
        entries: set[Key] = set()
        for key in sorted(changed):
            if key not in entries:  # or an outer one has brought all of it
                entries.update(self._planned.within(key))
                entries.update(self._main.targets.within(key) if self._main else ())
        changes: list[Change] = []
        # The longest first, so that a new route never takes what one within it should have.
        for key in sorted(entries.union(changed), reverse=True):
            before, after = self._routes.pop(key, self._nothing), self._entry(key)
            if after != self._nothing:
                self._routes[key] = after
            changes += self._changes(key, before, after)
        return changes

    def problems(self) -> Iterator[PecmpError]:
        """Where the routing daemon keeps the switch from doing what the plan says."""
        if self._main is None:
            return
        ports = self.table.ports
        withdrawn: dict[int, list[Key]] = {}
        disordered = []
        for key, route in self._planned.values.items():
            planned = {port for row in self.table.routes[route].matrix.rows for port in row}
            if len(planned) > 1:
                offers = [self._offered(target) for target in set(self._main.reaching(key))]
                for port in planned.intersection(self._ports.values()).difference(*offers):
                    withdrawn.setdefault(port, []).append(key)
                if any(self._disordered(route, offer) for offer in offers):
                    disordered.append(key)
        for port, keys in sorted(withdrawn.items()):
            cause = f"the main table has no route by {ports[port].name} to {_some(keys)}"
            remedy = f"check the routing session with {ports[port].peer}, or drain that link"
            yield PecmpError(f"{cause}, so the rows leave it out", remedy=remedy)
        if disordered:
            yield PecmpError(
                f"the main table orders its next hops to {_some(disordered)} otherwise than the "
                "plan's rotated rows assume, so a connection's first re-path may not move it",
                remedy="set policy.offsets to lanes",
            )

    def _disordered(self, route: int, offer: Mapping[int, Hop]) -> bool:
        if not (self.fib.rotated and 0 in self.table.selectors.start and len(offer) > 1):
            return False
        row = [(member.port, member.weight) for member in self.fib.members(route, 0)]
        theirs = [(port, hop.weight) for port, hop in offer.items()]
        return offer.keys() >= dict(row).keys() and row != theirs

    def _changes(self, key: Key, before: _Targets, after: _Targets) -> list[Change]:
        pairs = enumerate(zip(before, after, strict=True), self.first_table)
        return [Change(table, key, new) for table, (old, new) in pairs if old != new]

    def _entry(self, key: Key) -> _Targets:
        outer_route = self._planned.above(key)
        route = self._planned.values.get(key, outer_route)
        if route is None:
            return self._nothing
        outer_offer = self._main.targets.above(key) if self._main else None
        offer = self._main.targets.values.get(key, outer_offer) if self._main else None
        own = self._targets(key[0], route, offer)
        outer = self._targets(key[0], outer_route, outer_offer)
        if outer is self._nothing:
            return own
        return tuple(None if a == b else a or THROW for a, b in zip(own, outer, strict=True))

    def _targets(self, bits: int, route: int | None, offer: Target | None) -> _Targets:
        if route is None or (self._main and not offer):
            return self._nothing
        if (targets := self._cache.get((bits, route, offer))) is None:
            hops = self._offered(offer) if offer else self._planned_hops(bits)
            rows = [traffic.rows[route] for traffic in self.fib.classes]
            by_row = {row: self._row(bits, route, row, hops) for row in set(rows)}
            own = [by_row[row] or by_row[0] for row in rows]
            if offer:
                targets = tuple(None if self._adds_nothing(one, offer) else one for one in own)
                if not self.fib.classes[0].selectors:  # no rule leads to its table
                    targets = None, *targets[1:]
            else:  # not by a shorter prefix, such as the main table's default route
                targets = tuple(one or BLACKHOLE for one in own)
            self._cache[bits, route, offer] = targets
        return targets

    def _row(self, bits: int, route: int, row: int, hops: Mapping[int, Hop]) -> tuple[Hop, ...]:
        members = self.fib.members(route, row, hops)
        return tuple(hops[p]._replace(weight=w, copy=c * (bits == 128)) for p, w, c in members)

    def _adds_nothing(self, hops: tuple[Hop, ...], offer: Target) -> bool:
        """Such a row is left to the main table, which stays right even while no daemon runs."""
        if not hops or isinstance(offer, int):
            return True
        return hops == offer if self.fib.rotated else sorted(hops) == sorted(offer)

    def _offered(self, offer: Target) -> dict[int, Hop]:
        """Those of a main route's next hops that are live ports of the plan, by position."""
        hops = () if isinstance(offer, int) else offer
        return {self._ports[h.ifindex]: h for h in hops if h.gateway and h.ifindex in self._ports}

    def _planned_hops(self, bits: int) -> dict[int, Hop]:
        hops = {}
        for ifindex, position in self._ports.items():
            port = self.table.ports[position]
            peer = port.peer_ipv4 if bits == 32 else port.peer_ipv6
            hops[position] = Hop(ifindex, peer.packed, onlink=True)
        return hops


def _some(keys: list[Key]) -> str:
    return listing([prefix_of(key) for key in sorted(keys)], most=2)
