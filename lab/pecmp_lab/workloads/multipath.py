"""Connections of several flows between two hosts of a lab: library groups, and Linux's MPTCP."""

import asyncio
import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pecmp_agent.library import AsyncAgent
from pecmp_lab.lab import Lab
from pecmp_lab.processes.daemons import PYTHON
from pecmp_lab.processes.node import Node
from pecmp_lab.waiting import PATIENCE, until
from pecmp_runtime.netns import entered

_SOL_MPTCP, _MPTCP_INFO = 284, 1
_FIRST_PORT = 10100
_NO_LINGER = struct.pack("ii", 1, 0)


@dataclass
class Multipath:
    """One MPTCP socket at each end, or a group's sockets."""

    ends: list[tuple[socket.socket, socket.socket]]  # client and server
    paths: list[tuple[str, ...]] = field(default_factory=list)  # of its flows, seen on the wire
    _number: int = 0

    def overlap(self, switches: Sequence[str]) -> int:
        """The most of its flows that any one of these switches carries."""
        return max(sum(switch in path for path in self.paths) for switch in switches)

    async def echo(self, timeout: float = PATIENCE, *, by_all: bool = False) -> bool:
        """Whether a message gets there and back in time, by any of the sockets or by all."""
        self._number += 1
        tasks = [asyncio.create_task(_echo(*pair, self._number)) for pair in self.ends]
        when = asyncio.ALL_COMPLETED if by_all else asyncio.FIRST_COMPLETED
        done, pending = await asyncio.wait(tasks, timeout=timeout, return_when=when)
        for task in pending:
            task.cancel()
        await asyncio.gather(*pending, return_exceptions=True)
        await asyncio.gather(*done)
        return not pending if by_all else bool(done)

    def close(self) -> None:
        for sock in (sock for pair in self.ends for sock in pair):
            with sock, suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)


async def allow_subflows(source: Node, target: Node, flows: int) -> None:
    """A host has one address, so the server announces further ports for the client to join."""
    setup = *PYTHON, "pecmp_lab.helpers.mptcp_setup", flows - 1
    ports = range(_FIRST_PORT, _FIRST_PORT + flows - 1)
    await asyncio.gather(source.run(*setup, source.ipv4), target.run(*setup, target.ipv4, *ports))


async def open_mptcp(lab: Lab, source: Node, target: Node, flows: int) -> Multipath:
    """Needs `allow_subflows`, and no other new connection meanwhile."""
    earlier = _flows_of(source)
    with lab.record_paths() as seen:
        connection = Multipath([await _connect(source, target, socket.IPPROTO_MPTCP)])
        await connection.echo()
        server = connection.ends[0][1]
        await until(lambda: _further_subflows(server) == flows - 1, "MPTCP's subflows")
        await connection.echo()
    new = _flows_of(source) - earlier
    paths = seen.paths().items()
    connection.paths = [
        path for f, path in paths if path[0] == source.name and (f.src_port, f.dst_port) in new
    ]
    return connection


async def open_group(lab: Lab, source: Node, target: Node, flows: int, disjoint: bool) -> Multipath:
    group = Multipath([await _connect(source, target, socket.IPPROTO_TCP) for _ in range(flows)])
    if disjoint:
        for node, sockets in zip((source, target), zip(*group.ends, strict=True), strict=True):
            await AsyncAgent(node.netns).disjoint(sockets)
    with lab.record_paths() as seen:
        await group.echo(by_all=True)
    group.paths = [seen.path(client) for client, _ in group.ends]
    return group


def _flows_of(node: Node) -> set[tuple[int, ...]]:
    """The local and remote port of each of its TCP flows over IPv4."""
    with entered(node.netns):
        rows = Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:]
    return {tuple(int(end[-4:], 16) for end in row.split()[1:3]) for row in rows}


def _further_subflows(connection: socket.socket) -> int:
    return connection.getsockopt(_SOL_MPTCP, _MPTCP_INFO, 1)[0]


async def _connect(
    source: Node, target: Node, protocol: int
) -> tuple[socket.socket, socket.socket]:
    loop = asyncio.get_running_loop()
    client = source.socket(proto=protocol)
    with target.socket(proto=protocol) as listener:
        listener.bind((target.ipv4, 0))
        listener.listen()
        for sock in client, listener:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.connect_ex(listener.getsockname())  # asyncio's own connect rejects MPTCP
        server, _ = await loop.sock_accept(listener)
    return client, server


async def _echo(client: socket.socket, server: socket.socket, number: int) -> None:
    """Skips the bytes of earlier echoes that were given up."""
    loop, message = asyncio.get_running_loop(), bytes([number % 256])
    for sender, receiver in (client, server), (server, client):
        await loop.sock_sendall(sender, message)
        while (received := await loop.sock_recv(receiver, 1)) != message:
            if not received:
                raise ConnectionResetError("the connection ended")
