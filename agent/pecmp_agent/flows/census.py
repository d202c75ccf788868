"""Judges each connection as the BPF programs would. It reads the maps, and needs no daemon."""

import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, cached_property
from ipaddress import ip_address
from pathlib import Path

from pecmp.packet import Address
from pecmp.selectors import MAX_OFFSET_SELECTORS as MAX_ROWS
from pecmp_agent.bpf import health, structs
from pecmp_agent.bpf.programs import read_settings
from pecmp_agent.bpf.structs import Marking
from pecmp_agent.flows import nat, sockets
from pecmp_agent.flows.sockets import Ends, TcpSocket
from pecmp_runtime import bpf, netns
from pecmp_runtime.netlink import Netlink, News

_WORD = 0xFFFF_FFFF


class Reason(StrEnum):
    """Why a connection cannot fail over."""

    NO_TABLE = "the agent has no table yet"
    LOCAL = "stays on this host"
    OUTSIDE_FABRIC = "the peer is not in the fabric"
    PORT = "outside --port"
    PREFIX = "outside --prefix"
    CGROUP = "outside --cgroup"
    IMPAIRED = "the agent has a problem: see `pecmp status`"
    ELSEWHERE = "is routed by another interface"
    IPV4 = "IPv4 has no flow label"
    OWN_DSCP = "sets its own DSCP"
    STEERED = "pinned or sprayed"
    NO_ROW = "the plan has no other row"


_OUT_OF_SCOPE = tuple(Reason)[: tuple(Reason).index(Reason.IMPAIRED)]


@dataclass(frozen=True, slots=True)
class Flow:
    local: Address
    local_port: int
    remote: Address
    remote_port: int
    state: str  # TCP's, or "transit" for one that is known only by its packets
    reason: Reason | None
    marking: Marking
    connection: structs.Connection  # as it is, or as it would begin
    detour: int | None = None  # the row that its packets take while its own is a bad lane


@dataclass(frozen=True, slots=True)
class BadLane:
    peer: str
    lane: int
    cause: str  # "silence" or "loss"; "suspect" until there is a verdict


class Census:
    """A look at one host at one moment. Any thread may take one."""

    def __init__(self, maps: Mapping[str, bpf.Map], namespace: str | None) -> None:
        self._maps, self._namespace = maps, namespace
        self._settings = read_settings(maps)
        active = structs.read(maps["live"], 0, structs.Live).active
        self._bank = structs.read(maps["banks"], active - 1, structs.Bank) if active else None
        self._has_route = cache(self._look_up_route)
        self._leaves_elsewhere = cache(self._look_up_interface)

    def flows(self) -> Iterator[Flow]:
        return (self._flow(found) for found in self._open())

    def bad_lanes(self) -> Iterator[BadLane]:
        """Those that path health keeps traffic off."""
        for address, peer in self._findings.items():
            for lane in health.rows_of(peer.avoided & ~1):
                verdict = (
                    "silence" if peer.silent >> lane & 1 else peer.lossy >> lane & 1 and "loss"
                )
                yield BadLane(address, lane, verdict or "suspect")

    def count_protected(self) -> int:
        return sum(not self._reason(found, _stored(found)) for found in self._open())

    def of_socket(self, sock: socket.socket) -> tuple[bool, Marking, structs.Connection] | None:
        """Whether it can fail over, and its state. None if the agent has nothing to do with it."""
        storage = self._maps["connections"].lookup(structs.index(sock.fileno()))
        is_tcp = sock.proto == socket.IPPROTO_TCP
        if found := sockets.describe(self._namespace, sock) if is_tcp else None:
            if storage:  # under NAT, it has the addresses that count
                ends = _ends(structs.Connection.from_buffer_copy(storage).tuple)
                found = found._replace(storage=storage, ends=ends)
            flow = self._flow(found)
            concerned = storage or flow.reason not in _OUT_OF_SCOPE
            return (not flow.reason, flow.marking, flow.connection) if concerned else None
        if not storage and not (is_tcp and sockets.has_had_peer(sock)):
            return None
        state = structs.Connection.from_buffer_copy(storage or bytes(structs.Connection()))
        return False, Marking(state.marking), state

    def _open(self) -> Iterator[TcpSocket]:
        transits = {}
        for _, value in self._maps["transits"].items():
            transit = structs.Transit.from_buffer_copy(value)
            if transit.has_sent:
                transits[_ends(transit.connection.tuple)] = None if transit.closing else value
        found = sockets.open_sockets(self._namespace, self._maps["connections"])
        yield from nat.unknown_as(transits, found, self._namespace) if transits else found
        yield from (TcpSocket(ends, "transit", 0, 0, one) for ends, one in transits.items() if one)

    def _flow(self, found: TcpSocket) -> Flow:
        state = _stored(found)
        reason, marking = self._reason(found, state), self._marking(found, state)
        if state is None:
            state = structs.Connection()
            state.path.end.row = _first_row(found.ends, self._bank.start) if self._bank else 0
        elif self._bank and state.path.cookie != self._bank.cookie:  # as at its next packet
            state.path.end.row = self._bank.inherit[state.path.end.row % MAX_ROWS]
        local, local_port, remote, remote_port = found.ends
        ends = ip_address(local), local_port, ip_address(remote), remote_port
        detour = None if reason or marking is not Marking.ROW else self._detour(found.ends, state)
        return Flow(*ends, found.state, reason, marking, state, detour)

    def _detour(self, ends: Ends, state: structs.Connection) -> int | None:
        peer = self._findings.get(str(ip_address(ends.remote))) if self._findings else None
        if not (self._bank and peer) or peer.finding == state.path.overruled:
            return None
        rows = health.detours(self._bank, peer.avoided, state.path.end.row)
        return None if rows == (state.path.end.row,) else rows[_pick_hash(ends) % len(rows)]

    def _reason(self, found: TcpSocket, state: structs.Connection | None) -> Reason | None:
        if self._bank is None:
            return Reason.NO_TABLE
        if reason := self._scope_reason(found, self._bank):
            return reason
        if self._settings.impaired:
            return Reason.IMPAIRED
        if found.state != "transit" and self._leaves_elsewhere(found.ends.local, found.ends.remote):
            return Reason.ELSEWHERE
        if self._bank.flow_labels and len(found.ends.remote) == 4:
            return Reason.IPV4
        marking = self._marking(found, state)
        if marking is Marking.APPLICATION:
            return Reason.OWN_DSCP
        if marking in (Marking.PIN, Marking.SPRAY):
            return Reason.STEERED
        return None if self._has_other_rows else Reason.NO_ROW

    def _scope_reason(self, found: TcpSocket, bank: structs.Bank) -> Reason | None:
        settings, (local, local_port, remote, remote_port) = self._settings, found.ends
        if local == remote:
            return Reason.LOCAL
        if not self._has_route(bank.number, remote):
            return Reason.OUTSIDE_FABRIC
        if not any(settings.ports[one // 8] >> one % 8 & 1 for one in (local_port, remote_port)):
            return Reason.PORT
        if settings.some_prefixes and not self._has_route(structs.SCOPE, remote):
            return Reason.PREFIX
        if found.cgroup_id and self._cgroups is not None and found.cgroup_id not in self._cgroups:
            return Reason.CGROUP
        return None

    def _marking(self, found: TcpSocket, state: structs.Connection | None) -> Marking:
        settings = self._settings
        writable = settings.selector_dscp | settings.overridden_dscp & ~settings.reserved_dscp | 1
        if self._bank and not self._bank.flow_labels and not writable >> found.dscp & 1:
            return Marking.APPLICATION
        return Marking(state.marking) if state else Marking.ROW

    @cached_property
    def _findings(self) -> dict[str, health.Peer]:
        return health.findings(self._maps) if self._bank and self._bank.path_health else {}

    @cached_property
    def _has_other_rows(self) -> bool:
        return bool(self._bank and any(self._bank.successors))

    @cached_property
    def _cgroups(self) -> set[int] | None:
        """The ids of those in scope; None for all. The root is the one without a type."""
        top = Path(os.fsdecode(self._settings.cgroup))
        if (top / "cgroup.procs").exists() and not (top / "cgroup.type").exists():
            return None
        ids = set()
        for cgroup in bpf.cgroup.below(top):
            with suppress(FileNotFoundError):
                ids.add(cgroup.stat().st_ino)
        return ids

    def _look_up_interface(self, local: bytes, remote: bytes) -> bool:
        """As by a management network. The daemon watches the way from the host's own addresses."""
        if not self._bank or local in (bytes(self._bank.ipv4), bytes(self._bank.ipv6)):
            return False
        ports = {port.ifindex for port in self._bank.ports if port.ifindex}
        with netns.entered(self._namespace), closing(Netlink(News(0))) as kernel:
            route = kernel.route_to(ip_address(remote), ip_address(local))
            if not route or not ports.isdisjoint(route.hops):
                return False
            return kernel.stacked_on(ports).isdisjoint(route.hops)

    def _look_up_route(self, bank: int, address: bytes) -> bool:
        key = structs.Prefix(32 + 128, bank, len(address) == 16, tuple(address))
        return self._maps["routes"].lookup(bytes(key)) is not None


def _stored(found: TcpSocket) -> structs.Connection | None:
    return structs.Connection.from_buffer_copy(found.storage) if found.storage else None


def _ends(ends: structs.Tuple) -> Ends:
    size = 16 if ends.ipv6 else 4
    local, remote = bytes(ends.local)[:size], bytes(ends.remote)[:size]
    return Ends(local, ends.local_port, remote, ends.remote_port)


def _first_row(ends: Ends, start: int) -> int:
    """As `first_row` of table.h."""
    rows = health.rows_of(start) or (0,)
    return rows[(_pick_hash(ends) >> 16) % len(rows)]


def _pick_hash(ends: Ends) -> int:
    value = 0
    for address, state in (ends.local, ends.local_port), (ends.remote, ends.remote_port):
        for at in range(0, 16, 4):
            state = (state ^ int.from_bytes(address[at : at + 4], "little")) * 0x9E3779B1 & _WORD
            state ^= state >> 15
        value = (value + state) & _WORD
    value = (value ^ value >> 16) * 0x85EBCA6B & _WORD
    value = (value ^ value >> 13) * 0xC2B2AE35 & _WORD
    return value ^ value >> 16
