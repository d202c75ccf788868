"""The structures of maps.h, which says what their fields mean."""

from ctypes import Structure, c_char, c_uint8, c_uint32, c_uint64

from pecmp_switchemu.datapath import COUNTED_ROWS

LAYOUT = 1  # raise it at any change here or in image.py; other layouts are not adopted
LAYOUT_BY_SOURCE = LAYOUT | 1 << 16  # while `Bank.sources`, once padding, is in use
MAX_PORTS = 256
NO_BANK = 2
TRIE_NODE = 1 << 31
CELL = 8  # bytes


class Bank(Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("staged", "base", "size")),
        ("ipv4", c_uint8 * 4),
        ("ipv6", c_uint8 * 16),
        ("hash", c_uint8 * 8),
        *((name, c_uint32) for name in ("ipv4_routes", "ipv6_routes", "flow_labels")),
        ("selector_of_dscp", c_uint8 * 64),
        ("source_mac", c_uint8 * 6),
        ("sources", c_uint32),
        ("version", c_uint64),
        ("cookie", c_uint64),
    )


class Queue(Structure):
    _fields_ = tuple(
        (name, c_uint64)
        for name in ("picoseconds_per_byte", "burst", "mark_above", "full", "busy_until")
    )


class Port(Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("live", "ifindex", "mtu")),
        ("peer_mac", c_uint8 * 6),
        ("queue", Queue),
        # The program does not read the rest.
        ("name", c_char * 16),
        ("peer_ipv4", c_uint8 * 4),
        ("peer_ipv6", c_uint8 * 16),
        ("table_mtu", c_uint32),
        ("speed", c_uint64),
        ("in_use", c_uint32),
        ("carrier", c_uint32),
    )


class State(Structure):
    _fields_ = (
        ("layout", c_uint32),
        ("active", c_uint32),
        ("banks", Bank * 2),
        ("ports", Port * MAX_PORTS),
    )


class PortCounters(Structure):
    _fields_ = tuple((name, c_uint64) for name in ("packets", "bytes", "marks"))


class Counters(Structure):
    _fields_ = (
        *((name, c_uint64) for name in ("malformed", "not_for_us", "no_live_port", "punts")),
        ("rows", c_uint64 * (COUNTED_ROWS + 1)),
        ("ports", PortCounters * MAX_PORTS),
    )
