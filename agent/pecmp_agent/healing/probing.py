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
from ipaddress import IPv4Address, IPv6Address

from pecmp.errors import PecmpError
from pecmp_runtime import netns
from pecmp_runtime.node.probe_orders import ProbeTarget

_PROBE = struct.Struct("!4sQI")  # the magic, the survey's token and the path's number
_MAGIC = b"PEC\x01"
_BURST, _PAUSE = 32, 0.002  # which keeps a host below 16,000 probes a second
_READS_AT_ONCE = 16_384  # more than the buffer holds; only a flood gets this far
_BUFFER_BYTES = 4 * 2**20
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_SO_RCVBUFFORCE, _SO_MEMINFO, _IPV6_FLOWINFO = 33, 55, 11
_MEMINFO = struct.Struct("9I")  # the last is the count of drops


class HostProber:
    """`exempt` is given each socket that sends, and keeps the agent from marking its packets."""

    def __init__(self, namespace: str | None, exempt: Callable[[int], None], port: int = 0) -> None:
        self._namespace = namespace
        self._exempt = exempt
        self._port = port
        self._listener: socket.socket | None = None
        self._counts: dict[int, dict[int, int]] = {}  # by token and path
        self._drops_before: dict[int, int] = {}  # by token

    def listen(self, token: int, address: IPv4Address | IPv6Address, paths: Iterable[int]) -> int:
        self._listener = self._listener or self._open_listener(address)
        if self._listener.family != _FAMILIES[address.version]:
            raise PecmpError("a survey of an earlier version is still running")
        self._counts[token] = dict.fromkeys(paths, 0)
        self._drops_before[token] = _drops(self._listener)
        return int(self._listener.getsockname()[1])

    def count(self, token: int) -> dict[int, int]:
        if self._listener is None or token not in self._counts:
            raise PecmpError("the agent does not know this survey")
        self._read(self._listener)  # so that a busy agent is not taken for a lossy path
        if _drops(self._listener) != self._drops_before[token]:
            raise PecmpError("its socket overflowed")
        return self._counts[token]

    def forget(self, token: int | None = None) -> None:
        for known in list(self._counts):
            if token in (None, known):
                del self._counts[known], self._drops_before[known]
        if self._listener and not self._counts:
            asyncio.get_running_loop().remove_reader(self._listener)
            self._listener.close()
            self._listener = None

    async def send(
        self, token: int, targets: Sequence[ProbeTarget], rounds: int, flow_label: bool
    ) -> dict[int, int]:
        sent: Counter[int] = Counter()
        probes = [(target.path, _datagram(token, target, flow_label)) for target in targets]
        tried = 0
        for _ in range(rounds if targets else 0):
            # A new source port each round finds a fault that hits only some flows.
            with self._socket(targets[0].address.version) as sender:
                self._exempt(sender.fileno())
                for path, datagram in probes:
                    with suppress(OSError):  # what never left says nothing about the path
                        sender.sendmsg(*datagram)
                        sent[path] += 1
                    tried += 1
                    if not tried % _BURST:
                        await asyncio.sleep(_PAUSE)
        return sent

    def _socket(self, version: int) -> socket.socket:
        with netns.entered(self._namespace):
            return socket.socket(_FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def _open_listener(self, address: IPv4Address | IPv6Address) -> socket.socket:
        listener = self._socket(address.version)
        try:
            listener.bind((str(address), self._port))
        except OSError as error:
            listener.close()
            raise PecmpError(f"cannot listen on {address}: {error.strerror}") from error
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with suppress(PermissionError):
                listener.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
        asyncio.get_running_loop().add_reader(listener, self._read, listener)
        return listener

    def _read(self, listener: socket.socket) -> None:
        with suppress(BlockingIOError):
            for _ in range(_READS_AT_ONCE):
                if len(data := listener.recv(_PROBE.size + 1)) == _PROBE.size:
                    magic, token, path = _PROBE.unpack(data)
                    if magic == _MAGIC and path in self._counts.get(token, ()):
                        self._counts[token][path] += 1


def _datagram(
    token: int, target: ProbeTarget, flow_label: bool
) -> tuple[list[bytes], list[tuple[int, int, bytes]], int, tuple[str, int]]:
    """The arguments of `sendmsg`. A flow label goes with IPv6, and DSCP with IPv4."""
    if flow_label:
        marking = socket.IPPROTO_IPV6, _IPV6_FLOWINFO, struct.pack("!I", target.code)
    else:
        marking = socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", target.code << 2)
    payload = _PROBE.pack(_MAGIC, token, target.path)
    return [payload], [marking], 0, (str(target.address), target.port)


def _drops(listener: socket.socket) -> int:
    info = listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
    return int(_MEMINFO.unpack(info)[-1])
