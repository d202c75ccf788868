"""Answers `client.AgentClient`. Any local user may connect, so see `callers.py`."""

import asyncio
import inspect
import json
import os
import socket
from collections.abc import Awaitable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from ipaddress import ip_address
from threading import Thread
from typing import TYPE_CHECKING, Any

from pecmp.errors import InputError, PecmpError
from pecmp_agent.api import protocol
from pecmp_agent.api.callers import Caller, Callers
from pecmp_agent.api.protocol import MAX_REPLY_BYTES, MAX_REQUEST_BYTES
from pecmp_agent.host import BpfHost, Host
from pecmp_agent.settings import Mode, Steering
from pecmp_agent.steering import NoTable, spread
from pecmp_runtime import netns
from pecmp_runtime.logs import get_logger

if TYPE_CHECKING:
    from pecmp.paths import HopPath

log = get_logger(__name__)

CALL_SECONDS = 5.0
EVENTS_PER_REPLY = 400

_CLOSE_SECONDS = 1.0
_FAMILIES = (socket.AF_INET, socket.AF_INET6)
_PROTOCOLS = (socket.IPPROTO_TCP, socket.IPPROTO_UDP)


@dataclass(frozen=True)
class Request:
    """Any call on `socket` but `fileno` belongs in the caller's thread."""

    operation: str
    arguments: dict[str, Any]
    socket: socket.socket | None
    uid: int
    caller: Caller

    @property
    def user(self) -> int:
        """The agent's own user counts as root."""
        return 0 if self.uid == os.geteuid() else self.uid


@contextmanager
def claim(node: str, namespace: str | None) -> Iterator[socket.socket]:
    """The listening socket. Holding it also keeps a second agent out of the namespace."""
    with netns.entered(namespace):
        listener = protocol.CLAIM.take(node)
    try:
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
        yield listener
    finally:  # it may hold callers' descriptors, but gives up its name before it closes those
        closer = Thread(target=listener.close, daemon=True)
        closer.start()
        closer.join(_CLOSE_SECONDS)


async def serve_requests(listener: socket.socket, host: Host) -> None:
    callers = Callers()

    async def attend(connection: socket.socket, uid: int, caller: Caller) -> None:
        descriptors = ExitStack()
        try:
            with suppress(OSError):  # the caller left, or took too long
                async with asyncio.timeout(CALL_SECONDS):
                    await _readable(connection)
                    receive = partial(_receive, connection, descriptors, uid, caller)
                    reply = await _answer(host, caller.run(receive))
                    await caller.run(descriptors.close)  # so that the caller's close is the last
                    await caller.run(partial(connection.send, reply))
        finally:
            caller.end_call(partial(_close, descriptors, connection))

    async with asyncio.TaskGroup() as group:
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:  # as when the machine is out of descriptors
                log.warning("cannot take a call", node=host.node, cause=str(error))
                await asyncio.sleep(1)
                continue
            uid = protocol.peer_uid(connection)
            if caller := callers.admit(connection, uid):
                group.create_task(attend(connection, uid, caller))
            await asyncio.sleep(0)  # accepting never waits while callers queue


def _receive(connection: socket.socket, opened: ExitStack, uid: int, caller: Caller) -> Request:
    data, descriptors, _, _ = socket.recv_fds(connection, MAX_REQUEST_BYTES, 1)
    for descriptor in descriptors:
        opened.callback(os.close, descriptor)
    sock = opened.enter_context(_as_socket(descriptors[0])) if descriptors else None
    return Request(*_parse(data), sock, uid, caller)


def _close(descriptors: ExitStack, connection: socket.socket) -> None:
    with connection, suppress(OSError):  # a file system may fail a close, which closes all the same
        descriptors.close()


async def _answer(host: Host, request: Awaitable[Request]) -> bytes:
    try:
        reply = _encode(result=await _perform(host, await request))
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


@contextmanager
def _as_socket(descriptor: int) -> Iterator[socket.socket]:
    try:
        sock = socket.socket(fileno=descriptor)
    except OSError:
        raise InputError.of("the descriptor is not a socket", "pass a TCP or UDP socket") from None
    try:
        yield sock
    finally:
        sock.detach()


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
    if request.user:
        raise PecmpError("events tell of other users' connections, so only root may read them")
    if not isinstance(after, int) or after < 0:
        raise InputError.of(f"{after!r} is not a cursor", "pass 0, or the last page's")
    host = _with_bpf(host)
    if after + EVENTS_PER_REPLY > host.events.end:
        host.collect_events()
    page = host.events.read(after, EVENTS_PER_REPLY)
    return asdict(page) | {"overflowed": host.datapath.counters().events_dropped}


async def _connection(host: Host, request: Request) -> object:
    judge = partial(_with_bpf(host).census().of_socket, _ip_socket(request))
    judged = await request.caller.run(judge)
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
    paths = await _with_bpf(host).steerings.paths_to(await _destination(request, destination))
    return await request.caller.run(partial(_in_order, request, paths))


def _in_order(request: Request, paths: list["HopPath"]) -> object:
    ordered, first = spread(paths), 0
    if ordered and request.socket:
        # Groups start at different paths, and both ends of one group at the same.
        sock = _ip_socket(request)
        with suppress(OSError):
            first = (sock.getsockname()[1] + sock.getpeername()[1]) // 2
    return [asdict(ordered[(first + n) % len(ordered)]) for n in range(len(ordered))]


async def _steer(host: Host, request: Request, **fields: object) -> object:
    host, steering = _with_bpf(host), await _steering(request, **fields)
    descriptor = _ip_socket(request).fileno()
    steering_id = await host.steerings.add(steering, request.user)
    host.steerings.assign(descriptor, steering_id, request.user)
    return steering.destination


async def _steered(host: Host, request: Request, **fields: object) -> object:
    paths = _with_bpf(host).steerings.paths_of(await _steering(request, **fields))
    return [asdict(path) for path in paths]


async def _release(host: Host, request: Request) -> None:
    _with_bpf(host).steerings.assign(_ip_socket(request).fileno(), 0, request.user)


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


def _with_bpf(host: Host) -> BpfHost:
    if not isinstance(host, BpfHost):
        raise PecmpError(f"the agent of {host.node} runs without BPF", remedy="use `Watchdog`")
    return host


def _ip_socket(request: Request) -> socket.socket:
    sock = request.socket
    if sock is None or sock.family not in _FAMILIES or sock.proto not in _PROTOCOLS:
        raise InputError.of("this is not a TCP or UDP socket", "pass one")
    return sock


async def _destination(request: Request, given: object) -> str:
    """The given name or address, or else the socket's peer."""
    if isinstance(given, str):
        return given
    try:
        peer = ip_address((await request.caller.run(_ip_socket(request).getpeername))[0])
    except OSError:
        raise InputError.of("the socket is not connected", "connect it, or pass `to`") from None
    return str(getattr(peer, "ipv4_mapped", None) or peer)


async def _steering(request: Request, **fields: object) -> Steering:
    match fields:
        case {
            "mode": "pin" | "soft_pin" | "spray" as mode,
            "via": list(via),
            "ports": list(ports),
        } if all(isinstance(name, str) for name in via + ports):
            destination = await _destination(request, fields.get("destination"))
            return Steering(Mode(mode), destination, tuple(sorted(set(via))), tuple(ports))
    raise InputError.of("the request names no path", "give `via` a list of switches' names")
