"""Probes that keep their ports, and the ICMP errors that they draw when their TTL runs out.

A router need quote no more than the IP and UDP headers, and the ports must stay fixed for the
flow to keep its path. So probes are told apart by their length. Only a raw socket shows the quoted
IPv4 header, and with it the DSCP value that the router saw.
"""

import asyncio
import socket
import struct
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from pecmp.errors import PecmpError
from pecmp.packet import UDP, Address
from pecmp_runtime import netns
from pecmp_runtime.node.probe_orders import Expiry, ProbeTarget

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
MAX_FLOWS = 64
_LENGTHS = 1024  # which fit any link, and outnumber a flow's probes in flight
_READS_AT_ONCE = 1024
_ICMP = {4: socket.IPPROTO_ICMP, 6: socket.IPPROTO_ICMPV6}
_TIME_EXCEEDED = {4: 11, 6: 3}
_SOL_RAW, _ICMP_FILTER = 255, 1
_ICMP_HEADER, _IPV4_HEADER, _IPV6_HEADER = 8, 20, 40
_UDP = struct.Struct("!HHH2x")


class Datagram(NamedTuple):
    """As much of a probe as any router quotes."""

    destination: bytes
    source_port: int
    destination_port: int
    length: int


class Flows:
    """One check's sockets, which are opened on first use."""

    def __init__(
        self,
        namespace: str | None,
        source: Address,
        flow_label: bool,
        open_sender: Callable[[int], socket.socket],
    ) -> None:
        self._namespace, self._source, self._flow_label = namespace, source, flow_label
        self._open_sender = open_sender
        self._senders: dict[int, socket.socket] = {}  # by flow, as is the next
        self._expiring: Counter[int] = Counter()
        self._errors: socket.socket | None = None
        self._awaited: dict[Datagram, ProbeTarget] = {}
        self._expiries: list[Expiry] = []

    def prepare(self, target: ProbeTarget, payload: bytes) -> tuple[socket.socket, bytes]:
        """The socket of the probe's flow, and what to send on it."""
        sender = self._sender(target.flow)
        if target.ttl:
            self._errors = self._errors or self._open_errors()
            payload += bytes(1 + self._expiring[target.flow] % _LENGTHS)
            self._expiring[target.flow] += 1
            port, length = sender.getsockname()[1], _UDP.size + len(payload)
            self._awaited[Datagram(target.address.packed, port, target.port, length)] = target
        return sender, payload

    def expiries(self) -> list[Expiry]:
        """Those since the last call."""
        if self._errors:
            self._read(self._errors)
        taken, self._expiries = self._expiries, []
        return taken

    def close(self) -> None:
        if self._errors:
            asyncio.get_running_loop().remove_reader(self._errors)
            self._errors.close()
        for sender in self._senders.values():
            sender.close()

    def _sender(self, flow: int) -> socket.socket:
        if flow > MAX_FLOWS:
            raise PecmpError(f"a check may have {MAX_FLOWS} flows at most")
        if flow not in self._senders:
            self._senders[flow] = self._open_sender(self._source.version)
            self._senders[flow].bind((str(self._source), 0))  # which routers have a way back to
        return self._senders[flow]

    def _open_errors(self) -> socket.socket:
        version, kind = self._source.version, socket.SOCK_RAW | socket.SOCK_NONBLOCK
        with netns.entered(self._namespace):
            try:
                errors = socket.socket(FAMILIES[version], kind, _ICMP[version])
            except PermissionError as error:
                raise PecmpError("its agent needs CAP_NET_RAW to read ICMP errors") from error
        others = ~(1 << _TIME_EXCEEDED[version])
        if version == 4:
            errors.setsockopt(_SOL_RAW, _ICMP_FILTER, others)
        else:
            errors.setsockopt(_ICMP[6], _ICMP_FILTER, struct.pack("8i", others, *[-1] * 7))
        asyncio.get_running_loop().add_reader(errors, self._read, errors)
        return errors

    def _read(self, errors: socket.socket) -> None:
        with suppress(BlockingIOError):
            for _ in range(_READS_AT_ONCE):
                message, (router, *_) = errors.recvfrom(256)
                quote = quoted(message, self._source.version, self._flow_label)
                if quote and (probe := self._awaited.pop(quote[0], None)):
                    self._expiries.append(
                        Expiry(probe.path, probe.ttl, ip_address(router), quote[1])
                    )


def quoted(message: bytes, version: int, flow_label: bool) -> tuple[Datagram, int] | None:
    """The datagram whose TTL has run out, and its code point, from what a raw socket reads."""
    icmp = message[_header_length(message) :] if version == 4 else message
    header = icmp[_ICMP_HEADER:]
    length = _header_length(header) if version == 4 else _IPV6_HEADER
    if icmp[:2] != bytes((_TIME_EXCEEDED[version], 0)) or len(header) < length + _UDP.size:
        return None
    if version == 4:
        marks, protocol, destination = header[1:2], header[9], header[16:20]
    else:
        marks, protocol, destination = header[:4], header[6], header[24:40]
    datagram = Datagram(destination, *_UDP.unpack_from(header, length))
    return (datagram, code_in(marks, flow_label)) if protocol == UDP else None


def code_in(marks: bytes, flow_label: bool) -> int:
    """Given the TOS byte of an IPv4 header, or the first word of an IPv6 one."""
    value = int.from_bytes(marks)
    if len(marks) == 1:
        return value >> 2
    return value & 0xFFFFF if flow_label else value >> 22 & 0x3F


def _header_length(packet: bytes) -> int:
    return max(4 * (int.from_bytes(packet[:1]) & 0xF), _IPV4_HEADER)
