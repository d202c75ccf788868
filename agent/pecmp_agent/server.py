"""Serves the socket of `wire`. Any local user may connect, so everything here is bounded."""

import asyncio
import errno
import json
import os
import socket
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from pecmp.errors import InputError, PecmpError
from pecmp_agent import wire
from pecmp_runtime import netns
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

MAX_CALLS_PER_USER = 64
CALL_SECONDS = 5.0


@dataclass(frozen=True)
class Request:
    operation: str
    arguments: dict[str, Any]
    socket: socket.socket | None
    privileged: bool  # the caller is root or the agent's own user


Handler = Callable[[Request], Awaitable[object]]


def claim(node: str, namespace: str | None) -> socket.socket:
    """The listening socket. Holding it also keeps a second agent out of the namespace."""
    with netns.entered(namespace):
        listener = wire.new_socket()
    try:
        listener.bind(wire.ADDRESS)
    except OSError as error:
        listener.close()
        if error.errno != errno.EADDRINUSE:
            raise
        raise PecmpError(
            f"an agent already runs in the network namespace of {node}",
            remedy="stop it, or check --netns",
        ) from None
    listener.listen(socket.SOMAXCONN)
    listener.setblocking(False)
    return listener


async def serve_requests(listener: socket.socket, handler: Handler) -> None:
    calls: Counter[int] = Counter()

    async def attend(connection: socket.socket, uid: int) -> None:
        try:
            with connection, suppress(OSError):  # the caller left, or took too long
                async with asyncio.timeout(CALL_SECONDS):
                    connection.send(await _answer(connection, uid, handler))
        finally:
            calls[uid] -= 1

    async with asyncio.TaskGroup() as group:
        while True:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            uid = wire.peer_uid(connection)
            if calls[uid] < MAX_CALLS_PER_USER:
                calls[uid] += 1
                group.create_task(attend(connection, uid))
            else:
                connection.close()
            await asyncio.sleep(0)  # accepting never waits while callers queue


async def _answer(connection: socket.socket, uid: int, handler: Handler) -> bytes:
    await _readable(connection)
    data, descriptors, _, _ = socket.recv_fds(connection, wire.MAX_REQUEST_BYTES, 1)
    with ExitStack() as stack:
        for descriptor in descriptors:
            stack.callback(os.close, descriptor)
        try:
            operation, arguments = _parse(data)
            subject = stack.enter_context(_as_socket(descriptors[0])) if descriptors else None
            request = Request(operation, arguments, subject, uid in (0, os.geteuid()))
            reply = _encode(result=await handler(request))
        except InputError as error:
            reply = _encode(error=error.problems[0].cause, remedy=error.problems[0].remedy)
        except PecmpError as error:
            reply = _encode(error=str(error), retry=isinstance(error, wire.AgentUnavailable))
        except Exception as error:  # no request may end the daemon
            log.exception("request failed")
            reply = _encode(error=repr(error))
    return reply if len(reply) <= wire.MAX_REPLY_BYTES else _encode(error="the reply is too long")


def _parse(data: bytes) -> tuple[str, dict[str, Any]]:
    try:
        message = json.loads(data)
    except (ValueError, RecursionError):
        message = None
    match message:
        case {"version": wire.VERSION, "operation": str(operation), "arguments": dict(arguments)}:
            return operation, arguments
    raise InputError.of(
        f"the request is not one of version {wire.VERSION} within {wire.MAX_REQUEST_BYTES} bytes",
        "use the library of the agent's release",
    )


def _as_socket(descriptor: int) -> socket.socket:
    copy = os.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise InputError.of("the descriptor is not a socket", "pass a TCP or UDP socket") from None


def _encode(**reply: object) -> bytes:
    return json.dumps(reply).encode()


async def _readable(connection: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(connection)
