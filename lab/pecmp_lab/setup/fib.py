"""Puts a node's routes into its kernel, at the start and whenever they have been lost.

Linux deletes the routes through an interface that is set down, so each node's are kept in a file.
This imports little, since `upkeep.py` runs it in every lab, and writes netlink itself, since
pyroute2 takes a millisecond for each of a large lab's tens of thousands of routes.
"""

import errno
import fcntl
import json
import socket
import struct
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

from pecmp_runtime.netlink import MAIN_TABLE, Channel, Netlink, News, attribute
from pecmp_runtime.netns import entered

UNICAST, LOCAL, BLACK_HOLE = 1, 2, 6
IFF_UP = 1

_NEW_ROUTE, _NEW_NEIGHBOUR, _CREATE_OR_REPLACE = 24, 28, 0x500
_SET_LINK, _NEW_ADDRESS, _CREATE_IF_MISSING = 19, 20, 0x600
_OWN_ADDRESS, _ADDRESS_FLAGS, _NO_DAD_OR_ROUTE = 2, 8, 0x202
_DST, _OIF, _GATEWAY, _PRIORITY, _PREFSRC, _MULTIPATH, _LLADDR = 1, 4, 5, 6, 7, 9, 2
_STATIC, _SCOPE_HOST, _PERMANENT = 4, 254, 0x80
_ONLINK = 4  # links are unnumbered, so no prefix covers a next hop
_DEFAULT_METRICS = {4: 0, 6: 1024}
_SIOCGIFFLAGS = 0x8913


class Route(NamedTuple):
    prefix: str
    kind: int
    source: str = ""
    hops: Collection[tuple[str, str, int]] = ()  # port, gateway, weight
    metric: int = 0


def install(netns: Path, file: Path, routes: Collection[Route]) -> None:
    file.write_text(json.dumps(routes))
    with entered(netns), closing(Channel(socket.NETLINK_ROUTE)) as channel:
        ports = _ports_up()
        for route in routes:
            channel.ask(_NEW_ROUTE, _request(route, ports), _CREATE_OR_REPLACE)


def restore(netns: Path, file: Path) -> None:
    """Adds the routes that are missing, and next hops to those that lack some. The rest stay."""
    with (
        entered(netns),
        closing(Channel(socket.NETLINK_ROUTE)) as channel,
        closing(Netlink(News(0))) as netlink,
    ):
        ports = _ports_up()
        main = (route for route in netlink.routes() if route.table == MAIN_TABLE)
        present = {(route.prefix, route.metric): set(route.hops) for route in main}
        for route in map(Route._make, json.loads(file.read_text())):
            prefix = ip_network(route.prefix)
            found = present.get((prefix, route.metric or _DEFAULT_METRICS[prefix.version]))
            usable = {ports[port] for port, _, _ in route.hops if port in ports}
            if (usable or not route.hops) if found is None else (found and found < usable):
                with suppress(OSError):  # a port has just gone down again
                    channel.ask(_NEW_ROUTE, _request(route, ports), _CREATE_OR_REPLACE)


def set_up(netns: Path, indexes: Iterable[int]) -> None:
    with entered(netns), closing(Channel(socket.NETLINK_ROUTE)) as channel:
        for index in set(indexes) - set(_ports_up().values()):
            with suppress(OSError):  # a user has deleted it
                channel.ask(_SET_LINK, struct.pack("4xiII", index, IFF_UP, IFF_UP), 0)


def add_addresses(netns: Path, addresses: Iterable[tuple[int, str]]) -> None:
    """By interface index. Those that are there stay as they are."""
    with entered(netns), closing(Channel(socket.NETLINK_ROUTE)) as channel:
        for index, address in addresses:
            request = struct.pack("BB2xi", _family(address), 8 * len(_packed(address)), index)
            request += attribute(_OWN_ADDRESS, _packed(address))
            if _family(address) == socket.AF_INET6:
                request += attribute(_ADDRESS_FLAGS, struct.pack("I", _NO_DAD_OR_ROUTE))
            try:
                channel.ask(_NEW_ADDRESS, request, _CREATE_IF_MISSING)
            except OSError as error:  # a user may have deleted the interface, or turned IPv6 off
                if error.errno not in (errno.EEXIST, errno.ENODEV, errno.EACCES):
                    raise


def add_neighbours(netns: Path, neighbours: Iterable[tuple[int, str, bytes]]) -> None:
    """Permanent ones, by interface index, address and MAC."""
    with entered(netns), closing(Channel(socket.NETLINK_ROUTE)) as channel:
        for index, address, mac in neighbours:
            request = struct.pack("B3xiH2x", _family(address), index, _PERMANENT)
            request += attribute(_DST, _packed(address)) + attribute(_LLADDR, mac) + bytes(2)
            channel.ask(_NEW_NEIGHBOUR, request, _CREATE_OR_REPLACE)


def _ports_up() -> dict[str, int]:
    """Their indexes. The kernel refuses a route through any other."""
    ports = {}
    with socket.socket(type=socket.SOCK_DGRAM) as control:
        for index, name in socket.if_nameindex():
            with suppress(OSError):  # it has just gone
                reply = fcntl.ioctl(control, _SIOCGIFFLAGS, struct.pack("40s", name.encode()))
                if struct.unpack_from("16xH", reply)[0] & IFF_UP:
                    ports[name] = index
    return ports


def _request(route: Route, ports: dict[str, int]) -> bytes:
    start, _, length = route.prefix.partition("/")
    scope = _SCOPE_HOST if route.kind == LOCAL else 0
    header = _family(start), int(length), MAIN_TABLE, _STATIC, scope, route.kind
    request = struct.pack("BB2xBBBB4x", *header) + attribute(_DST, _packed(start))
    request += attribute(_PRIORITY, struct.pack("I", route.metric))
    if route.kind == LOCAL:
        request += attribute(_OIF, struct.pack("i", 1))
    elif route.kind == UNICAST:
        hops = b""
        for port, address, weight in route.hops:
            if port in ports:
                gateway = attribute(_GATEWAY, _packed(address))
                hops += struct.pack("HBBi", 8 + len(gateway), _ONLINK, weight - 1, ports[port])
                hops += gateway
        request += attribute(_PREFSRC, _packed(route.source)) + attribute(_MULTIPATH, hops)
    return request


def _family(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _packed(address: str) -> bytes:
    return socket.inet_pton(_family(address), address)
