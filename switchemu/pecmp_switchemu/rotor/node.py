"""Gives a ToR or a circuit switch its socket and its timer."""

import asyncio
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence

from pecmp.packet import Packet
from pecmp.rotor import Optics
from pecmp.table import NodeTable
from pecmp_runtime.netns import entered
from pecmp_switchemu.rotor.encapsulation import ETHER_TYPE
from pecmp_switchemu.rotor.tor import Counters, Drop, Tor, far_end

_BROADCAST = b"\xff" * 6  # a circuit has one far end, so frames need no address
_MAX_FRAME = 16384
_READ_BATCH = 2048  # enough to drain the socket, or a backlog would look like silent circuits
_SO_RCVBUFFORCE, _RECEIVE_BUFFER = 33, 8 * 2**20


class RotorNode:
    """Does nothing until it is given a table with a rotor part.

    `deliver` gets each IP packet that comes out of the circuits for this ToR's rack.
    """

    def __init__(self, name: str, namespace: str | None, deliver: Callable[[bytes], None]) -> None:
        self.name, self._namespace, self._deliver = name, namespace, deliver
        self.counters = Counters()
        self.optics: Optics | None = None
        self._tor: Tor | None = None
        self._ports: list[str] = []  # a ToR's by uplink, a circuit switch's by ToR
        self._socket: socket.socket | None = None
        self._timer: asyncio.TimerHandle | None = None

    def install(self, tables: Sequence[NodeTable | None], active: int | None) -> None:
        """Takes both banks, after any change. The circuits follow the active one."""
        table = None if active is None else tables[active]
        if active is None or table is None or table.rotor is None:
            self.optics, self._tor, self._ports = None, None, []
            return
        self._socket = self._socket or self._open()
        self.optics = optics = table.rotor.optics
        toward = {port.peer: port.name for port in table.ports}
        if self.name in optics.circuit_switches:
            self._tor, self._ports = None, [toward[tor] for tor in optics.tors]
            return
        self._ports = [toward[switch] for switch in optics.circuit_switches]
        if self._tor is None or self._tor.optics != optics:
            self._tor = Tor(self.name, optics, self.counters, time.monotonic_ns())
        self._tor.install(tables, active)
        self._wake_when_due()

    def send(self, data: bytes, packet: Packet) -> bool:
        """Takes an IP packet into the circuits. False means that they lead to no such address."""
        if self._tor is None or not self._tor.send(data, packet, time.monotonic_ns()):
            return False
        self._wake_when_due()
        return True

    async def close(self) -> None:
        self.install((), None)
        if self._timer:
            self._timer.cancel()
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            await asyncio.to_thread(self._socket.close)  # waits for an RCU grace period

    def _open(self) -> socket.socket:
        """One socket serves all ports, so they may come and go."""
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with entered(self._namespace):
            opened = socket.socket(socket.AF_PACKET, kind, socket.htons(ETHER_TYPE))
        opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        asyncio.get_running_loop().add_reader(opened, self._read)
        return opened

    def _read(self) -> None:
        for port, frame in self._frames():
            if self._tor is None:
                self._switch(port, frame)
            elif packet := self._tor.receive(port, frame, time.monotonic_ns()):
                self._deliver(packet)
        self._wake_when_due()

    def _frames(self) -> Iterator[tuple[int, bytes]]:
        """Only from circuit ports, so that a host cannot write its own source route."""
        assert self._socket
        for _ in range(_READ_BATCH):
            try:
                frame, (interface, *_) = self._socket.recvfrom(_MAX_FRAME)
            except OSError:  # drained, or the interface has just gone
                return
            if interface in self._ports:
                yield self._ports.index(interface), frame

    def _switch(self, tor: int, frame: bytes) -> None:
        assert self.optics
        uplink = self.optics.circuit_switches.index(self.name)
        try:
            self._transmit(far_end(self.optics, uplink, tor, frame), frame)
        except (ValueError, struct.error):
            self.counters.drops[Drop.MALFORMED] += 1

    def _transmit(self, port: int, frame: bytes) -> None:
        assert self._socket
        try:
            self._socket.sendto(frame, (self._ports[port], ETHER_TYPE, 0, 0, _BROADCAST))
        except OSError:
            self.counters.drops[Drop.LINK] += 1

    def _wake_when_due(self) -> None:
        if self._tor is None:
            return
        due = self._tor.next_due / 1e9  # the event loop keeps the same clock
        if self._timer is None or due < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_at(due, self._wake)

    def _wake(self) -> None:
        self._timer = None
        for uplink, frame in self._tor.due(time.monotonic_ns()) if self._tor else ():
            self._transmit(uplink, frame)
        self._wake_when_due()
