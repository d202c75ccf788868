"""What NAT makes of a socket's addresses, as the kernel's connection tracking has it."""

import socket
import struct
from collections.abc import Container, Iterable, Iterator
from contextlib import closing
from pathlib import Path

from pecmp_agent.flows.sockets import Ends, TcpSocket
from pecmp_runtime import netns
from pecmp_runtime.netlink import Channel, attribute, attributes

_TRACKING = Path("/proc/sys/net/netfilter/nf_conntrack_count")
_NETLINK_NETFILTER, _GET, _NESTED = 12, 0x101, 0x8000
_HEADER = struct.Struct("=B3x")  # family
_ORIGINAL, _REPLY = 1, 2
_ADDRESSES, _PROTOCOL = 1, 2
_NUMBER, _SOURCE_PORT, _DESTINATION_PORT = 1, 2, 3
_BY_SIZE = {4: (socket.AF_INET, 1, 2), 16: (socket.AF_INET6, 3, 4)}  # with source and destination


def unknown_as(
    known: Container[Ends], found: Iterable[TcpSocket], namespace: str | None
) -> Iterator[TcpSocket]:
    """Leaves out the sockets that NAT turns into one of the `known` connections."""
    if not _TRACKING.exists():  # then there is no NAT, and asking would load the module
        yield from found
        return
    with netns.entered(namespace):
        channel = Channel(_NETLINK_NETFILTER)
    with closing(channel):
        yield from (one for one in found if _translated(channel, one.ends) not in known)


def _translated(channel: Channel, ends: Ends) -> Ends | None:
    family, source, destination = _BY_SIZE[len(ends.local)]
    addresses = attribute(source, ends.local) + attribute(destination, ends.remote)
    protocol = (
        attribute(_NUMBER, bytes([socket.IPPROTO_TCP]))
        + attribute(_SOURCE_PORT, ends.local_port.to_bytes(2))
        + attribute(_DESTINATION_PORT, ends.remote_port.to_bytes(2))
    )
    key = attribute(_ADDRESSES | _NESTED, addresses) + attribute(_PROTOCOL | _NESTED, protocol)
    try:  # it finds either direction
        reply = channel.ask(_GET, _HEADER.pack(family) + attribute(_ORIGINAL | _NESTED, key))[0]
    except OSError:
        return None
    for direction in attributes(reply[_HEADER.size :], _ORIGINAL, _REPLY).values():
        parts = attributes(direction, _ADDRESSES, _PROTOCOL)
        hosts = attributes(parts[_ADDRESSES], source, destination)
        ports = attributes(parts[_PROTOCOL], _SOURCE_PORT, _DESTINATION_PORT)
        sender = hosts[source], int.from_bytes(ports[_SOURCE_PORT])
        receiver = hosts[destination], int.from_bytes(ports[_DESTINATION_PORT])
        if ends not in (Ends(*sender, *receiver), Ends(*receiver, *sender)):
            return Ends(*receiver, *sender)  # as the peer's packets arrive
    return None
