"""The structures of `maps.h`, field for field. The C file says what they mean."""

from ctypes import Structure, c_bool, c_char, c_uint8, c_uint16, c_uint32, c_uint64
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Any, TypeVar

from pecmp.packet import Address
from pecmp.selectors import MAX_OFFSET_SELECTORS as MAX_ROWS
from pecmp_runtime.bpf import Map

LAYOUT = 1
"""A daemon adopts only maps of its own layout."""

SENDER_SLOTS = 8
MAX_PORTS = 16
MAX_SLOTS = 254
MAX_HOPS = 256
RECOVERY_BUCKETS = 16
CAUSES = 9
SCOPE = 2
SUBFLOW_STEERING_ID = 0xFFFF_FFFF
TEST_PRIORITY = 0x7065_0000
# These maps' names in the kernel.
STORED_STEERINGS, OPTIONS_BY_SOCKET, MINISOCKS = "intents", "orders", "strays"

Ipv4 = c_uint8 * 4
AnyAddress = c_uint8 * 16

_Record = TypeVar("_Record", bound=Structure)


class Marking(IntEnum):
    ROW, APPLICATION, PIN, SOFT_PIN, SPRAY, SUBFLOW = range(6)


def index(number: int) -> bytes:
    """The key of an array, or of a socket's storage by its descriptor."""
    return bytes(c_uint32(number))


def read(source: Map, number: int, kind: type[_Record]) -> _Record:
    """All zero if it is absent."""
    value = source.lookup(index(number))
    return kind.from_buffer_copy(value) if value else kind()


def pack_address(address: Address) -> Any:
    return AnyAddress(*address.packed)


def unpack_address(field: Any, ipv6: int) -> Address:
    return IPv6Address(bytes(field)) if ipv6 else IPv4Address(bytes(field)[:4])


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Settings(Structure):
    _fields_ = (
        ("netns_cookie", c_uint64),
        *_fields(c_uint32, "layout min_rto_us ack_delay_us syn_timeout_jiffies extra_syn_retries"),
        *_fields(c_uint32, "host_min_rto_us jiffy_us rules_digest"),
        *_fields(c_uint64, "overridden_dscp selector_dscp reserved_dscp"),
        ("generation", c_uint8),
        ("loss_probe", c_bool),
        ("balance", c_uint8),
        *_fields(c_bool, "mptcp some_prefixes impaired marks_erased"),
        ("ports", c_uint8 * (65536 // 8)),
        ("cgroup", c_char * 4096),
    )


class Live(Structure):
    _fields_ = (
        ("active", c_uint32),
        ("down", c_uint32 * 2),
        *_fields(c_uint32, "has_rules has_options"),
    )


class Port(Structure):
    _fields_ = (("ifindex", c_uint32), ("peer_ipv4", Ipv4), ("peer_ipv6", AnyAddress))


class Bank(Structure):
    _fields_ = (
        *_fields(c_uint64, "version cookie start"),
        *_fields(c_uint64 * MAX_ROWS, "successors aging"),
        ("codes", c_uint32 * MAX_ROWS),
        ("inherit", c_uint8 * MAX_ROWS),
        ("ports", Port * MAX_PORTS),
        ("hash", c_uint8 * 8),
        ("ipv4", Ipv4),
        ("ipv6", AnyAddress),
        *_fields(c_uint8, "number rows port_count aging_count"),
        *_fields(c_bool, "flow_labels path_health"),
        ("enslaved", c_uint16),
    )


class Prefix(Structure):
    _fields_ = (("length", c_uint32), *_fields(c_uint16, "bank ipv6"), ("address", AnyAddress))


class Route(Structure):
    _fields_ = (("matrix", c_uint32), *_fields(c_bool, "symmetric exists"))


class Gateway(Structure):
    _fields_ = (("family", c_uint32), ("address", AnyAddress))


class HostRoute(Structure):
    _fields_ = (("ports", c_uint16 * SENDER_SLOTS), ("gateways", Gateway * MAX_PORTS))


class CodeKey(Structure):
    _fields_ = _fields(c_uint32, "bank code")


class GroupKey(Structure):
    _fields_ = _fields(c_uint32, "bank matrix selector")


class Group(Structure):
    _fields_ = (("length", c_uint16), ("ports", c_uint8 * MAX_SLOTS))


class SocketOptions(Structure):
    _fields_ = (*_fields(c_uint32, "steering_id repaths"), ("marks_itself", c_bool))


class SteeringKey(Structure):
    _fields_ = (
        ("destination", AnyAddress),
        ("steering_id", c_uint32),
        ("port", c_uint16),
        *_fields(c_uint8, "protocol bank_and_family"),
    )

    @property
    def bank(self) -> int:
        return int(self.bank_and_family >> 1)


class Hop(Structure):
    _fields_ = _fields(c_uint32, "selector code")


class Steering(Structure):
    _fields_ = (*_fields(c_uint32, "marking count hop_index"), ("hops", Hop * MAX_HOPS))


class Tuple(Structure):
    _fields_ = (
        *_fields(AnyAddress, "local remote"),
        *_fields(c_uint16, "local_port remote_port protocol ipv6"),
    )


class End(Structure):
    _fields_ = (
        ("abandoned_rows", c_uint64),
        *_fields(c_uint32, "peer_tsval old_data_until duplicate_seq duplicates_until"),
        *_fields(c_uint32, "first_tsval previous_first_tsval"),
        *_fields(c_uint8, "row peer_row previous_row"),
        *_fields(c_bool, "peer_has_agent has_old_data awaiting_ack"),
    )


class PathState(Structure):
    _fields_ = (
        ("end", End),
        ("cookie", c_uint64),
        ("route", Route),
        *_fields(c_uint32, "hash repaths follows"),
        *_fields(c_uint8, "unsent_cause unsent_from overruled"),
    )


class Balance(Structure):
    _fields_ = (
        ("paused_until", c_uint64),
        *_fields(c_uint32, "delivered delivered_ce cwnd"),
        *_fields(c_uint32, "congested_rounds calm_rounds regrowth_rounds jitter backoff"),
    )


class Connection(Structure):
    _fields_ = (
        ("path", PathState),
        ("tuple", Tuple),
        ("balance", Balance),
        *_fields(c_uint64, "sent_at waiting_since moved_at probed_at recovery_ns bytes_sent"),
        *_fields(c_uint32, "timeouts consecutive_timeouts repaths_asked hop_index peer_code"),
        *_fields(c_uint8, "peer_code_row marking stalled_by"),
        *_fields(c_bool, "protected subflow unpinned"),
        *_fields(c_uint8, "retransmits generation"),
        ("untouchable", c_uint32),
    )


class Transit(Structure):
    _fields_ = (
        ("connection", Connection),
        *_fields(c_uint32, "snd_una snd_nxt rcv_nxt"),
        *_fields(c_bool, "has_sent has_ack closing"),
        ("heard_at", c_uint64),
    )


class Event(Structure):
    _fields_ = (
        *_fields(c_uint64, "time duration"),
        ("tuple", Tuple),
        *_fields(c_uint8, "kind cause old_row new_row"),
    )


class Counters(Structure):
    _fields_ = (
        *_fields(c_uint64, "opened unused timeouts flows_hit events_dropped recovery_ns"),
        ("moves", c_uint64 * CAUSES),
        ("recoveries", c_uint64 * RECOVERY_BUCKETS),
    )
