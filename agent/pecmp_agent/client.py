"""Talks to the agent of a network namespace. Applications want `pecmp_agent.library` instead."""

import json
import socket
import struct
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol

from pecmp.errors import InputError, PecmpError
from pecmp_agent.api import protocol
from pecmp_agent.api.protocol import AgentUnavailable
from pecmp_agent.events import Cause, Event, EventKind, EventPage
from pecmp_runtime import netns as namespaces
from pecmp_runtime.claims import trusted_users

__all__ = ["AgentClient", "AgentUnavailable", "ConnectionInfo", "Socket"]

TIMEOUT_SECONDS = 10.0


class Socket(Protocol):
    """A socket, or asyncio's wrapper of one."""

    def fileno(self) -> int: ...


@dataclass(frozen=True, slots=True)
class ConnectionInfo:
    protected: bool  # it is open, and able to fail over
    marking: str  # row, application, pin, soft_pin, spray or subflow: what decided its last packet
    row: int
    repaths: int
    follows: int
    timeouts: int
    recovery_seconds: float | None  # of the latest recovery


class AgentClient:
    """Blocking. It holds no connection between calls, so it outlives a restart of the agent."""

    def __init__(self, netns: str | PathLike[str] | None = None) -> None:
        self._netns = netns

    def events(self, after: int = 0) -> EventPage:
        """All events since a cursor. `dropped` includes all that the kernel has ever dropped."""
        events: list[Event] = []
        dropped = 0
        while True:
            page = self.call("events", after=after)
            after, dropped = page["cursor"], dropped + page["dropped"]
            if not page["events"]:
                return EventPage(events, after, dropped + page["overflowed"])
            for fields in page["events"]:
                fields.update(kind=EventKind(fields["kind"]), cause=Cause(fields["cause"]))
                events.append(Event(**fields))

    def connection(self, sock: Socket) -> ConnectionInfo | None:
        """None if the socket is outside the agent's scope."""
        fields = self.call("connection", sock)
        return ConnectionInfo(**fields) if fields else None

    def call(self, operation: str, sock: Socket | None = None, **arguments: object) -> Any:
        if sock is not None and sock.fileno() < 0:
            raise InputError.of("the socket is closed", "pass an open one")
        request = {"version": protocol.VERSION, "operation": operation, "arguments": arguments}
        reply = json.loads(self._exchange(json.dumps(request).encode(), sock))
        if "remedy" in reply:
            raise InputError.of(reply["error"], reply["remedy"])
        if "error" in reply:
            cause, remedy = reply.get("fields", (reply["error"], None))  # older agents send none
            raise (AgentUnavailable if reply.get("retry") else PecmpError)(cause, remedy=remedy)
        return reply["result"]

    def _exchange(self, request: bytes, sock: Socket | None) -> bytes:
        try:
            with namespaces.entered(self._netns):
                connection = _connect()
            with connection:
                connection.settimeout(TIMEOUT_SECONDS)
                socket.send_fds(connection, [request], [sock.fileno()] if sock else [])
                reply = connection.recv(protocol.MAX_REPLY_BYTES)
        except OSError as error:
            cause = error.strerror or "timed out"
            raise AgentUnavailable(
                f"no agent answers ({cause})", remedy="start `pecmp agent`"
            ) from error
        if not reply:
            raise AgentUnavailable("the agent hung up (busy or restarting)", remedy="try again")
        return reply


def _connect() -> socket.socket:
    """Anyone can bind an abstract name, and would then be handed our sockets."""
    with suppress(OSError, AgentUnavailable):
        return _connect_to(protocol.ADDRESS, [0], patient=False)
    addresses = []
    with suppress(OSError):
        addresses = protocol.CLAIM.holders()
    return _connect_to([*addresses, protocol.ADDRESS][0], trusted_users(), patient=bool(addresses))


def _connect_to(address: str, trusted: list[int], *, patient: bool) -> socket.socket:
    with ExitStack() as on_failure:
        connection = on_failure.enter_context(protocol.new_socket())
        # Only a blocking socket waits for room in the listener's queue.
        connection.settimeout(None if patient else 0)
        limit = struct.pack("ll", int(TIMEOUT_SECONDS), 0)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
        connection.connect(address)
        if (uid := protocol.peer_uid(connection)) not in trusted:
            raise AgentUnavailable(
                f"the agent's socket belongs to user {uid}",
                remedy=f"set PECMP_AGENT_UID={uid} to trust it",
            )
        on_failure.pop_all()
    return connection
