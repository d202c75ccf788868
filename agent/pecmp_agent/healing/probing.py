"""Sends and counts probes, on the controller's orders.

A probe is never answered, so nobody can use an agent to reflect traffic. The port is open only
during a survey, and only datagrams with that survey's secret are counted.
"""

import asyncio
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from pecmp.errors import PecmpError
from pecmp.packet import Address
from pecmp_agent.healing.tracing import FAMILIES, Flows, code_in
from pecmp_runtime import netns
from pecmp_runtime.node.probe_orders import Expiry, ProbeTarget

_PROBE = struct.Struct("!4sQI")  # the magic, the survey's token and the path's number
_MAGIC = b"PEC\x01"
_BURST, _PAUSE = 32, 0.002  # which keeps a host below 16,000 probes a second
_READS_AT_ONCE = 16_384  # more than the buffer holds; only a flood gets this far
_BUFFER_BYTES = 4 * 2**20
_SO_RCVBUFFORCE, _SO_MEMINFO, _IPV6_FLOWINFO, _IPV6_AUTOFLOWLABEL = 33, 55, 11, 70
_MEMINFO = struct.Struct("9I")  # the last is the count of drops
_CONTROL_BYTES = socket.CMSG_SPACE(4)
_TELL_MARKS = {
    4: (socket.IPPROTO_IP, socket.IP_RECVTOS),
    6: (socket.IPPROTO_IPV6, _IPV6_FLOWINFO),
}
_TTL = {4: (socket.IPPROTO_IP, socket.IP_TTL), 6: (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT)}

_Control = tuple[int, int, bytes]


@dataclass
class _Survey:
    address: Address
    flow_label: bool
    codes: dict[int, int]  # by path, as are the next two
    counts: dict[int, int]
    drops_before: int
    flows: Flows
    changed: dict[int, int] = field(default_factory=dict)


class HostProber:
    """`exempt` is given each socket that sends, and keeps the agent from marking its packets."""

    def __init__(self, namespace: str | None, exempt: Callable[[int], None], port: int = 0) -> None:
        self._namespace = namespace
        self._exempt = exempt
        self._port = port
        self._listeners: dict[Address, socket.socket] = {}
        self._surveys: dict[int, _Survey] = {}  # by token

    def listen(
        self,
        token: int,
        address: Address,
        paths: Sequence[int],
        codes: Sequence[int] = (),
        flow_label: bool = False,
    ) -> int:
        self.forget(token)
        if address not in self._listeners:
            self._listeners[address] = self._open_listener(address)
        listener = self._listeners[address]
        flows = Flows(self._namespace, address, flow_label, self._sender)
        expected, counts = dict(zip(paths, codes, strict=False)), dict.fromkeys(paths, 0)
        self._surveys[token] = _Survey(
            address, flow_label, expected, counts, _drops(listener), flows
        )
        return int(listener.getsockname()[1])

    def count(self, token: int) -> dict[int, int]:
        survey = self._survey(token)
        listener = self._listeners[survey.address]
        self._read(listener)  # so that a busy agent is not taken for a lossy path
        if _drops(listener) != survey.drops_before:
            raise PecmpError("its socket overflowed")
        return survey.counts

    def changed(self, token: int) -> dict[int, int]:
        return self._survey(token).changed

    def expiries(self, token: int) -> Iterable[Expiry]:
        return self._survey(token).flows.expiries()

    def forget(self, token: int | None = None) -> None:
        for known in list(self._surveys):
            if token in (None, known):
                self._surveys.pop(known).flows.close()
        for address in self._listeners.keys() - {one.address for one in self._surveys.values()}:
            with self._listeners.pop(address) as listener:
                asyncio.get_running_loop().remove_reader(listener)

    async def send(
        self, token: int, targets: Sequence[ProbeTarget], rounds: int, flow_label: bool
    ) -> dict[int, int]:
        sent: Counter[int] = Counter()
        probes = [(target, _envelope(target, flow_label)) for target in targets]
        tried = 0
        for _ in range(rounds if targets else 0):
            # A new source port each round finds a fault that hits only some flows.
            with self._sender(targets[0].address.version) as fresh:
                for target, (control, address) in probes:
                    sender, payload = fresh, _PROBE.pack(_MAGIC, token, target.path)
                    if target.flow:
                        sender, payload = self._survey(token).flows.prepare(target, payload)
                    with suppress(OSError):  # what never left says nothing about the path
                        sender.sendmsg([payload], control, 0, address)
                        sent[target.path] += 1
                    tried += 1
                    if not tried % _BURST:
                        await asyncio.sleep(_PAUSE)
        return sent

    def _survey(self, token: int) -> _Survey:
        if token not in self._surveys:
            raise PecmpError("the agent does not know this survey")
        return self._surveys[token]

    def _socket(self, version: int) -> socket.socket:
        with netns.entered(self._namespace):
            return socket.socket(FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def _sender(self, version: int) -> socket.socket:
        sender = self._socket(version)
        if version == 6:  # or selector 0 would get a random label
            sender.setsockopt(socket.IPPROTO_IPV6, _IPV6_AUTOFLOWLABEL, 0)
        self._exempt(sender.fileno())
        return sender

    def _open_listener(self, address: Address) -> socket.socket:
        listener = self._socket(address.version)
        try:
            listener.bind((str(address), self._port))
        except OSError as error:
            listener.close()
            cause = f"cannot listen on its IPv{address.version} address in the fabric file"
            raise PecmpError(f"{cause} ({error.strerror})") from error
        listener.setsockopt(*_TELL_MARKS[address.version], 1)
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with suppress(PermissionError):
                listener.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
        asyncio.get_running_loop().add_reader(listener, self._read, listener)
        return listener

    def _read(self, listener: socket.socket) -> None:
        with suppress(BlockingIOError):
            for _ in range(_READS_AT_ONCE):
                data, control, *_ = listener.recvmsg(_PROBE.size + 1, _CONTROL_BYTES)
                if len(data) == _PROBE.size:
                    magic, token, path = _PROBE.unpack(data)
                    survey = self._surveys.get(token)
                    if magic == _MAGIC and survey and path in survey.counts:
                        survey.counts[path] += 1
                        # Linux tells nothing of an IPv6 header whose class and label are 0.
                        code = code_in(control[0][2], survey.flow_label) if control else 0
                        if code != survey.codes.get(path, code):
                            survey.changed[path] = code


def _envelope(target: ProbeTarget, flow_label: bool) -> tuple[list[_Control], tuple[str, int]]:
    """What `sendmsg` takes beside the payload."""
    version = target.address.version
    if flow_label:
        control = [(socket.IPPROTO_IPV6, _IPV6_FLOWINFO, struct.pack("!I", target.code))]
    elif version == 6:
        control = [(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, struct.pack("i", target.code << 2))]
    else:
        control = [(socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", target.code << 2))]
    if target.ttl:
        control.append((*_TTL[version], struct.pack("i", target.ttl)))
    return control, (str(target.address), target.port)


def _drops(listener: socket.socket) -> int:
    info = listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
    return int(_MEMINFO.unpack(info)[-1])
