"""Checks that traffic flows, which also makes every host learn its neighbours."""

import asyncio
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from pecmp_lab.node import FAMILIES, Node
from pecmp_lab.waiting import PATIENCE, LabTimeoutError
from pecmp_runtime.netns import entered

_FLOWS_PER_PAIR = 8  # so that probes cross several of a pair's paths
_FIRST_WAIT, _LONGEST_WAIT = 0.005, 0.2


@dataclass
class _Probe:
    route: str
    senders: dict[int, socket.socket]  # by port, until a datagram from that port has arrived
    receiver: socket.socket

    def send(self) -> None:
        for sender in self.senders.values():
            with suppress(OSError):  # no route or neighbour yet
                sender.sendto(b"pecmp", self.receiver.getsockname())

    def arrived(self) -> bool:
        with suppress(BlockingIOError):
            while True:
                self.senders.pop(self.receiver.recvfrom(16)[1][1], None)
        return not self.senders


async def wait_for_traffic(hosts: Sequence[Node], timeout: float = PATIENCE) -> None:
    """Every host sends to one far from it, over IPv4 and IPv6."""
    half = len(hosts) // 2
    pairs = zip(hosts, [*hosts[half:], *hosts[:half]], strict=True)
    deadline = time.monotonic() + timeout
    for source, target in pairs:
        with ExitStack() as sockets:
            probes = [_probe(source, target, version, sockets) for version in FAMILIES]
            await _repeat_until_arrived(probes, deadline)


async def _repeat_until_arrived(probes: list[_Probe], deadline: float) -> None:
    wait = _FIRST_WAIT
    while True:
        for probe in probes:
            probe.send()
        if all(probe.arrived() for probe in probes):
            return
        await asyncio.sleep(wait)
        probes = [probe for probe in probes if not probe.arrived()]
        if probes and time.monotonic() > deadline:
            raise LabTimeoutError(f"no traffic flows {probes[0].route}")
        wait = min(2 * wait, _LONGEST_WAIT)


def _probe(source: Node, target: Node, version: int, sockets: ExitStack) -> _Probe:
    def bound(node: Node) -> socket.socket:
        with entered(node.netns):
            made = socket.socket(FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sockets.enter_context(made).bind((node.address(version), 0))
        return made

    senders = [bound(source) for _ in range(_FLOWS_PER_PAIR)]
    route = f"from {source.name} to {target.name} over IPv{version}"
    return _Probe(route, {sender.getsockname()[1]: sender for sender in senders}, bound(target))
