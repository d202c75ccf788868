"""Many TCP connections to one listener."""

import asyncio
import socket
import struct
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

from pecmp.packet import TCP
from pecmp_lab.processes.node import Node
from pecmp_lab.workloads.base import MAX_CHUNK, CorruptionError, Flow, Workload, packet_between

# Closing resets the connection, so that nothing retransmits into whatever runs next.
_NO_LINGER = struct.pack("ii", 1, 0)
_WAKE_AT = 2**14  # bytes; waking for each packet would cost more than forwarding it


@dataclass(eq=False, kw_only=True)
class Connection(Flow):
    client: socket.socket = field(repr=False)
    server: socket.socket | None = field(default=None, repr=False)  # once accepted
    waits: list[float] = field(default_factory=list, repr=False)  # for each echo, as in `times`

    def slowest_request(self, since: float) -> float:
        """Of those that were answered since then."""
        return max(self.waits[bisect_left(self.times, since) :], default=0.0)


class _Connections(Workload[Connection]):
    def __init__(self, source: Node, target: Node, count: int, version: int, port: int) -> None:
        super().__init__(source, target, count, version)
        self._port = port

    async def _drive(self, flow: Connection) -> None:
        raise NotImplementedError

    async def _serve(self, flow: Connection, server: socket.socket) -> None:
        raise NotImplementedError

    def _open(self) -> None:
        listener = self._bound_socket(self.target, socket.SOCK_STREAM, self._port)
        _tune(listener)  # accepted sockets inherit it
        listener.listen(2 * self.count)
        for _ in range(self.count):
            client = self._bound_socket(self.source, socket.SOCK_STREAM)
            _tune(client)
            self.flows.append(Connection(packet_between(client, listener, TCP), client=client))
        self._start(self._accept(listener))
        for flow in self.flows:
            self._start(self._connect(flow))

    async def _connect(self, flow: Connection) -> None:
        address = str(flow.packet.dst), flow.packet.dst_port
        await asyncio.get_running_loop().sock_connect(flow.client, address)
        await self._drive(flow)

    async def _accept(self, listener: socket.socket) -> None:
        waiting = {flow.packet.src_port: flow for flow in self.flows}
        while waiting:
            server, (_, port, *_) = await asyncio.get_running_loop().sock_accept(listener)
            flow = waiting.pop(port)
            flow.server = self._sockets.enter_context(server)
            self._start(self._serve(flow, server))


class RequestResponse(_Connections):
    """Each connection sends `size` bytes and waits for their echo, once in `think` seconds."""

    def __init__(
        self,
        source: Node,
        target: Node,
        count: int = 1,
        *,
        version: int = 4,
        port: int = 0,
        size: int = 256,
        think: float = 0.05,
        quick_ack: bool = False,  # then a resting connection is silent: no delayed ACK is due
    ) -> None:
        super().__init__(source, target, count, version, port)
        self.size, self.think, self.quick_ack = size, think, quick_ack

    async def _drive(self, flow: Connection) -> None:
        # Each has its own turn, or one hiccup would leave them all sending in the same instant.
        turn = self.think * self.flows.index(flow) / self.count
        while True:
            await asyncio.sleep((turn - time.monotonic()) % self.think if self.think else 0)
            await self._running.wait()
            asked = time.monotonic()
            await _send(flow, flow.client, flow.received, self.size)
            await _receive(flow, flow.client, flow.received, self.size)
            flow.note_delivery(self.size)
            flow.waits.append(flow.times[-1] - asked)
            if self.quick_ack:
                flow.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _serve(self, flow: Connection, server: socket.socket) -> None:
        position = 0
        while True:
            await _receive(flow, server, position, self.size)
            await _send(flow, server, position, self.size)
            position += self.size


class Bulk(_Connections):
    """Each connection sends one way: `size` bytes or without end, at `rate` bit/s or flat out.

    Nothing but ACKs comes back, which is the hard case for a fault on the way back.
    """

    def __init__(
        self,
        source: Node,
        target: Node,
        count: int = 1,
        *,
        version: int = 4,
        port: int = 0,
        size: int | None = None,
        rate: float | None = None,
        chunk: int = 2**16,
    ) -> None:
        super().__init__(source, target, count, version, port)
        self.size, self.rate, self.chunk = size, rate, chunk

    async def _drive(self, flow: Connection) -> None:
        sent = 0
        while sent != self.size and await self._running.wait():
            started = time.monotonic()
            size = self.chunk if self.size is None else min(self.chunk, self.size - sent)
            await _send(flow, flow.client, sent, size)
            sent += size
            due = started + 8 * size / self.rate if self.rate else 0
            await asyncio.sleep(max(0, due - time.monotonic()))

    async def _serve(self, flow: Connection, server: socket.socket) -> None:
        while flow.received != self.size:
            flow.note_delivery(await _receive_some(flow, server, flow.received, MAX_CHUNK))
            await asyncio.sleep(0)  # a socket that always has data would starve the others
        flow.finished = True


class Arrivals(_Connections):
    """A connection for each of `plan`: when it opens, in seconds after `begin`, and its bytes."""

    def __init__(
        self, source: Node, target: Node, plan: Sequence[tuple[float, int]], *, version: int = 4
    ) -> None:
        super().__init__(source, target, len(plan), version, 0)
        self._plan, self._began = plan, 0.0
        self.delays: list[float] = []  # how late this process was for each opening
        self.pause()

    def begin(self) -> None:
        self._began = time.monotonic()
        self.resume()

    def completion_times(self) -> list[float]:
        """Once all have finished, in the order of the plan."""
        return [f.times[-1] - self._began - self._planned[f][0] for f in self.flows]

    def _open(self) -> None:
        super()._open()
        self._planned = dict(zip(self.flows, self._plan, strict=True))

    async def _connect(self, flow: Connection) -> None:
        await self._running.wait()
        due = self._began + self._planned[flow][0]
        await asyncio.sleep(due - time.monotonic())
        self.delays.append(time.monotonic() - due)
        await super()._connect(flow)

    async def _drive(self, flow: Connection) -> None:
        await _send(flow, flow.client, 0, self._planned[flow][1])

    async def _serve(self, flow: Connection, server: socket.socket) -> None:
        while left := self._planned[flow][1] - flow.received:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(left, _WAKE_AT))
            flow.note_delivery(await _receive_some(flow, server, flow.received, MAX_CHUNK))
        flow.finished = True


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)


async def _send(flow: Flow, connection: socket.socket, position: int, size: int) -> None:
    for start in range(position, position + size, MAX_CHUNK):
        data = flow.content(start, min(MAX_CHUNK, position + size - start))
        await asyncio.get_running_loop().sock_sendall(connection, data)


async def _receive(flow: Flow, connection: socket.socket, position: int, size: int) -> None:
    end = position + size
    while position < end:
        position += await _receive_some(flow, connection, position, min(MAX_CHUNK, end - position))


async def _receive_some(flow: Flow, connection: socket.socket, position: int, most: int) -> int:
    data = await asyncio.get_running_loop().sock_recv(connection, most)
    if not data:
        raise CorruptionError(f"the flow from port {flow.packet.src_port} ended at byte {position}")
    flow.check(position, data)
    return len(data)
