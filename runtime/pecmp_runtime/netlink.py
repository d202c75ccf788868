"""Watching a namespace's links, neighbours and shapers over rtnetlink.

A daemon watches hundreds of namespaces and needs a dozen fields. It reads them itself, since
pyroute2 would be most of its start-up time and of its reaction to a lost carrier.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from pecmp.packet import Address

_HEADER = struct.Struct("=IHH8x")  # length, type, flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_IFINFOMSG = struct.Struct("=4xiI4x")  # index, flags
_NDMSG = struct.Struct("=B3xiHBx")  # family, index, state, flags
_TCMSG = struct.Struct("=4xi4xI4x")  # index, parent
_TBF_QOPT = struct.Struct("=8xI12xII4x")  # bytes a second, limit in bytes, burst in ticks

_ERROR, _DONE, _GETLINK, _NEWNEIGH, _GETNEIGH, _GETQDISC = 2, 3, 18, 28, 30, 38
_REQUEST, _ACK, _INTERRUPTED, _DUMP, _CREATE = 0x1, 0x4, 0x10, 0x300, 0x400
_GROUPS = 0x1 | 0x4 | 0x8  # links, neighbours, traffic control
_IFLA_IFNAME, _IFLA_MTU, _NDA_DST, _NDA_LLADDR = 3, 4, 1, 2
_TCA_KIND, _TCA_OPTIONS, _TCA_TBF_PARMS, _TCA_TBF_RATE64 = 1, 2, 1, 4
_IFF_LOWER_UP, _NUD_INCOMPLETE, _NTF_USE, _TC_H_ROOT = 0x10000, 0x1, 0x1, 0xFFFFFFFF
_TICK_NS = 64
_BUFFER = 32768  # the most that the kernel puts in one datagram of a dump


@dataclass(frozen=True, slots=True)
class Interface:
    index: int
    carrier: bool
    mtu: int


@dataclass(frozen=True, slots=True)
class Neighbour:
    mac: bytes | None
    resolving: bool


@dataclass(frozen=True, slots=True)
class TokenBucket:
    rate: int  # bit/s
    burst_ns: int
    limit: int  # bytes that may wait


class Netlink:
    """Belongs to the namespace in which it is made. Readable when something there has changed."""

    def __init__(self) -> None:
        self._requests = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._events.bind((0, _GROUPS))
        self._events.setblocking(False)

    def fileno(self) -> int:
        return self._events.fileno()

    def close(self) -> None:
        self._requests.close()
        self._events.close()

    def discard_events(self) -> None:
        """Call this and then read the state anew; that way lost events do no harm."""
        while True:
            try:
                self._events.recv(1)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise

    def interfaces(self) -> dict[str, Interface]:
        found = {}
        for message in self._dump(_GETLINK, _IFINFOMSG):
            index, flags = _IFINFOMSG.unpack_from(message)
            fields = _attributes(message[_IFINFOMSG.size :], _IFLA_IFNAME, _IFLA_MTU)
            (mtu,) = struct.unpack("=I", fields[_IFLA_MTU])
            name = os.fsdecode(fields[_IFLA_IFNAME].rstrip(b"\0"))
            found[name] = Interface(index, bool(flags & _IFF_LOWER_UP), mtu)
        return found

    def neighbours(self) -> dict[tuple[int, Address], Neighbour]:
        """By interface index and address."""
        found = {}
        for message in self._dump(_GETNEIGH, _NDMSG):
            _, index, state, _ = _NDMSG.unpack_from(message)
            fields = _attributes(message[_NDMSG.size :], _NDA_DST, _NDA_LLADDR)
            neighbour = Neighbour(fields.get(_NDA_LLADDR), bool(state & _NUD_INCOMPLETE))
            found[index, ip_address(fields[_NDA_DST])] = neighbour
        return found

    def token_buckets(self) -> dict[int, TokenBucket]:
        """Root TBF qdiscs, by interface index."""
        found = {}
        for message in self._dump(_GETQDISC, _TCMSG):
            index, parent = _TCMSG.unpack_from(message)
            fields = _attributes(message[_TCMSG.size :], _TCA_KIND, _TCA_OPTIONS)
            if parent == _TC_H_ROOT and fields[_TCA_KIND] == b"tbf\0":
                options = _attributes(fields[_TCA_OPTIONS], _TCA_TBF_PARMS, _TCA_TBF_RATE64)
                rate, limit, ticks = _TBF_QOPT.unpack_from(options[_TCA_TBF_PARMS])
                if _TCA_TBF_RATE64 in options:
                    (rate,) = struct.unpack("=Q", options[_TCA_TBF_RATE64])
                found[index] = TokenBucket(8 * rate, ticks * _TICK_NS, limit)
        return found

    def solicit(self, index: int, address: Address) -> None:
        """Has the kernel resolve a neighbour by ARP or ND, as if it had a packet for it."""
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        target = _ATTRIBUTE.pack(_ATTRIBUTE.size + len(address.packed), _NDA_DST) + address.packed
        request = _NDMSG.pack(family, index, 0, _NTF_USE) + target
        list(self._ask(_NEWNEIGH, _ACK | _CREATE, request))

    def _dump(self, kind: int, request: struct.Struct) -> list[bytes]:
        while True:
            replies = list(self._ask(kind, _DUMP, bytes(request.size)))
            if not any(flags & _INTERRUPTED for flags, _ in replies):
                return [message for _, message in replies]

    def _ask(self, kind: int, flags: int, body: bytes) -> Iterator[tuple[int, bytes]]:
        self._requests.send(_HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags) + body)
        while True:
            datagram, at = self._requests.recv(_BUFFER), 0
            while at < len(datagram):
                length, kind, flags = _HEADER.unpack_from(datagram, at)
                message = datagram[at + _HEADER.size : at + length]
                if kind in (_ERROR, _DONE):
                    if code := -struct.unpack_from("=i", message)[0]:
                        raise OSError(code, os.strerror(code))
                    return
                yield flags, message
                at += _aligned(length)


def _attributes(data: bytes, *wanted: int) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    at = 0
    while at < len(data) and len(found) < len(wanted):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        if kind in wanted:
            found[kind] = data[at + _ATTRIBUTE.size : at + length]
        at += _aligned(length)
    return found


def _aligned(length: int) -> int:
    return (length + 3) & ~3
