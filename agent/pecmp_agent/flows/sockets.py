"""The kernel's TCP sockets, as `ss` reads them, each with its state from a BPF map."""

import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from pecmp_runtime import bpf, netns
from pecmp_runtime.netlink import Channel, attribute, attributes

STATES = {
    **{1: "established", 2: "syn-sent", 4: "fin-wait-1", 5: "fin-wait-2"},
    **{8: "close-wait", 9: "last-ack", 11: "closing"},
}

_NETLINK_SOCK_DIAG, _BY_FAMILY = 4, 20
_REQUEST = struct.Struct("=BBBxI")  # family, protocol, extensions, states
_ENDS = struct.Struct("!HH16s16s")
_REPLY = struct.Struct("!BBBxHH16s16s32x")  # family, state, timer, the ends
_OWNER = struct.Struct("=64xI")
_TOS, _TCLASS, _STORAGES, _CGROUP_ID = 5, 6, 20, 21
_WANT_STORAGES, _MAP_FD, _STORAGE, _VALUE, _NESTED = 2, 1, 1, 3, 0x8000
_EXTENSIONS = 1 << _TOS - 1 | 1 << _TCLASS - 1
_TIME_WAIT_TIMER = 3
_ALL_STATES = range(14)
_MAPPED = bytes(10) + b"\xff\xff"
_SO_PEERNAME, _SO_COOKIE, _SO_BINDTOIFINDEX = 28, 57, 62


class Ends(NamedTuple):
    local: bytes  # of 4 or 16
    local_port: int
    remote: bytes
    remote_port: int


class TcpSocket(NamedTuple):
    ends: Ends
    state: str
    dscp: int
    cgroup_id: int
    storage: bytes | None


def open_sockets(namespace: str | None, storage: bpf.Map) -> Iterator[TcpSocket]:
    return filter(None, map(_decode, _dump(namespace, storage, socket.IPPROTO_TCP, STATES)))


def storages(namespace: str | None, storage: bpf.Map) -> Iterator[bytes]:
    """The map's values for the TCP sockets that have an address. Linux shows none for UDP."""
    messages = _dump(namespace, storage, socket.IPPROTO_TCP, _ALL_STATES)
    return filter(None, (_storage(attributes(one[_REPLY.size :], _STORAGES)) for one in messages))


def udp_users(namespace: str | None, storage: bpf.Map) -> set[int]:
    messages = _dump(namespace, storage, socket.IPPROTO_UDP, _ALL_STATES)
    return {_OWNER.unpack_from(message)[0] for message in messages}


def describe(namespace: str | None, sock: socket.socket) -> TcpSocket | None:
    """Without its storage. None unless it is an open connection of that namespace."""
    try:
        (local, local_port, *_), (remote, remote_port, *_) = sock.getsockname(), _peer(sock)
        addresses = (socket.inet_pton(sock.family, one) for one in (local, remote))
        request = _header(sock.family, socket.IPPROTO_TCP, STATES)
        request += _ENDS.pack(local_port, remote_port, *addresses)
        request += sock.getsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, 4)
        request += sock.getsockopt(socket.SOL_SOCKET, _SO_COOKIE, 8)
        with closing(_channel(namespace)) as channel:
            return _decode(channel.ask(_BY_FAMILY, request)[0])
    except OSError:
        return None


def has_had_peer(sock: socket.socket) -> bool:
    try:
        return bool(_peer(sock))
    except OSError:
        return False


def _peer(sock: socket.socket) -> tuple[str, int]:
    """Unlike getpeername, this answers during the handshake and after the close."""
    ipv6 = sock.family == socket.AF_INET6
    raw = sock.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, 28 if ipv6 else 16)
    return socket.inet_ntop(sock.family, raw[8:24] if ipv6 else raw[4:8]), int.from_bytes(raw[2:4])


def _channel(namespace: str | None) -> Channel:
    with netns.entered(namespace):
        return Channel(_NETLINK_SOCK_DIAG)


def _dump(
    namespace: str | None, storage: bpf.Map, protocol: int, states: Iterable[int]
) -> Iterator[bytes]:
    wanted = attribute(_WANT_STORAGES | _NESTED, attribute(_MAP_FD, struct.pack("=I", storage.fd)))
    with closing(_channel(namespace)) as channel:
        for family in socket.AF_INET, socket.AF_INET6:
            request = _header(family, protocol, states) + bytes(_ENDS.size + 12) + wanted
            yield from channel.dump(_BY_FAMILY, request)


def _header(family: int, protocol: int, states: Iterable[int]) -> bytes:
    return _REQUEST.pack(family, protocol, _EXTENSIONS, sum(1 << one for one in states))


def _storage(fields: dict[int, bytes]) -> bytes | None:
    storage = attributes(fields.get(_STORAGES, b""), _STORAGE).get(_STORAGE)
    return storage and attributes(storage, _VALUE).get(_VALUE)


def _decode(message: bytes) -> TcpSocket | None:
    family, state, timer, local_port, remote_port, local, remote = _REPLY.unpack_from(message)
    if timer == _TIME_WAIT_TIMER or state not in STATES:
        return None
    if family == socket.AF_INET:
        local, remote = local[:4], remote[:4]
    elif remote.startswith(_MAPPED):
        local, remote = local[12:], remote[12:]
    fields = attributes(message[_REPLY.size :], _TOS, _TCLASS, _STORAGES, _CGROUP_ID)
    return TcpSocket(
        Ends(local, local_port, remote, remote_port),
        STATES[state],
        fields.get(_TOS if len(remote) == 4 else _TCLASS, b"\0")[0] >> 2,
        int.from_bytes(fields.get(_CGROUP_ID, b""), "little"),
        _storage(fields),
    )
