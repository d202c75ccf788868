"""What an agent does for a caller of `client.AgentClient`."""

import inspect
import socket
from contextlib import suppress
from dataclasses import asdict
from ipaddress import ip_address
from typing import Any

from pecmp.errors import InputError, PecmpError
from pecmp_agent import layout, wire
from pecmp_agent.host import BpfHost, Host
from pecmp_agent.intents import Intent, Mode, spread
from pecmp_agent.server import Request

EVENTS_PER_REPLY = 400

_FAMILIES = (socket.AF_INET, socket.AF_INET6)
_PROTOCOLS = (socket.IPPROTO_TCP, socket.IPPROTO_UDP)


async def perform(host: Host, request: Request) -> object:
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
        raise wire.no_table(host.node)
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
    found = _with_bpf(host).datapath.connection(_subject(request).fileno())
    return found and {
        "protected": found.watched,
        "marking": layout.Marking(found.marking).name.lower(),
        "row": found.course.end.row,
        "repaths": found.course.repaths,
        "follows": found.course.follows,
        "timeouts": found.timeouts,
        "recovery_seconds": found.recovery_ns / 1e9 or None,
    }


async def _repath(host: Host, request: Request) -> None:
    descriptor, datapath = _subject(request).fileno(), _with_bpf(host).datapath
    order = datapath.order(descriptor)
    order.repaths += 1
    datapath.set_order(descriptor, order)


async def _paths(host: Host, request: Request, destination: object) -> object:
    paths = await _with_bpf(host).steering.paths_to(_destination(request, destination))
    ordered, first = spread(paths), 0
    if ordered and request.socket:
        # Groups start at different paths, and both ends of one group at the same.
        subject = _subject(request)
        with suppress(OSError):
            first = (subject.getsockname()[1] + subject.getpeername()[1]) // 2
    return [asdict(ordered[(first + n) % len(ordered)]) for n in range(len(ordered))]


async def _steer(host: Host, request: Request, **fields: object) -> object:
    host, intent = _with_bpf(host), _intent(request, **fields)
    descriptor = _subject(request).fileno()
    _order(host, descriptor, intent=await host.steering.add(intent))
    return intent.destination


async def _steered(host: Host, request: Request, **fields: object) -> object:
    return [asdict(path) for path in _with_bpf(host).steering.paths_of(_intent(request, **fields))]


async def _release(host: Host, request: Request) -> None:
    _order(_with_bpf(host), _subject(request).fileno(), intent=0)


_OPERATIONS: dict[str, Any] = {
    "selectors": _selectors,
    "events": _events,
    "connection": _connection,
    "repath": _repath,
    "paths": _paths,
    "steer": _steer,
    "steered": _steered,
    "release": _release,
}


def _order(host: BpfHost, descriptor: int, intent: int) -> None:
    repaths = host.datapath.order(descriptor).repaths
    host.datapath.set_order(descriptor, layout.Order(intent, repaths))


def _with_bpf(host: Host) -> BpfHost:
    if not isinstance(host, BpfHost):
        raise PecmpError(
            f"the agent of {host.node} runs without BPF", remedy="only `Watchdog` works with it"
        )
    return host


def _subject(request: Request) -> socket.socket:
    subject = request.socket
    if subject is None or subject.family not in _FAMILIES or subject.proto not in _PROTOCOLS:
        raise InputError.of("this is not a TCP or UDP socket", "pass one")
    return subject


def _destination(request: Request, given: object) -> str:
    """The given name or address, or else the socket's peer."""
    if isinstance(given, str):
        return given
    try:
        peer = ip_address(_subject(request).getpeername()[0])
    except OSError:
        raise InputError.of("the socket is not connected", "connect it, or pass `to`") from None
    return str(getattr(peer, "ipv4_mapped", None) or peer)


def _intent(request: Request, **fields: object) -> Intent:
    match fields:
        case {
            "mode": "pin" | "soft_pin" | "spray" as mode,
            "via": list(via),
            "ports": list(ports),
        } if all(isinstance(name, str) for name in via + ports):
            destination = _destination(request, fields.get("destination"))
            return Intent(Mode(mode), destination, tuple(sorted(set(via))), tuple(ports))
    raise InputError.of("the request names no path", "give `via` a list of switches' names")
