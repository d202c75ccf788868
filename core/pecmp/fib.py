"""A switch's table as a Linux router's routes, rules and settings.

The export writes these down, and `pecmp switchemu --datapath linux` installs them. Each class of
selectors has a routing table, and a rule sends a packet there by its DSCP value, or by a mark that
nftables has set. A row is a multipath route.

Next hops are written into the routes. Nexthop objects will not do: the kernel refuses one on a port
without carrier and deletes it with the carrier, and zebra takes their ids and rewrites them.
"""

import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby
from math import gcd, lcm
from typing import NamedTuple

from pecmp.errors import PecmpError
from pecmp.table import MAX_GROUP_SLOTS, Group, Matrix, NodeTable, always_differ

PROTOCOL = 236  # marks our rules and routes
# The last before the main table's. `ip rule add` counts down from it, and an operator's rules must
# win; among those of one priority, the older does.
RULE_PRIORITY = 32_765
FIRST_TABLE = 23_600
# After the main table, a black hole for each prefix of the plan. Where a route has no port left,
# the kernel's ICMP error would abort a `connect` that another path could save.
DISCARD_PRIORITY, DISCARD_TABLE = 32_767, 23_599
MAX_WEIGHT = 255  # older kernels take no more
HASH_SEED = "ipv4/fib_multipath_hash_seed"  # since Linux 6.11

_CHOSEN_FIELDS = 3  # policy 1 would reuse a hash that came with the packet, and skip the seed
_FIVE_TUPLE, _FLOW_LABEL = 0x37, 0x08


class Match(StrEnum):
    """How a rule recognises a selector."""

    DSCP = "dscp"  # needs Linux 6.12 and, for `ip`, iproute2 6.13
    FWMARK = "fwmark"  # nftables turns the selector into a mark


@dataclass(frozen=True, slots=True)
class TrafficClass:
    """Selectors that one switch treats alike."""

    rows: tuple[int, ...]  # the index of the row that they take, for each route
    selectors: tuple[int, ...]


class Member(NamedTuple):
    """A next hop of a multipath route."""

    port: int
    weight: int
    # How often the port came before. IPv6 refuses a next hop twice unless the two differ in their
    # encapsulation, so a copy gets this as its tunnel id, which an Ethernet port ignores.
    copy: int


def traffic_classes(table: NodeTable) -> list[TrafficClass]:
    """The first class takes row 0 everywhere, as unmarked traffic does. No class has selector 0."""
    selectors: dict[tuple[int, ...], list[int]] = {(0,) * len(table.routes): []}
    for selector in range(1, table.selectors.count):
        rows = tuple(route.matrix.row_index(selector) for route in table.routes)
        selectors.setdefault(rows, []).append(selector)
    return [TrafficClass(rows, tuple(own)) for rows, own in selectors.items()]


def is_rotated(table: NodeTable) -> bool:
    """Whether re-paths rely on the order of next hops and on the hash. Lanes rely on neither."""
    return len(table.selectors.offsets) > 1 and not table.selectors.lanes


class Fib:
    """Raises PecmpError if no Linux router can hold the table."""

    def __init__(self, table: NodeTable) -> None:
        self.table = table
        self.classes = traffic_classes(table)
        self.rotated = is_rotated(table)
        self._rows = [
            _aligned_rows(route.matrix, table) if self.rotated else route.matrix.rows
            for route in table.routes
        ]

    def members(
        self, route: int, row: int, usable: Collection[int] | None = None
    ) -> tuple[Member, ...]:
        """A row of a route, on all ports or on those that are usable; empty if it has none.

        The kernel gives members consecutive slices of the hash range, in the order given. So a
        rotated row becomes its runs of equal slots, and rotation means what it does in the plan.
        """
        slots = self._rows[route][row]
        live = [port for port in slots if usable is None or port in usable]
        if self.rotated and live:
            runs = [(port, len(list(run))) for port, run in groupby(_filled(slots, set(live)))]
        else:
            runs = list(Counter(live).items())
        return tuple(_members(runs))

    def all_members(self) -> Iterator[tuple[Member, ...]]:
        for route, rows in enumerate(self._rows):
            yield from (self.members(route, row) for row in range(len(rows)))

    def codes(self, bank: int) -> Iterator[tuple[int, int, int]]:
        """Each code point of a bank, with its selector and the number of its class."""
        for number, traffic in enumerate(self.classes):
            for selector in traffic.selectors:
                yield self.table.selectors.codes[bank][selector], selector, number


def hash_settings(table: NodeTable) -> dict[str, int]:
    """By their paths under /proc/sys/net."""
    spec = table.hash
    # Linux has one hash function, so switches whose hashes differ in any way get different seeds.
    seed = zlib.crc32(f"{spec.function} {spec.seed}".encode()) % (2**31 - 1) + 1
    return {
        "ipv4/fib_multipath_hash_fields": _FIVE_TUPLE,
        "ipv6/fib_multipath_hash_fields": _FIVE_TUPLE | (_FLOW_LABEL if spec.flow_label else 0),
        "ipv4/fib_multipath_hash_policy": _CHOSEN_FIELDS,
        "ipv6/fib_multipath_hash_policy": _CHOSEN_FIELDS,
        HASH_SEED: seed,
    }


def forwarding_settings(table: NodeTable) -> dict[str, int]:
    """What a router needs that has no routes but the plan's."""
    settings = {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/ip_forward_update_priority": 0,  # a selector must not choose a queue
        "ipv4/fib_multipath_use_neigh": 0,  # or nothing would resolve a failed neighbour again
    }
    for port in ("all", *(port.name for port in table.ports)):
        settings[f"ipv4/conf/{port}/rp_filter"] = 0  # no route leads back to another switch
        for family in ("ipv4", "ipv6"):
            settings[f"{family}/conf/{port}/ignore_routes_with_linkdown"] = 1
    return settings


def _filled(slots: Group, live: Collection[int]) -> list[int]:
    """A dead slot takes the next live one's port, as in `forward`, so no other flow moves."""
    following = next(port for port in slots if port in live)
    backwards = [following := port if port in live else following for port in reversed(slots)]
    return backwards[::-1]


def _members(runs: list[tuple[int, int]]) -> Iterator[Member]:
    divisor = gcd(*(length for _, length in runs))
    copies: Counter[int] = Counter()
    for port, length in runs:
        whole, rest = divmod(length // divisor, MAX_WEIGHT)
        for weight in [MAX_WEIGHT] * whole + [rest] * bool(rest):
            yield Member(port, weight, copies[port])
            copies[port] += 1


def _aligned_rows(matrix: Matrix, table: NodeTable) -> tuple[Group, ...]:
    """The plan takes the hash modulo a row's length, and the kernel scales it.

    The two agree on which slots go together if the rows are repeated to one length.
    """
    rows, peer = matrix.rows, {port: table.ports[port].peer for row in matrix.rows for port in row}

    def apart_by_position(a: Group, b: Group) -> bool:
        """Whether two rows share a neighbour and yet no hash value picks it from both."""
        return always_differ(a, b, peer) and not {*map(peer.get, a)}.isdisjoint(map(peer.get, b))

    moves = {
        (matrix.row_index(selector), matrix.row_index(successor))
        for selector, successors in enumerate(table.selectors.successors)
        for successor in successors
    }
    tied = {row for move in moves if apart_by_position(*(rows[i] for i in move)) for row in move}
    period = lcm(*(len(rows[index]) for index in tied))
    if period > MAX_GROUP_SLOTS:
        cause = f"{table.node} has rows whose lengths have no small common multiple"
        raise PecmpError(cause, remedy="set policy.offsets to lanes")
    return tuple(row * (period // len(row) if i in tied else 1) for i, row in enumerate(rows))
