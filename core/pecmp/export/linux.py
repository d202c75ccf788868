"""Nexthop groups and policy rules for a stock Linux router.

Each class of selectors has a routing table with the routes on which it differs from ordinary
traffic; anything else falls through to the main table, which holds row 0.

The kernel gives a group's members consecutive slices of the hash range, in the order given. So
a row becomes its runs of equal slots, weighted by length, and rotation means what it does in the
plan. A port with two runs gets two nexthop objects, since a group may not repeat one.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from itertools import count, groupby
from math import gcd, lcm

from pecmp.errors import InputError
from pecmp.export import common
from pecmp.export.common import ExportError, TrafficClass, traffic_classes
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.table import MAX_GROUP_SLOTS, Group, Matrix, NodeTable, always_differ

PROTOCOL = 236  # marks our rules, routes and nexthops, so that a reload removes only those
RULE_PRIORITY = 2360
FIRST_TABLE = 23600
FIRST_NEXTHOP = 2_360_000
MAX_MEMBERS = 120  # iproute2 builds a request in 1024 bytes, at 8 bytes a member
MAX_WEIGHT = 256  # the most that iproute2 before 6.12 takes

_CHOSEN_FIELDS = 3  # policy 1 would reuse a hash that came with the packet, and skip the seed
_FIVE_TUPLE, _FLOW_LABEL = 0x37, 0x08

Runs = tuple[tuple[int, int], ...]
"""Port indexes with their weights."""


class Match(StrEnum):
    """How a rule recognises a selector."""

    DSCP = "dscp"  # needs Linux 6.12 and iproute2 6.13
    FWMARK = "fwmark"  # nftables turns the selector into a mark


def export_linux(
    plan: Plan, switches: Iterable[str] = (), match: Match | None = None
) -> dict[str, str]:
    by_label = plan.selectors.field is SelectorField.FLOW_LABEL
    match = match or (Match.FWMARK if by_label else Match.DSCP)
    if by_label and match is Match.DSCP:
        raise InputError.of("this fabric's selectors are flow labels", "use --match fwmark")
    tables = common.switch_tables(plan, switches)
    common.require_verified(plan, "the plan")
    files = {}
    for table in tables:
        classes = traffic_classes(table)
        rules = list(_rules(classes, match))
        start = list(_start(match))
        ipv4 = [*start, *_interfaces(table), *_routes(table, classes)]
        parts = {
            "sysctl.conf": _sysctls(table),
            "batch": ipv4 if by_label else ipv4 + rules,
            "ipv6.batch": [*start, *rules],
        }
        if match is Match.FWMARK:
            parts["nft"] = _marks(classes, by_label)
        name = slug(table.node)
        for suffix, lines in parts.items():
            header = f"# pecmp plan {plan.digest[:12]} for {name}. Load with: "
            load = f"{_LOADERS[suffix]} {name}.{suffix}"
            files[f"{name}.{suffix}"] = "\n".join([header + load, *lines, ""])
    return files


_LOADERS = {
    "sysctl.conf": "sysctl -p",
    "batch": "ip -batch",
    "ipv6.batch": "ip -6 -batch",
    "nft": "nft -f",
}


def _sysctls(table: NodeTable) -> list[str]:
    spec = table.hash
    # Linux has one hash function, so switches whose hashes differ in any way get different seeds.
    seed = zlib.crc32(f"{spec.function} {spec.seed}".encode()) % (2**31 - 1) + 1
    settings = {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/ip_forward_update_priority": 0,  # a selector must not choose a queue
        "ipv4/fib_multipath_hash_policy": _CHOSEN_FIELDS,
        "ipv6/fib_multipath_hash_policy": _CHOSEN_FIELDS,
        "ipv4/fib_multipath_hash_fields": _FIVE_TUPLE,
        "ipv6/fib_multipath_hash_fields": _FIVE_TUPLE | (_FLOW_LABEL if spec.flow_label else 0),
        "ipv4/fib_multipath_hash_seed": seed,
    }
    for port in ("all", *(port.name for port in table.ports)):
        settings[f"ipv4/conf/{port}/rp_filter"] = 0  # no route leads back to another switch
    return [f"net/{key} = {value}" for key, value in settings.items()]


def _start(match: Match) -> Iterator[str]:
    """A kernel that does not know `dscp` takes the rule without it, to match every packet.

    To that kernel these two idle rules are the same, so it refuses the second and `ip` stops.
    """
    flush = f"rule flush protocol {PROTOCOL}"
    yield flush
    if match is Match.DSCP:
        yield '# "File exists" here means a kernel without dscp rules; export with --match fwmark.'
        for code in (1, 2):
            yield f"rule add priority {RULE_PRIORITY} dscp {code} nop protocol {PROTOCOL}"
        yield flush


def _interfaces(table: NodeTable) -> Iterator[str]:
    """Links are unnumbered. Neighbour discovery answers only for a port's own addresses."""
    yield "link set dev lo up"
    yield f"address replace {table.ipv4}/32 dev lo"
    for port in table.ports:
        yield f"link set dev {port.name} mtu {port.mtu} up"
        yield f"address replace {table.ipv6}/128 dev {port.name} nodad noprefixroute"


def _routes(table: NodeTable, classes: Sequence[TrafficClass]) -> Iterator[str]:
    nexthops = _Nexthops(table)
    routes = []
    rows = [_kernel_rows(route.matrix, table) for route in table.routes]
    for number, traffic in enumerate(classes):
        where = f" table {FIRST_TABLE + number}" if number else ""
        for route, own, row in zip(table.routes, rows, traffic.rows, strict=True):
            for prefix in route.prefixes if row or not number else ():
                target = nexthops.id_of(own[row], prefix.version)
                routes.append(f"route replace {prefix} nhid {target}{where} protocol {PROTOCOL}")
    yield f"nexthop flush protocol {PROTOCOL}"  # their routes go with them
    yield from nexthops.lines
    yield from routes


def _kernel_rows(matrix: Matrix, table: NodeTable) -> list[Runs]:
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
        raise ExportError(cause, remedy="set policy.offsets to lanes")
    return [
        _runs(row * (period // len(row) if index in tied else 1), table.node)
        for index, row in enumerate(rows)
    ]


def _runs(row: Group, switch: str) -> Runs:
    lengths = [(port, len(list(run))) for port, run in groupby(row)]
    divisor = gcd(*(length for _, length in lengths))
    runs = []
    for port, length in lengths:
        whole, rest = divmod(length // divisor, MAX_WEIGHT)
        runs += [(port, MAX_WEIGHT)] * whole + [(port, rest)] * bool(rest)
    if len(runs) > MAX_MEMBERS:
        cause = f"a group of {switch} needs {len(runs)} members, and `ip` takes {MAX_MEMBERS}"
        raise ExportError(cause, remedy="use fewer parallel links or smaller weights")
    return tuple(runs)


class _Nexthops:
    """Makes each nexthop and each group once."""

    def __init__(self, table: NodeTable) -> None:
        self.lines: list[str] = []
        self._ports = table.ports
        self._ids: dict[tuple[str, int], int] = {}
        self._free = count(FIRST_NEXTHOP)

    def id_of(self, runs: Runs, version: int) -> int:
        copies: Counter[int] = Counter()
        members = []
        for index, weight in runs:
            port = self._ports[index]
            peer = port.peer_ipv4 if version == 4 else port.peer_ipv6
            member = self._define(f"via {peer} dev {port.name} onlink", copies[index])
            if len(runs) == 1:
                return member
            copies[index] += 1
            members.append(f"{member},{weight}" if weight > 1 else str(member))
        return self._define(f"group {'/'.join(members)}")

    def _define(self, text: str, copy: int = 0) -> int:
        if (text, copy) not in self._ids:
            number = self._ids[text, copy] = next(self._free)
            self.lines.append(f"nexthop add id {number} {text} protocol {PROTOCOL}")
        return self._ids[text, copy]


def _rules(classes: Sequence[TrafficClass], match: Match) -> Iterator[str]:
    for number, traffic in enumerate(classes[1:], start=FIRST_TABLE + 1):
        for value in traffic.codes if match is Match.DSCP else (number,):
            selector = f"{match} {value}"
            yield f"rule add priority {RULE_PRIORITY} {selector} table {number} protocol {PROTOCOL}"


def _marks(classes: Sequence[TrafficClass], by_label: bool) -> list[str]:
    numbered = enumerate(classes[1:], start=FIRST_TABLE + 1)
    marks = {code: number for number, own in numbered for code in own.codes}
    pairs = ", ".join(f"{code} : {mark}" for code, mark in marks.items())
    rules = [f"meta mark set {'ip6 flowlabel' if by_label else 'ip dscp'} map {{ {pairs} }}"]
    if not by_label:  # nftables 1.1.3 compiles a map on this field so that it never matches
        rules += [f"ip6 dscp {code} meta mark set {mark}" for code, mark in marks.items()]
    return [
        "add table inet pecmp",
        "delete table inet pecmp",
        "table inet pecmp {",
        "  chain selectors {",
        "    type filter hook prerouting priority mangle",
        *(f"    {rule}" for rule in rules if marks),
        "  }",
        "}",
    ]
