"""Reads what the lab's BPF programs have seen. flow_records.h has the layout."""

import socket
import struct
from dataclasses import dataclass, replace
from ipaddress import ip_address
from pathlib import Path

from pecmp.packet import TCP, UDP, Address, Packet
from pecmp_runtime import bpf

PROGRAMS = Path(__file__).parent

_KEY = struct.Struct("16s16sIIHHBB??")
_COUNTERS = struct.Struct("QQQ")

FlowLike = Packet | socket.socket


@dataclass(frozen=True, slots=True)
class FlowRecord:
    """Packets of one flow with one marking, at one port. Times are those of time.monotonic."""

    packet: Packet
    ifindex: int
    first: float
    last: float
    packets: int


Sighting = FlowRecord  # its released name


def read_flow_records(loaded: bpf.Object) -> list[FlowRecord]:
    """In the order of their first packets."""
    found = []
    for key, counters in loaded.maps["sightings"].items():
        src, dst, ifindex, label, *ports, protocol, dscp, ipv6, fragment = _KEY.unpack(key)
        size = 16 if ipv6 else 4
        addresses = ip_address(src[:size]), ip_address(dst[:size])
        packet = Packet(*addresses, protocol, ports[0], ports[1], dscp, label, fragment)
        first, last, packets = _COUNTERS.unpack(counters)
        found.append(FlowRecord(packet, ifindex, first / 1e9, last / 1e9, packets))
    return sorted(found, key=lambda record: record.first)


def flow_of(flow: FlowLike) -> Packet:
    """The addresses, ports and protocol of a packet or of what a connected socket sends."""
    if isinstance(flow, Packet):
        return replace(flow, dscp=0, flow_label=0)
    (src, src_port, *_), (dst, dst_port, *_) = flow.getsockname(), flow.getpeername()
    protocol = TCP if flow.type == socket.SOCK_STREAM else UDP
    return Packet(_on_the_wire(src), _on_the_wire(dst), protocol, src_port, dst_port)


def _on_the_wire(text: str) -> Address:
    address = ip_address(text)
    return getattr(address, "ipv4_mapped", None) or address
