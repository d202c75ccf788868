"""Watching a namespace's links, neighbours, routes and traffic control over rtnetlink.

A daemon watches hundreds of namespaces and needs a dozen fields. It reads them itself, since
pyroute2 would be most of its start-up time and of its reaction to a lost carrier.
"""

import errno
import os
import socket
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import IntFlag
from ipaddress import ip_address, ip_network

from pecmp.packet import Address, Prefix

_HEADER = struct.Struct("=IHH8x")  # length, type, flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_IFINFOMSG = struct.Struct("=2xHiI4x")  # type, index, flags
_NDMSG = struct.Struct("=B3xiHBx")  # family, index, state, flags
_TCMSG = struct.Struct("=4xiIII")  # index, handle, parent, a filter's priority and protocol
_RTMSG = struct.Struct("=BB2xB2xBI")  # family, prefix length, table, type, flags
_RULE_HEADER = struct.Struct("=BBBB3xBI")  # family, prefix lengths, tos, action, flags
_RTNEXTHOP = struct.Struct("=HBxi")  # length, flags, index
_TBF_QOPT = struct.Struct("=8xI12xII4x")  # bytes a second, limit in bytes, burst in ticks

_ERROR, _DONE, _GETLINK, _NEWNEIGH, _GETNEIGH, _GETQDISC = 2, 3, 18, 28, 30, 38
_GETROUTE, _GETRULE, _GETFILTER = 26, 34, 46
_REQUEST, _ACK, _INTERRUPTED, _DUMP, _CREATE = 0x1, 0x4, 0x10, 0x300, 0x400
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_MULTIPATH = 1, 4, 5, 6, 9
_RTA_SRC, _RTA_TABLE, _RTA_VIA = 2, 15, 18
_FRA_DST, _FRA_SRC, _FRA_IIFNAME, _FRA_GOTO, _FRA_PRIORITY, _FRA_FWMARK = 1, 2, 3, 4, 6, 10
_FRA_SUPPRESS_PREFIXLEN, _FRA_TABLE, _FRA_FWMASK, _FRA_OIFNAME, _FRA_L3MDEV = 14, 15, 16, 17, 19
_FRA_NO_TEST = {11, 21}  # realms, and the protocol that made the rule
_FR_ACT_TO_TBL, _FR_ACT_GOTO, _FIB_RULE_INVERT = 1, 2, 0x2
_RTN_UNICAST, _RTNH_F_DEAD, _RTM_F_CLONED, _RTM_F_FIB_MATCH = 1, 0x1, 0x200, 0x2000
_TCA_CHAIN, _TCA_BPF_ID, _TC_H_INGRESS, _ETH_P_ALL, _ARPHRD_ETHER = 11, 11, 0xFFFFFFF1, 3, 1
_TYPE_BITS = 0x3FFF  # of an attribute; the rest are flags
_IFLA_IFNAME, _IFLA_MTU, _NDA_DST, _NDA_LLADDR = 3, 4, 1, 2
_IFLA_LINK, _IFLA_MASTER, _IFLA_LINK_NETNSID = 5, 10, 37
_TCA_KIND, _TCA_OPTIONS, _TCA_TBF_PARMS, _TCA_TBF_RATE64 = 1, 2, 1, 4
_IFF_LOWER_UP, _NUD_INCOMPLETE, _NTF_USE, _TC_H_ROOT = 0x10000, 0x1, 0x1, 0xFFFFFFFF
_TICK_NS = 64
_BUFFER = 32768  # the most that the kernel puts in one datagram of a dump

MAIN_TABLE, LOCAL_TABLE = 254, 255
IN_BAND_METRIC = 7460  # marks the kernel routes by which an emulated switch reaches the others


class News(IntFlag):
    """What to be told of."""

    LINKS = 0x1
    NEIGHBOURS = 0x4
    TRAFFIC_CONTROL = 0x8
    ROUTES = 0x550 | 1 << 31  # with addresses and next hops, which take routes along unannounced
    RULES = 0x80 | 1 << 18


@dataclass(frozen=True, slots=True)
class Interface:
    index: int
    carrier: bool
    mtu: int
    ethernet: bool = True


@dataclass(frozen=True, slots=True)
class Neighbour:
    mac: bytes | None
    resolving: bool


@dataclass(frozen=True, slots=True)
class TokenBucket:
    rate: int  # bit/s
    burst_ns: int
    limit: int  # bytes that may wait


@dataclass(frozen=True, slots=True)
class Filter:
    kind: str
    priority: int
    handle: int
    takes_all_protocols: bool
    program_id: int  # 0 unless it is an eBPF filter


@dataclass(frozen=True, slots=True)
class KernelRoute:
    prefix: Prefix
    table: int
    metric: int
    hops: dict[int, Address | None]  # gateways by interface index; none unless it is unicast


@dataclass(frozen=True, slots=True)
class KernelRule:
    """One that looks a table up, or jumps."""

    version: int  # of IP
    priority: int
    table: int | None  # None for a VRF's, whichever that is
    source: Prefix | None = None
    destination: Prefix | None = None
    needs_mark: bool = False
    needs_device: bool = False  # oif
    forwarded: bool | None = None  # False for `iif lo`, True for another interface
    asks_more: bool = False  # such as a user or a port
    inverted: bool = False
    suppressed_length: int = -1  # routes up to this length do not count
    goto: int = 0


class Channel:
    """Requests and their replies, in the namespace in which it is made."""

    def __init__(self, protocol: int) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)

    def close(self) -> None:
        self._socket.close()

    def dump(self, kind: int, request: bytes) -> list[bytes]:
        while True:
            replies = list(self._exchange(kind, _DUMP, request))
            if not any(flags & _INTERRUPTED for flags, _ in replies):
                return [message for _, message in replies]

    def ask(self, kind: int, request: bytes, flags: int = 0) -> list[bytes]:
        return [message for _, message in self._exchange(kind, _ACK | flags, request)]

    def _exchange(self, kind: int, flags: int, body: bytes) -> Iterator[tuple[int, bytes]]:
        self._socket.send(_HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags) + body)
        while True:
            datagram, at = self._socket.recv(_BUFFER), 0
            while at < len(datagram):
                length, kind, flags = _HEADER.unpack_from(datagram, at)
                message = datagram[at + _HEADER.size : at + length]
                if kind in (_ERROR, _DONE):
                    if code := -struct.unpack_from("=i", message)[0]:
                        raise OSError(code, os.strerror(code))
                    return
                yield flags, message
                at += _aligned(length)


class Netlink:
    """Belongs to the namespace in which it is made. Readable when something there has changed."""

    def __init__(self, news: News = News.LINKS | News.NEIGHBOURS | News.TRAFFIC_CONTROL) -> None:
        self._requests = Channel(socket.NETLINK_ROUTE)
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._events.bind((0, news))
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
            kind, index, flags = _IFINFOMSG.unpack_from(message)
            fields = attributes(message[_IFINFOMSG.size :], _IFLA_IFNAME, _IFLA_MTU)
            (mtu,) = struct.unpack("=I", fields[_IFLA_MTU])
            name = os.fsdecode(fields[_IFLA_IFNAME].rstrip(b"\0"))
            found[name] = Interface(index, bool(flags & _IFF_LOWER_UP), mtu, kind == _ARPHRD_ETHER)
        return found

    def stacked_on(self, indexes: Collection[int]) -> set[int]:
        """These interfaces, and the bonds, bridges and VLANs above them."""
        stacking = []  # the lower interface, then the upper
        for message in self._dump(_GETLINK, _IFINFOMSG):
            _, index, _ = _IFINFOMSG.unpack_from(message)
            body = message[_IFINFOMSG.size :]
            fields = attributes(body, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINK_NETNSID)
            if _IFLA_MASTER in fields:
                stacking.append((index, _number(fields[_IFLA_MASTER])))
            if _IFLA_LINK in fields and _IFLA_LINK_NETNSID not in fields:
                stacking.append((_number(fields[_IFLA_LINK]), index))
        found = set(indexes)
        while more := {upper for lower, upper in stacking if lower in found} - found:
            found |= more
        return found

    def neighbours(self) -> dict[tuple[int, Address], Neighbour]:
        """By interface index and address."""
        found = {}
        for message in self._dump(_GETNEIGH, _NDMSG):
            _, index, state, _ = _NDMSG.unpack_from(message)
            fields = attributes(message[_NDMSG.size :], _NDA_DST, _NDA_LLADDR)
            neighbour = Neighbour(fields.get(_NDA_LLADDR), bool(state & _NUD_INCOMPLETE))
            found[index, ip_address(fields[_NDA_DST])] = neighbour
        return found

    def token_buckets(self) -> dict[int, TokenBucket]:
        """TBF qdiscs at the root or under a root netem, by interface index."""
        found, netems = {}, set()
        for message in self._dump(_GETQDISC, _TCMSG):
            index, _, parent, _ = _TCMSG.unpack_from(message)
            fields = attributes(message[_TCMSG.size :], _TCA_KIND, _TCA_OPTIONS)
            if parent == _TC_H_ROOT and fields[_TCA_KIND] == b"netem\0":
                netems.add(index)  # a root comes before its children
            elif fields[_TCA_KIND] == b"tbf\0" and (parent == _TC_H_ROOT or index in netems):
                options = attributes(fields[_TCA_OPTIONS], _TCA_TBF_PARMS, _TCA_TBF_RATE64)
                rate, limit, ticks = _TBF_QOPT.unpack_from(options[_TCA_TBF_PARMS])
                if _TCA_TBF_RATE64 in options:
                    (rate,) = struct.unpack("=Q", options[_TCA_TBF_RATE64])
                found[index] = TokenBucket(8 * rate, ticks * _TICK_NS, limit)
        return found

    def has_ingress_qdisc(self, index: int) -> bool:
        """A plain one, and not `clsact`."""
        for message in self._dump(_GETQDISC, _TCMSG):
            if _TCMSG.unpack_from(message)[::2] == (index, _TC_H_INGRESS):
                return attributes(message[_TCMSG.size :], _TCA_KIND)[_TCA_KIND] == b"ingress\0"
        return False

    def filters(self, index: int, parent: int = 0) -> list[Filter]:
        """In the order in which they run. By default, those of the root qdisc."""
        found = []
        for message in self._requests.dump(_GETFILTER, _TCMSG.pack(index, 0, parent, 0)):
            _, handle, _, info = _TCMSG.unpack_from(message)
            fields = attributes(message[_TCMSG.size :], _TCA_KIND, _TCA_OPTIONS, _TCA_CHAIN)
            if handle and not _number(fields.get(_TCA_CHAIN)):  # without a handle it is a heading
                kind = fields[_TCA_KIND].rstrip(b"\0").decode()
                options = fields.get(_TCA_OPTIONS, b"") if kind == "bpf" else b""
                program_id = _number(attributes(options, _TCA_BPF_ID).get(_TCA_BPF_ID))
                takes_all = socket.ntohs(info & 0xFFFF) == _ETH_P_ALL
                found.append(Filter(kind, info >> 16, handle, takes_all, program_id))
        return found

    def routes(self) -> list[KernelRoute]:
        """Of all tables."""
        return [route for route in map(_route, self._dump(_GETROUTE, _RTMSG)) if route]

    def rules(self) -> list[KernelRule]:
        """Each family's in the order in which they run."""
        return [rule for rule in map(_rule, self._dump(_GETRULE, _RULE_HEADER)) if rule]

    def route_to(self, address: Address, source: Address | None = None) -> KernelRoute | None:
        """The one that the kernel would use, with all its next hops."""
        request = _RTMSG.pack(_family(address), address.max_prefixlen, 0, 0, _RTM_F_FIB_MATCH)
        request += attribute(_RTA_DST, address.packed)
        if source:
            request += attribute(_RTA_SRC, source.packed)
        try:
            replies = self._requests.ask(_GETROUTE, request)
        except OSError:  # it is unreachable, prohibited or a black hole
            return None
        return _route(replies[0])

    def solicit(self, index: int, address: Address) -> None:
        """Has the kernel resolve a neighbour by ARP or ND, as if it had a packet for it."""
        header = _NDMSG.pack(_family(address), index, 0, _NTF_USE)
        self._requests.ask(_NEWNEIGH, header + attribute(_NDA_DST, address.packed), _CREATE)

    def _dump(self, kind: int, request: struct.Struct) -> list[bytes]:
        return self._requests.dump(kind, bytes(request.size))


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes, *wanted: int) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    at = 0
    while at < len(data) and len(found) < len(wanted):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        if kind & _TYPE_BITS in wanted:
            found[kind & _TYPE_BITS] = data[at + _ATTRIBUTE.size : at + length]
        at += _aligned(length)
    return found


def _route(message: bytes) -> KernelRoute | None:
    family, length, table, kind, flags = _RTMSG.unpack_from(message)
    if family not in (socket.AF_INET, socket.AF_INET6) or flags & _RTM_F_CLONED:
        return None
    body = message[_RTMSG.size :]
    fields = attributes(body, _RTA_DST, _RTA_OIF, _RTA_PRIORITY, _RTA_MULTIPATH, _RTA_TABLE)
    hops = [(flags, _number(fields[_RTA_OIF]), body)] if _RTA_OIF in fields else []
    several = fields.get(_RTA_MULTIPATH, b"")
    while several:
        size, hop_flags, index = _RTNEXTHOP.unpack_from(several)
        hops.append((hop_flags, index, several[_RTNEXTHOP.size : size]))
        several = several[_aligned(size) :]
    start = fields.get(_RTA_DST) or bytes(4 if family == socket.AF_INET else 16)
    return KernelRoute(
        ip_network((start, length), strict=False),
        _number(fields.get(_RTA_TABLE)) or table,
        _number(fields.get(_RTA_PRIORITY)),
        {i: _gateway(hop) for f, i, hop in hops if kind == _RTN_UNICAST and not f & _RTNH_F_DEAD},
    )


def _rule(message: bytes) -> KernelRule | None:
    family, to_length, from_length, tos, action, flags = _RULE_HEADER.unpack_from(message)
    version = {socket.AF_INET: 4, socket.AF_INET6: 6}.get(family)
    if not version or action not in (_FR_ACT_TO_TBL, _FR_ACT_GOTO):
        return None
    fields = attributes(message[_RULE_HEADER.size :], *range(64))
    take = fields.pop
    source, destination = take(_FRA_SRC, None), take(_FRA_DST, None)
    arrival, suppressed = take(_FRA_IIFNAME, None), take(_FRA_SUPPRESS_PREFIXLEN, b"\xff")
    table, mark, mask = (_number(take(one, None)) for one in (_FRA_TABLE, _FRA_FWMARK, _FRA_FWMASK))
    is_vrf = _FRA_L3MDEV in fields  # which is for bound sockets, and for forwarding
    return KernelRule(
        version,
        _number(take(_FRA_PRIORITY, None)),
        None if is_vrf else table,
        ip_network((source, from_length), strict=False) if source else None,
        ip_network((destination, to_length), strict=False) if destination else None,
        needs_mark=bool(mark & mask),
        needs_device=bool(take(_FRA_OIFNAME, None)),
        forwarded=arrival != b"lo\0" if arrival else is_vrf or None,
        inverted=bool(flags & _FIB_RULE_INVERT),
        suppressed_length=int.from_bytes(suppressed, "little", signed=True),
        goto=_number(take(_FRA_GOTO, None)),
        # `fields` now has only what is not named above, perhaps of a later kernel.
        asks_more=bool(tos or (mask and not mark & mask) or fields.keys() - _FRA_NO_TEST),
    )


def _gateway(hop: bytes) -> Address | None:
    fields = attributes(hop, _RTA_GATEWAY, _RTA_VIA)
    packed = fields.get(_RTA_GATEWAY) or fields.get(_RTA_VIA, b"")[2:]  # after its family
    return ip_address(packed) if packed else None


def _family(address: Address) -> int:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def _number(field: bytes | None) -> int:
    return int.from_bytes(field or b"", "little")


def _aligned(length: int) -> int:
    return (length + 3) & ~3
