"""The routes and rules of `pecmp.fib`, as files for `sysctl`, `ip -batch` and `nft`.

Row 0 goes into the main table, where a routing daemon's routes beat it, and each other class of
selectors has a table with the routes on which it differs.

`ip -batch` cannot look before it acts, and stops at its first error. So nothing is removed until
its replacement is in: all is written under a second protocol number, what still has the first is
flushed, and all is written again under the first.
"""

from collections.abc import Iterable, Iterator, Sequence

from pecmp.compiler.fallback import by_destination
from pecmp.errors import InputError, PecmpError
from pecmp.export import common
from pecmp.export.common import ExportError
from pecmp.fib import (
    DISCARD_PRIORITY,
    DISCARD_TABLE,
    FIRST_TABLE,
    HASH_SEED,
    PROTOCOL,
    RULE_PRIORITY,
    Fib,
    Match,
    Member,
    forwarding_settings,
    hash_settings,
)
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.selectors import BANKS, SelectorField
from pecmp.table import NodeTable
from pecmp.topology import DEFAULT_MTU

__all__ = ["Match", "export_linux"]

_INTERIM = PROTOCOL + 1
_LAST_RESORT = 255 << 24  # a metric; zebra takes its first byte for the administrative distance
_MAX_WORDS = 500  # `ip -batch` takes 512 on a line
_MAX_MEMBERS = 72  # and 4,096 bytes of next hops, of up to 56 each
_FLUSH_ROUTES = "nexthop flush", "route flush table all"  # an earlier release used nexthop objects
_DISCARD = f"priority {DISCARD_PRIORITY}", f"table {DISCARD_TABLE}"
_LOADERS = {
    "sysctl.conf": "sysctl -p",
    "batch": "ip -batch",
    "ipv6.batch": "ip -6 -batch",
    "nft": "nft -f",
}


def export_linux(
    plan: Plan, switches: Iterable[str] = (), match: Match | None = None
) -> dict[str, str]:
    by_label = plan.selectors.field is SelectorField.FLOW_LABEL
    match = match or (Match.FWMARK if by_label else Match.DSCP)
    if by_label and match is Match.DSCP:
        raise InputError.of("this fabric's selectors are flow labels", "use --match fwmark")
    plan = by_destination(plan)
    tables = common.switch_tables(plan, switches)
    common.require_verified(plan, "the plan")
    files = {}
    for table in tables:
        try:
            fib = Fib(table)
        except PecmpError as error:
            raise ExportError(error.cause, remedy=error.remedy) from None
        tables_by_code = {
            code: FIRST_TABLE + number
            for bank in BANKS
            for code, _, number in fib.codes(bank)
            if number
        }
        rules = [*_rules(tables_by_code, match), _DISCARD]
        parts = {
            "sysctl.conf": _sysctls(fib),
            "batch": [
                *_kernel_check(match),
                *_interfaces(table),
                *_replace("route replace", list(_routes(fib)), *_FLUSH_ROUTES),
                *_replace("rule add", [_DISCARD] if by_label else rules, "rule flush"),
            ],
            "ipv6.batch": [*_kernel_check(match), *_replace("rule add", rules, "rule flush")],
        }
        if match is Match.FWMARK:
            parts["nft"] = _marks(tables_by_code, by_label)
        name = slug(table.node)
        for suffix, lines in parts.items():
            header = f"# pecmp plan {plan.digest[:12]} for {name}. Load with: "
            load = f"{_LOADERS[suffix]} {name}.{suffix}"
            files[f"{name}.{suffix}"] = "\n".join([header + load, *lines, ""])
    return files


def _sysctls(fib: Fib) -> list[str]:
    settings = forwarding_settings(fib.table) | hash_settings(fib.table)
    if not fib.rotated:  # any seed will do, and older kernels cannot set one
        del settings[HASH_SEED]
    return [f"net/{key} = {value}" for key, value in settings.items()]


def _kernel_check(match: Match) -> Iterator[str]:
    """A kernel that does not know `dscp` takes the rule without it, to match every packet.

    To that kernel these two idle rules are the same, so it refuses the second and `ip` stops.
    """
    flush = f"rule flush protocol {_INTERIM}"
    yield flush
    if match is Match.DSCP:
        yield '# "File exists" here means a kernel without dscp rules; export with --match fwmark.'
        for code in (1, 2):
            yield f"rule add priority {RULE_PRIORITY} dscp {code} nop protocol {_INTERIM}"
        yield flush


def _replace(add: str, items: Sequence[tuple[str, str]], *flushes: str) -> Iterator[str]:
    """Each item is what goes before its protocol, and what goes after."""
    for new, old in ((_INTERIM, PROTOCOL), (PROTOCOL, _INTERIM)):
        yield from (f"{add} {head} protocol {new} {tail}" for head, tail in items)
        yield from (f"{flush} protocol {old}" for flush in flushes)


def _interfaces(table: NodeTable) -> Iterator[str]:
    """Links are unnumbered. Neighbour discovery answers only for a port's own addresses.

    The default MTU is not set, since a file that states none may be of a fabric with jumbo frames.
    """
    yield "link set dev lo up"
    yield f"address replace {table.ipv4}/32 dev lo"
    for port in table.ports:
        mtu = "" if port.mtu == DEFAULT_MTU else f" mtu {port.mtu}"
        yield f"link set dev {port.name}{mtu} up"
        yield f"address replace {table.ipv6}/128 dev {port.name} nodad noprefixroute"


def _routes(fib: Fib) -> Iterator[tuple[str, str]]:
    for number, traffic in enumerate(fib.classes):
        where = f"table {FIRST_TABLE + number}" if number else f"metric {_LAST_RESORT}"
        for index, (route, row) in enumerate(zip(fib.table.routes, traffic.rows, strict=True)):
            if row or not number:
                members = fib.members(index, row)
                versions = {prefix.version for prefix in route.prefixes}
                hops = {version: _next_hops(fib.table, members, version) for version in versions}
                yield from ((f"{p} {where}", hops[p.version]) for p in route.prefixes)
    for route in fib.table.routes:
        yield from ((f"blackhole {p}", f"table {DISCARD_TABLE}") for p in route.prefixes)


def _next_hops(table: NodeTable, members: Sequence[Member], version: int) -> str:
    words = []
    for index, weight, copy in members:
        port = table.ports[index]
        peer = port.peer_ipv4 if version == 4 else port.peer_ipv6
        words += ["nexthop", *(["encap", "ip6", "id", str(copy)] if copy and version == 6 else [])]
        words += ["via", str(peer), "dev", port.name, "onlink"]
        words += ["weight", str(weight)] if weight > 1 else []
    if len(words) > _MAX_WORDS or len(members) > _MAX_MEMBERS:
        cause = f"a route of {table.node} needs {len(members)} next hops, too many for `ip`"
        remedy = "set policy.offsets to lanes, use fewer links, or run `pecmp switchemu`"
        raise ExportError(cause, remedy=f"{remedy} with --datapath linux")
    return " ".join(words)


def _rules(tables_by_code: dict[int, int], match: Match) -> list[tuple[str, str]]:
    tables = tables_by_code if match is Match.DSCP else {n: n for n in tables_by_code.values()}
    return [(f"priority {RULE_PRIORITY} {match} {key}", f"table {n}") for key, n in tables.items()]


def _marks(marks: dict[int, int], by_label: bool) -> list[str]:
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
        "    meta mark != 0 accept",  # an operator's own mark stays, for their rules to see
        *(f"    {rule}" for rule in rules if marks),
        "  }",
        "}",
    ]
