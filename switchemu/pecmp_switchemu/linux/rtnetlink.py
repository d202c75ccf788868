"""Reads, writes and watches a namespace's routes and rules.

pyroute2 encodes each distinct set of next hops once, and every rule. Routes are decoded here,
since it would take seconds over the notifications of one lost BGP session.
"""

import ctypes
import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_NOP, FR_ACT_TO_TBL, fibmsg
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_IP6, RTNH_F_ONLINK, rtmsg

from pecmp.fib import PROTOCOL, RULE_PRIORITY
from pecmp_runtime.netlink import MAIN_TABLE, attribute, attributes
from pecmp_switchemu.linux.batches import (
    CREATE,
    HEADER,
    REPLACE,
    BatchChannel,
    Request,
    enlarge,
    records,
    waiting,
)
from pecmp_switchemu.linux.routes import (
    OPAQUE,
    Change,
    Hop,
    Key,
    MainTable,
    Route,
    Target,
    prefix_of,
)
from pecmp_switchemu.linux.rules import FOREIGN, Rule

_FAMILIES = {32: socket.AF_INET, 128: socket.AF_INET6}
_BITS: dict[int, int] = {family: bits for bits, family in _FAMILIES.items()}
_RTMSG = struct.Struct("=8BI")  # family, lengths, TOS, table, protocol, scope, type, flags
_RTNEXTHOP = struct.Struct("=2xBBi")  # flags, weight less one, ifindex
_NHMSG = struct.Struct("=4xI")  # flags
_GROUP_MEMBER = struct.Struct("=IH2x")  # id, weight less one
_NEWNEXTHOP, _DELNEXTHOP, _GETNEXTHOP = 104, 105, 106
_DST, _OIF, _GATEWAY, _METRIC, _MULTIPATH, _TABLE, _VIA = 1, 4, 5, 6, 9, 15, 18
_ENCAP_TYPE, _ENCAP, _NEXTHOP_ID, _TUNNEL_ID = 21, 22, 30, 1
_HOP_FIELDS = _GATEWAY, _VIA, _ENCAP_TYPE, _ENCAP
_NHA_ID, _NHA_GROUP, _NHA_OIF, _NHA_GATEWAY, _NHA_ENCAP = 1, 2, 5, 6, 8
_UNICAST, _CLONED, _ANY_SCOPE = 1, 0x200, 255
# Links, IPv4 addresses and nexthop objects take routes along unannounced. Then routes and rules.
_NEWS = 0x1 | 0x10 | 1 << 31 | 0x40 | 0x400 | 0x80 | 1 << 18
# Those of a `Rule`, each with what its absence means.
_RULE_FIELDS = {
    "FRA_PRIORITY": 0,
    "FRA_TABLE": 0,
    "FRA_DSCP": 0,
    "FRA_FWMARK": 0,
    "FRA_IIFNAME": "",
}
_SO_ATTACH_FILTER = 26
_BATCH = 64


class _RuleMessage(fibmsg):  # type: ignore[misc]
    nla_map = (*fibmsg.nla_map, (25, "FRA_DSCP", "uint8"))


@dataclass
class News:
    changed: set[Key] = field(default_factory=set)  # in the main table
    unsure: bool = False  # everything has to be read anew


class Rtnetlink:
    """Belongs to the namespace in which it is made. Readable when others have changed something."""

    def __init__(self) -> None:
        self._channel = BatchChannel(socket.NETLINK_ROUTE)
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        enlarge(self._events)
        _ignore_sender(self._events, self._channel.port)
        self._events.bind((0, _NEWS))
        self._nexthops: dict[int, bytes] = {}

    def fileno(self) -> int:
        return self._events.fileno()

    def close(self) -> None:
        self._channel.close()
        self._events.close()

    def read_routes(self) -> tuple[MainTable, dict[tuple[int, Key], Target]]:
        """The main table, and our own routes by table and prefix."""
        messages = self._channel.dump(_GETNEXTHOP, bytes(_NHMSG.size))
        self._nexthops = {_nexthop_id(message): message for message in messages}
        messages = self._channel.dump(rtnl.RTM_GETROUTE, bytes(_RTMSG.size))
        routes = [route for route in map(self._route, messages) if route]
        main = MainTable(route for route in routes if route.table == MAIN_TABLE)
        return main, {(r.table, r.key): r.target for r in routes if r.table != MAIN_TABLE}

    def read_rules(self) -> list[Rule]:
        """In the kernel's order."""
        messages = self._channel.dump(rtnl.RTM_GETRULE, bytes(_RTMSG.size))
        return list(filter(None, map(_decode_rule, messages)))

    def read_news(self, main: MainTable) -> News:
        """Brings `main` up to date, as far as the notifications allow."""
        news = News()
        try:
            for datagram in waiting(self._events):
                length, kind, flags, _, _ = HEADER.unpack_from(datagram)
                if not news.unsure:
                    message = datagram[HEADER.size : length]
                    news.unsure = not self._understand(kind, flags, message, main, news)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self.read_news(MainTable())  # what is left is older than what was lost
            news.unsure = True
        return news

    def change_routes(self, changes: Sequence[Change]) -> list[str]:
        """What the kernel refused, and why."""
        refused = []
        for start in range(0, len(changes), _BATCH):
            batch = changes[start : start + _BATCH]
            for position, error in self._channel.send([*map(_route_request, batch)]).items():
                if batch[position].target is not None or error.errno != errno.ESRCH:
                    refused.append(f"a route to {prefix_of(batch[position].key)}: {error.strerror}")
        return refused

    def change_rules(self, rules: Sequence[Rule], *, add: bool) -> list[str]:
        kind, flags = (rtnl.RTM_NEWRULE, CREATE) if add else (rtnl.RTM_DELRULE, 0)
        requests = [Request(kind, flags, _encode_rule(rule)) for rule in rules]
        errors = self._channel.send(requests).values() if requests else ()
        return [
            f"a rule: {error.strerror}" for error in errors if add or error.errno != errno.ENOENT
        ]

    def has_dscp_rules(self) -> bool:
        """A kernel before 6.12 takes such a rule too, and makes it match every packet."""
        idle = Rule(32, RULE_PRIORITY - 1, 0, dscp=63)
        self._channel.ask(rtnl.RTM_NEWRULE, _encode_rule(idle), CREATE)
        works = idle in self.read_rules()
        self.change_rules([idle], add=False)
        return works

    def _understand(
        self, kind: int, flags: int, message: bytes, main: MainTable, news: News
    ) -> bool:
        if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
            route = self._route(message)
            if route is None or route.table != MAIN_TABLE:
                return route is None
            news.changed.add(route.key)
            if kind == rtnl.RTM_NEWROUTE:
                return main.add(route, bool(flags & REPLACE))
            return main.remove(route)
        if kind == _NEWNEXTHOP:
            return self._nexthops.setdefault(_nexthop_id(message), message) == message
        if kind == _DELNEXTHOP:
            self._nexthops.pop(_nexthop_id(message), None)
            return not main.uses(_nexthop_id(message))
        return bool(kind == rtnl.RTM_NEWADDR)

    def _route(self, message: bytes) -> Route | None:
        """None unless it is in the main table or is ours."""
        family, length, source, tos, table, protocol, _, kind, flags = _RTMSG.unpack_from(message)
        if family not in _BITS or flags & _CLONED or (table != MAIN_TABLE and protocol != PROTOCOL):
            return None
        body = message[_RTMSG.size :]
        fields = attributes(body, _DST, _OIF, _METRIC, _MULTIPATH, _TABLE, _NEXTHOP_ID)
        key = _BITS[family], int.from_bytes(fields.get(_DST, b"")), length
        metric, nexthop = _number(fields.get(_METRIC)), _number(fields.get(_NEXTHOP_ID))
        target: Target
        if source or tos:
            target, metric = OPAQUE, -1
        elif kind != _UNICAST:
            target = kind
        elif _MULTIPATH in fields:
            target = _multipath(fields[_MULTIPATH], protocol == PROTOCOL)
        elif _OIF in fields:
            hop = _hop(_number(fields[_OIF]), flags, 1, body, ours=False)
            target = (hop,) if hop else OPAQUE
        else:  # with nexthop_compat_mode off, only the object knows
            target = self._resolve(nexthop) or OPAQUE
        return Route(_number(fields[_TABLE]), key, target, metric, protocol, nexthop)

    def _resolve(self, nexthop: int, weight: int = 1) -> tuple[Hop, ...]:
        """Empty if a next hop encapsulates, or is newer than what was read."""
        message = self._nexthops.get(nexthop, bytes(_NHMSG.size))
        fields = attributes(message[_NHMSG.size :], _NHA_GROUP, _NHA_OIF, _NHA_GATEWAY, _NHA_ENCAP)
        if _NHA_GROUP in fields:
            members = _GROUP_MEMBER.iter_unpack(fields[_NHA_GROUP])
            hops = [self._resolve(member, less + 1) for member, less in members]
            return tuple(own[0] for own in hops) if all(hops) else ()
        if _NHA_ENCAP in fields or _NHA_OIF not in fields:
            return ()
        onlink = bool(_NHMSG.unpack_from(message)[0] & RTNH_F_ONLINK)
        return (Hop(_number(fields[_NHA_OIF]), fields.get(_NHA_GATEWAY, b""), onlink, weight),)


@lru_cache(1024)
def _multipath(data: bytes, ours: bool) -> Target:
    hops = []
    for record in records(data):
        flags, less, ifindex = _RTNEXTHOP.unpack_from(record)
        if not (hop := _hop(ifindex, flags, less + 1, record[_RTNEXTHOP.size :], ours)):
            return OPAQUE
        hops.append(hop)
    return tuple(hops)


def _hop(ifindex: int, flags: int, weight: int, body: bytes, ours: bool) -> Hop | None:
    fields = attributes(body, *_HOP_FIELDS)
    if _ENCAP in fields and not ours:
        return None
    gateway = fields.get(_GATEWAY) or fields.get(_VIA, b"")[2:]  # after its family
    copy = int.from_bytes(attributes(fields.get(_ENCAP, b""), _TUNNEL_ID).get(_TUNNEL_ID, b""))
    return Hop(ifindex, gateway, bool(flags & RTNH_F_ONLINK), weight, copy)


def _route_request(change: Change) -> Request:
    table, (bits, start, length), target = change
    place = attribute(_DST, start.to_bytes(bits // 8)) + _table_attribute(table)
    kind = _UNICAST if isinstance(target, tuple) else target or 0
    scope = 0 if kind else _ANY_SCOPE
    header = _RTMSG.pack(_FAMILIES[bits], length, 0, 0, 0, PROTOCOL, scope, kind, 0)
    if target is None:
        return Request(rtnl.RTM_DELROUTE, 0, header + place)
    hops = _encode_hops(bits, target) if isinstance(target, tuple) else b""
    return Request(rtnl.RTM_NEWROUTE, CREATE | REPLACE, header + place + hops)


@lru_cache(1024)
def _table_attribute(table: int) -> bytes:
    return attribute(_TABLE, struct.pack("=I", table))


@lru_cache(1024)
def _encode_hops(bits: int, hops: tuple[Hop, ...]) -> bytes:
    def attrs(hop: Hop) -> Iterator[tuple[str, Any]]:
        gateway = ip_address(hop.gateway)
        if gateway.max_prefixlen == bits:
            yield "RTA_GATEWAY", str(gateway)
        else:
            yield "RTA_VIA", {"family": socket.AF_INET6, "addr": str(gateway)}
        if hop.copy:
            yield "RTA_ENCAP_TYPE", LWTUNNEL_ENCAP_IP6
            yield "RTA_ENCAP", attribute(_TUNNEL_ID, hop.copy.to_bytes(8))

    members = [
        {
            "oif": hop.ifindex,
            "hops": hop.weight - 1,
            "flags": RTNH_F_ONLINK * hop.onlink,
            "attrs": list(attrs(hop)),
        }
        for hop in hops
    ]
    encoded = _encode(rtmsg(), family=_FAMILIES[bits], attrs=[("RTA_MULTIPATH", members)])
    return encoded[_RTMSG.size :]


@lru_cache(2048)
def _encode_rule(rule: Rule) -> bytes:
    values = {**dict(zip(_RULE_FIELDS, rule[1:], strict=True)), "FRA_PROTOCOL": PROTOCOL}
    attrs = [(name, value) for name, value in values.items() if value]
    action = FR_ACT_TO_TBL if rule.table else FR_ACT_NOP
    return _encode(_RuleMessage(), family=_FAMILIES[rule.bits], action=action, attrs=attrs)


@lru_cache(2048)
def _decode_rule(body: bytes) -> Rule | None:
    """None unless it is ours, or has our priority."""
    message = _RuleMessage(HEADER.pack(HEADER.size + len(body), 0, 0, 0, 0) + body)
    message.decode()
    if (bits := _BITS.get(message["family"])) is None:
        return None
    if message.get_attr("FRA_PROTOCOL") != PROTOCOL:
        is_rival = message.get_attr("FRA_PRIORITY") == RULE_PRIORITY
        return Rule(bits, RULE_PRIORITY, FOREIGN) if is_rival else None
    values = (message.get_attr(name, absent) for name, absent in _RULE_FIELDS.items())
    return Rule(bits, *values)


def _encode(message: Any, **fields: object) -> bytes:
    message.update(fields)
    message.encode()
    return bytes(message.data[HEADER.size :])


def _ignore_sender(events: socket.socket, port: int) -> None:
    """Has the kernel drop the notifications of our own changes."""
    load_sender, equals, keep = (0x20, 0, 0, 12), (0x15, 0, 1, socket.htonl(port)), 2**32 - 1
    steps = load_sender, equals, (0x06, 0, 0, 0), (0x06, 0, 0, keep)
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    option = struct.pack("HP", len(steps), ctypes.addressof(program))
    events.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, option)


def _nexthop_id(message: bytes) -> int:
    return _number(attributes(message[_NHMSG.size :], _NHA_ID)[_NHA_ID])


def _number(value: bytes | None) -> int:
    return int.from_bytes(value or b"", "little")
