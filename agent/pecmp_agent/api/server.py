"""Answers `client.AgentClient`. Any local user may connect, so everything here is bounded."""

import asyncio
import errno
import inspect
import json
import os
import socket
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from ipaddress import ip_address
from typing import Any

from pecmp.errors import InputError, PecmpError
from pecmp_agent.api import protocol
from pecmp_agent.api.protocol import MAX_REPLY_BYTES, MAX_REQUEST_BYTES
from pecmp_agent.bpf import structs
from pecmp_agent.host import BpfHost, Host
from pecmp_agent.settings import Mode, Steering
from pecmp_agent.steering import NoTable, spread
from pecmp_runtime import netns
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

MAX_CALLS_PER_USER = 64
CALL_SECONDS = 5.0
EVENTS_PER_REPLY = 400

_FAMILIES = (socket.AF_INET, socket.AF_INET6)
_PROTOCOLS = (socket.IPPROTO_TCP, socket.IPPROTO_UDP)


@dataclass(frozen=True)
class Request:
    operation: str
    arguments: dict[str, Any]
    socket: socket.socket | None
    privileged: bool  # the caller is root or the agent's own user


def claim(node: str, namespace: str | None) -> socket.socket:
    """The listening socket. Holding it also keeps a second agent out of the namespace."""
    with netns.entered(namespace):
        listener = protocol.new_socket()
    try:
        listener.bind(protocol.ADDRESS)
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


async def serve_requests(listener: socket.socket, host: Host) -> None:
    calls: Counter[int] = Counter()

    async def attend(connection: socket.socket, uid: int) -> None:
        try:
            with connection, suppress(OSError):  # the caller left, or took too long
                async with asyncio.timeout(CALL_SECONDS):
                    connection.send(await _answer(connection, uid, host))
        finally:
            calls[uid] -= 1

    async with asyncio.TaskGroup() as group:
        while True:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            uid = protocol.peer_uid(connection)
            if calls[uid] < MAX_CALLS_PER_USER:
                calls[uid] += 1
                group.create_task(attend(connection, uid))
            else:
                connection.close()
            await asyncio.sleep(0)  # accepting never waits while callers queue


async def _answer(connection: socket.socket, uid: int, host: Host) -> bytes:
    await _readable(connection)
    data, descriptors, _, _ = socket.recv_fds(connection, MAX_REQUEST_BYTES, 1)
    with ExitStack() as stack:
        for descriptor in descriptors:
            stack.callback(os.close, descriptor)
        try:
            operation, arguments = _parse(data)
            sock = stack.enter_context(_as_socket(descriptors[0])) if descriptors else None
            request = Request(operation, arguments, sock, uid in (0, os.geteuid()))
            reply = _encode(result=await _perform(host, request))
        except InputError as error:
            reply = _encode(error=error.problems[0].cause, remedy=error.problems[0].remedy)
        except PecmpError as error:
            retry = isinstance(error, NoTable)
            reply = _encode(error=str(error), retry=retry, fields=(error.cause, error.remedy))
        except Exception as error:  # no request may end the daemon
            log.exception("request failed")
            reply = _encode(error=repr(error))
    return reply if len(reply) <= MAX_REPLY_BYTES else _encode(error="the reply is too long")


def _parse(data: bytes) -> tuple[str, dict[str, Any]]:
    try:
        message = json.loads(data)
    except (ValueError, RecursionError):
        message = None
    match message:
        case {"version": protocol.VERSION, "operation": str(name), "arguments": dict(arguments)}:
            return name, arguments
    raise InputError.of(
        f"the request is not one of version {protocol.VERSION} within {MAX_REQUEST_BYTES} bytes",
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


async def _perform(host: Host, request: Request) -> object:
    operation = _OPERATIONS.get(request.operation)
    if operation is None:
        raise InputError.of(f"the agent cannot {request.operation!r}", "upgrade it")
    try:
        inspect.signature(operation).bind(host, request, **request.arguments)
    except TypeError as error:
        raise InputError.of(f"{request.operation}: {error}", "check the request") from None
    return await operation(host, request, **request.arguments)


async def _selectors(host: Host, request: Request) -> object:
    active = host.state().active
    if active is None or (table := host.tables[active]) is None:
        raise NoTable(host.node)
    selectors = table.selectors
    return {
        "field": selectors.field,
        "codes": selectors.codes[active][: len(selectors.offsets)],
        "successors": selectors.successors,
        "bpf": isinstance(host, BpfHost),
    }


async def _events(host: Host, request: Request, after: object) -> object:
    if not request.privileged:
        raise PecmpError("events tell of other users' connections, so only root may read them")
    if not isinstance(after, int) or after < 0:
        raise InputError.of(f"{after!r} is not a cursor", "pass 0, or the last page's")
    host = _with_bpf(host)
    if after + EVENTS_PER_REPLY > host.events.end:
        host.collect_events()
    page = host.events.read(after, EVENTS_PER_REPLY)
    return asdict(page) | {"overflowed": host.datapath.counters().events_dropped}


async def _connection(host: Host, request: Request) -> object:
    judged = _with_bpf(host).census().of_socket(_ip_socket(request))
    if judged is None:
        return None
    protected, marking, found = judged
    return {
        "protected": protected,
        "marking": marking.name.lower(),
        "row": found.path.end.row,
        "repaths": found.path.repaths,
        "follows": found.path.follows,
        "timeouts": found.timeouts,
        "recovery_seconds": found.recovery_ns / 1e9 or None,
    }


async def _repath(host: Host, request: Request) -> None:
    descriptor, datapath = _ip_socket(request).fileno(), _with_bpf(host).datapath
    options = datapath.options(descriptor)
    options.repaths += 1
    datapath.set_options(descriptor, options)


async def _paths(host: Host, request: Request, destination: object) -> object:
    paths = await _with_bpf(host).steerings.paths_to(_destination(request, destination))
    ordered, first = spread(paths), 0
    if ordered and request.socket:
        # Groups start at different paths, and both ends of one group at the same.
        sock = _ip_socket(request)
        with suppress(OSError):
            first = (sock.getsockname()[1] + sock.getpeername()[1]) // 2
    return [asdict(ordered[(first + n) % len(ordered)]) for n in range(len(ordered))]


async def _steer(host: Host, request: Request, **fields: object) -> object:
    host, steering = _with_bpf(host), _steering(request, **fields)
    descriptor = _ip_socket(request).fileno()
    _set_steering(host, descriptor, await host.steerings.add(steering))
    return steering.destination


async def _steered(host: Host, request: Request, **fields: object) -> object:
    paths = _with_bpf(host).steerings.paths_of(_steering(request, **fields))
    return [asdict(path) for path in paths]


async def _release(host: Host, request: Request) -> None:
    _set_steering(_with_bpf(host), _ip_socket(request).fileno(), 0)


async def _exempt(host: Host, request: Request) -> None:
    _with_bpf(host).datapath.leave_unmarked(_ip_socket(request).fileno())


_OPERATIONS: dict[str, Any] = {
    "selectors": _selectors,
    "events": _events,
    "connection": _connection,
    "repath": _repath,
    "paths": _paths,
    "steer": _steer,
    "steered": _steered,
    "release": _release,
    "exempt": _exempt,
}


def _set_steering(host: BpfHost, descriptor: int, steering_id: int) -> None:
    repaths = host.datapath.options(descriptor).repaths
    host.datapath.set_options(descriptor, structs.SocketOptions(steering_id, repaths))


def _with_bpf(host: Host) -> BpfHost:
    if not isinstance(host, BpfHost):
        raise PecmpError(f"the agent of {host.node} runs without BPF", remedy="use `Watchdog`")
    return host


def _ip_socket(request: Request) -> socket.socket:
    sock = request.socket
    if sock is None or sock.family not in _FAMILIES or sock.proto not in _PROTOCOLS:
        raise InputError.of("this is not a TCP or UDP socket", "pass one")
    return sock


def _destination(request: Request, given: object) -> str:
    """The given name or address, or else the socket's peer."""
    if isinstance(given, str):
        return given
    try:
        peer = ip_address(_ip_socket(request).getpeername()[0])
    except OSError:
        raise InputError.of("the socket is not connected", "connect it, or pass `to`") from None
    return str(getattr(peer, "ipv4_mapped", None) or peer)


def _steering(request: Request, **fields: object) -> Steering:
    match fields:
        case {
            "mode": "pin" | "soft_pin" | "spray" as mode,
            "via": list(via),
            "ports": list(ports),
        } if all(isinstance(name, str) for name in via + ports):
            destination = _destination(request, fields.get("destination"))
            return Steering(Mode(mode), destination, tuple(sorted(set(via))), tuple(ports))
    raise InputError.of("the request names no path", "give `via` a list of switches' names")
