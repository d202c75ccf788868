"""Numbered datagrams, for counting loss, duplication and reordering."""

import asyncio
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate

from pecmp.errors import InputError
from pecmp.packet import UDP
from pecmp_lab.processes.node import Node
from pecmp_lab.waiting import LabTimeoutError, until
from pecmp_lab.workloads.base import CorruptionError, Flow, Workload, packet_between

_NUMBER = struct.Struct("!Q")
_MAX_SIZE = 65507
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 64 * 2**20  # so that a slow reader is not mistaken for a lossy fabric
_MAX_LAG = 0.05


@dataclass(eq=False, kw_only=True)
class DatagramFlow(Flow):
    sender: socket.socket = field(repr=False)
    sent: int = 0
    arrivals: list[int] = field(default_factory=list, repr=False)  # their numbers, as they came

    @property
    def lost(self) -> int:
        """Includes those on their way, until `settle` has returned."""
        return self.sent - len(set(self.arrivals))

    @property
    def duplicated(self) -> int:
        return len(self.arrivals) - len(set(self.arrivals))

    @property
    def reordered(self) -> int:
        """How many arrived after one that was sent later."""
        highest = list(accumulate(self.arrivals, max))
        return sum(number < top for number, top in zip(self.arrivals, highest, strict=True))


class Datagrams(Workload[DatagramFlow]):
    """Each flow sends `rate` datagrams a second: `limit` of them, or without end."""

    def __init__(
        self,
        source: Node,
        target: Node,
        count: int = 1,
        *,
        version: int = 4,
        port: int = 0,
        size: int = 64,
        rate: float = 100,
        limit: int | None = None,
        dscp: int = 0,
    ) -> None:
        if not _NUMBER.size <= size <= _MAX_SIZE:
            remedy = f"give {_NUMBER.size} to {_MAX_SIZE}"
            raise InputError.of(f"a numbered datagram cannot have {size} bytes", remedy)
        super().__init__(source, target, count, version)
        self.size, self.rate, self.limit, self.dscp = size, rate, limit, dscp
        self._port = port

    @property
    def sent(self) -> int:
        return sum(flow.sent for flow in self.flows)

    @property
    def lost(self) -> int:
        return sum(flow.lost for flow in self.flows)

    async def settle(self, timeout: float = 1.0) -> None:
        """Pauses, and gives what is on its way `timeout` seconds to arrive."""
        self.pause()
        with suppress(LabTimeoutError):
            await until(lambda: not self.lost, "datagrams", timeout)
        self._read()
        self._raise_errors()

    def _open(self) -> None:
        self._receiver = self._bound_socket(self.target, socket.SOCK_DGRAM, self._port)
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        for _ in range(self.count):
            sender = self._bound_socket(self.source, socket.SOCK_DGRAM)
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, self.dscp << 2)
            if self.version == 6:
                sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, self.dscp << 2)
            packet = packet_between(sender, self._receiver, UDP)
            self.flows.append(DatagramFlow(replace(packet, dscp=self.dscp), sender=sender))
        self._by_port = {flow.packet.src_port: flow for flow in self.flows}
        loop = asyncio.get_running_loop()
        loop.add_reader(self._receiver, self._read)
        self._sockets.callback(loop.remove_reader, self._receiver)
        self._start(self._send())

    async def _send(self) -> None:
        address, due, number = self._receiver.getsockname(), time.monotonic(), 0
        while number != self.limit:
            for flow in self.flows:
                await self._running.wait()
                body = flow.content(number, self.size - _NUMBER.size)
                with suppress(OSError):  # a full queue or a dead port: lost like any other
                    flow.sender.sendto(_NUMBER.pack(number) + body, address)
                flow.sent += 1
                # Catches up after a late wake-up, but not after a pause.
                due = max(due, time.monotonic() - _MAX_LAG) + 1 / (self.rate * self.count)
                await asyncio.sleep(max(0, due - time.monotonic()))
            number += 1
        for flow in self.flows:
            flow.finished = True

    def _read(self) -> None:
        try:
            while True:
                data, (_, port, *_) = self._receiver.recvfrom(_MAX_SIZE)
                if flow := self._by_port.get(port):
                    self._take(flow, data)
        except BlockingIOError:
            pass
        except CorruptionError as error:
            self._errors.append(error)

    def _take(self, flow: DatagramFlow, data: bytes) -> None:
        if len(data) != self.size:
            raise CorruptionError(f"a datagram of {self.size} bytes arrived with {len(data)}")
        (number,) = _NUMBER.unpack_from(data)
        flow.check(number, data[_NUMBER.size :])
        flow.arrivals.append(number)
        flow.note_delivery(len(data))
