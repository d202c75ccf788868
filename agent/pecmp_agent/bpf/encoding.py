"""Turns settings, tables and steerings into the entries of BPF maps. No I/O."""

import math
import socket
import zlib
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from ctypes import Structure
from dataclasses import dataclass

from pecmp.errors import PecmpError
from pecmp.packet import TCP, UDP, Address, Prefix
from pecmp.selectors import MAX_OFFSET_SELECTORS, SelectorField
from pecmp.table import Matrix, NodeTable
from pecmp_agent.bpf import structs
from pecmp_agent.routing import Hops
from pecmp_agent.settings import MAX_MIN_RTO, MAX_PORT, OVERRIDDEN_DSCP, Match, Settings, Steering
from pecmp_runtime.device import BankLabel

Entries = dict[bytes, bytes]

_LINUX_SYN_TIMEOUT = 1.0
_SYN_TIMEOUT_IN_MIN_RTOS = 10  # no round trip is measured yet, and ARP may come first
_PLAIN_PLB = 2  # as in balance.h
_MIN_TIMER_JIFFIES = 2  # Linux refuses less


@dataclass(frozen=True)
class Timers:
    """In jiffies."""

    min_rto: int
    ack_delay: int
    syn_timeout: int
    extra_syn_retries: int


def timers(min_rto: float, jiffy: float) -> Timers:
    """The RTO is at least a jiffy above its minimum, so a delayed ACK always beats it."""

    def jiffies(seconds: float) -> int:
        return max(math.ceil(round(seconds / jiffy, 3)), _MIN_TIMER_JIFFIES)

    syn_timeout = min(_SYN_TIMEOUT_IN_MIN_RTOS * min_rto, _LINUX_SYN_TIMEOUT)
    doublings = math.ceil(math.log2(_LINUX_SYN_TIMEOUT / (jiffies(syn_timeout) * jiffy)) - 0.01)
    return Timers(jiffies(min_rto), jiffies(min_rto / 2), jiffies(syn_timeout), doublings)


def encode_settings(settings: Settings, jiffy: float) -> structs.Settings:
    """The fields that follow from the operator's options."""
    chosen = timers(settings.min_rto, jiffy)
    ports = 0
    for span in settings.ports or [range(MAX_PORT + 1)]:
        ports |= (1 << span.stop) - (1 << span.start)
    record = structs.Settings(
        layout=structs.LAYOUT,
        # Half a jiffy short, because Linux rounds up.
        min_rto_us=int((chosen.min_rto - 0.5) * jiffy * 1e6) * (settings.min_rto < MAX_MIN_RTO),
        ack_delay_us=int((chosen.ack_delay - 0.5) * jiffy * 1e6),
        syn_timeout_jiffies=chosen.syn_timeout,
        extra_syn_retries=chosen.extra_syn_retries,
        jiffy_us=round(jiffy * 1e6),
        rules_digest=zlib.crc32(repr(settings.rules).encode()),
        overridden_dscp=_bits(OVERRIDDEN_DSCP) * settings.override_dscp,
        loss_probe=settings.loss_probe,
        balance=settings.balance * (1 if settings.backoff else _PLAIN_PLB),
        mptcp=settings.mptcp,
        some_prefixes=bool(settings.prefixes),
    )
    record.ports[:] = ports.to_bytes(len(record.ports), "little")
    return record


def encode_scope(prefixes: Iterable[Prefix]) -> Entries:
    return {_prefix(structs.SCOPE, one): bytes(structs.Route(exists=True)) for one in prefixes}


def encode_host_routes(
    bank: int, ifindexes: Sequence[int], routes: Mapping[Prefix, Sequence[Hops]]
) -> Entries:
    """`ifindexes` are by port, and each prefix has hops for each kind of sender."""
    entries = {}
    for prefix, by_sender in routes.items():
        record = structs.HostRoute()
        for number, index in enumerate(ifindexes):
            gateway = None
            for sender, hops in enumerate(by_sender):
                if index in hops:
                    record.ports[sender] |= 1 << number
                    gateway = gateway or hops[index]
            if gateway:
                family = socket.AF_INET if gateway.version == 4 else socket.AF_INET6
                record.gateways[number] = family, structs.pack_address(gateway)
        entries[_prefix(bank, prefix)] = bytes(record)
    return entries


def selector_dscp(table: NodeTable) -> int:
    """A bit for each DSCP value that is a code point of either bank."""
    if table.selectors.field is not SelectorField.DSCP:
        return 0
    return _bits(code for codes in table.selectors.codes for code in codes[1:])


def check_table(table: NodeTable) -> None:
    """Refuses what the maps cannot hold."""
    if len(table.ports) > structs.MAX_PORTS:
        raise PecmpError(
            f"{table.node} has {len(table.ports)} links, and an agent serves {structs.MAX_PORTS}",
            remedy="give it fewer",
        )
    longest = max((len(row) for route in table.routes for row in route.matrix.rows), default=0)
    if longest > structs.MAX_SLOTS:
        raise PecmpError(
            f"{table.node} weights its links over {longest} slots,"
            f" and an agent holds {structs.MAX_SLOTS}",
            remedy="use smaller weights",
        )
    if any(start not in table.selectors.offsets for start in table.selectors.start):
        raise PecmpError(f"connections of {table.node} would start on a hop row")


def encode_bank(
    bank: int,
    label: BankLabel,
    table: NodeTable,
    ifindexes: Mapping[str, int],
    enslaved: Container[str] = (),
) -> bytes:
    selectors = table.selectors
    record = structs.Bank(
        version=label.version,
        cookie=label.cookie,
        start=_bits(selectors.start),
        successors=tuple(map(_bits, selectors.successors)),
        aging=table.aging,
        codes=selectors.codes[bank][:MAX_OFFSET_SELECTORS],
        inherit=tuple(map(selectors.inherit, range(MAX_OFFSET_SELECTORS))),
        ports=tuple(
            (ifindexes.get(p.name, 0), tuple(p.peer_ipv4.packed), tuple(p.peer_ipv6.packed))
            for p in table.ports
        ),
        hash=tuple(table.hash.pack()),
        ipv4=tuple(table.ipv4.packed),
        ipv6=tuple(table.ipv6.packed),
        number=bank,
        rows=len(selectors.successors),
        port_count=len(table.ports),
        aging_count=len(table.aging),
        flow_labels=selectors.field is SelectorField.FLOW_LABEL,
        path_health=table.path_health,
        enslaved=_bits(n for n, port in enumerate(table.ports) if port.name in enslaved),
    )
    return bytes(record)


def encode_table(bank: int, table: NodeTable) -> dict[str, Entries]:
    """By the name of the map."""
    matrices = {m: n for n, m in enumerate(dict.fromkeys(route.matrix for route in table.routes))}
    routes = {
        _prefix(bank, prefix): bytes(structs.Route(matrices[route.matrix], route.symmetric, True))
        for route in table.routes
        for prefix in route.prefixes
    }
    # Peers move to a bank before and after this host, which follows their rows all the while.
    own, other = table.selectors.codes[bank], table.selectors.codes[1 - bank]
    selectors = {
        bytes(structs.CodeKey(bank, code)): structs.index(selector)
        for codes in (own, other[: len(table.selectors.offsets)])
        for selector, code in enumerate(codes)
        if code
    }
    groups = {
        bytes(structs.GroupKey(bank, number, selector)): bytes(structs.Group(len(row), row))
        for matrix, number in matrices.items()
        for selector, row in _rows(matrix)
        if len(table.ports) > 1
    }
    return {"routes": routes, "selectors": selectors, "groups": groups}


def encode_steering(
    bank: int,
    steering_id: int,
    steering: Steering,
    addresses: Iterable[Address],
    hops: Sequence[tuple[int, int]],
) -> Entries:
    """`steering_id` is 0 for a rule, and `hops` are selectors with their code points."""
    marking = structs.Marking[steering.mode.name]
    value = bytes(structs.Steering(marking, len(hops), 0, tuple(hops)))
    protocol, port = steering.match or Match()
    keys = (
        structs.SteeringKey(
            structs.pack_address(to), steering_id, port, one, bank << 1 | (to.version == 6)
        )
        for to in addresses
        for one in ((TCP, UDP) if port and not protocol else (protocol,))
    )
    return {bytes(key): value for key in keys}


_KEYS: dict[str, type[Structure]] = {
    "routes": structs.Prefix,
    "host_routes": structs.Prefix,
    "selectors": structs.CodeKey,
    "groups": structs.GroupKey,
    "steering": structs.SteeringKey,
}
BANKED_MAPS = tuple(_KEYS)


def bank_of(map_name: str, key: bytes) -> int:
    return int(_KEYS[map_name].from_buffer_copy(key).bank)


def _rows(matrix: Matrix) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Row 0, and the selectors that differ from it."""
    yield 0, matrix.rows[0]
    yield from ((selector, matrix.rows[row]) for selector, row in enumerate(matrix.row_of) if row)


def _prefix(bank: int, prefix: Prefix) -> bytes:
    address = structs.pack_address(prefix.network_address)
    return bytes(structs.Prefix(32 + prefix.prefixlen, bank, prefix.version == 6, address))


def _bits(rows: Iterable[int]) -> int:
    return sum(1 << row for row in set(rows))
