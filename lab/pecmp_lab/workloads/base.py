"""What the workloads share: a flow's record of progress, and a workload's life."""

import asyncio
import random
import resource
import socket
import time
from bisect import bisect_left
from collections.abc import Coroutine, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from ipaddress import ip_address
from itertools import pairwise
from typing import Any, Generic, Self, TypeVar

from pecmp.errors import PecmpError
from pecmp.packet import Packet
from pecmp_lab.processes.node import FAMILIES, Node
from pecmp_lab.waiting import PATIENCE, LabTimeoutError, until

MAX_CHUNK = 2**18
_PERIOD = 1_000_003  # prime, so that no buffer size hides a slip
_NOISE = random.Random(0).randbytes(_PERIOD)
_NOISE += _NOISE[:MAX_CHUNK]


class CorruptionError(PecmpError):
    """What arrived is not what was sent."""


@dataclass(eq=False)
class Flow:
    packet: Packet  # its addresses and ports, from the source
    times: list[float] = field(default_factory=list, repr=False)  # of deliveries, monotonic
    sizes: list[int] = field(default_factory=list, repr=False)
    received: int = 0  # bytes
    finished: bool = False

    def content(self, position: int, size: int) -> bytes:
        """The bytes at a position of this flow, which differ from every other flow's there."""
        start = (self.packet.src_port * 7919 + position) % _PERIOD
        return _NOISE[start : start + size]

    def check(self, position: int, data: bytes) -> None:
        if data != self.content(position, len(data)):
            port = self.packet.src_port
            raise CorruptionError(f"the flow from port {port} is corrupt after byte {position}")

    def note_delivery(self, size: int) -> None:
        self.times.append(time.monotonic())
        self.sizes.append(size)
        self.received += size

    def longest_stall(self, start: float, end: float) -> float:
        """The longest time without a delivery between two moments."""
        inside = self.times[bisect_left(self.times, start) : bisect_left(self.times, end)]
        return max(later - earlier for earlier, later in pairwise([start, *inside, end]))


FlowT = TypeVar("FlowT", bound=Flow)


class Workload(Generic[FlowT]):
    """Runs for the length of an `async with` block. Any flow's error is raised by the block."""

    def __init__(self, source: Node, target: Node, count: int, version: int) -> None:
        self.source, self.target, self.count, self.version = source, target, count, version
        self.flows: list[FlowT] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._errors: list[BaseException] = []
        self._sockets = ExitStack()
        self._running = asyncio.Event()
        self._running.set()

    async def __aenter__(self) -> Self:
        try:
            self._open()
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._close()
        if kind is None:
            self._raise_errors()

    def pause(self) -> None:
        """Sources send nothing new until `resume`."""
        self._running.clear()

    def resume(self) -> None:
        self._running.set()

    async def progress(
        self, flows: Iterable[FlowT] | None = None, *, size: int = 1, timeout: float = PATIENCE
    ) -> None:
        """Waits until each flow, or each of those given, has delivered `size` more bytes."""
        goals = {flow: flow.received + size for flow in (self.flows if flows is None else flows)}
        await self._reach(goals, timeout)

    async def finish(self, timeout: float = PATIENCE) -> None:
        """Waits for the end of a workload that was given a size."""
        await self._reach(dict.fromkeys(self.flows, float("inf")), timeout)

    def throughput(self, start: float, end: float, step: float) -> list[tuple[float, float]]:
        """For each step, its middle in seconds after `start`, and the bit/s delivered."""
        bits = [0] * int((end - start) / step)
        for flow in self.flows:
            for moment, size in zip(flow.times, flow.sizes, strict=True):
                if 0 <= (index := int((moment - start) // step)) < len(bits):
                    bits[index] += 8 * size
        return [((index + 0.5) * step, total / step) for index, total in enumerate(bits)]

    def _open(self) -> None:
        raise NotImplementedError

    def _bound_socket(self, node: Node, kind: int, port: int = 0) -> socket.socket:
        made = self._sockets.enter_context(node.socket(FAMILIES[self.version], kind))
        made.setblocking(False)
        made.bind((node.address(self.version), port))
        return made

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        def note_error(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._errors.append(error)

        self._tasks.append(asyncio.create_task(work))
        self._tasks[-1].add_done_callback(note_error)

    async def _reach(self, goals: dict[FlowT, Any], timeout: float) -> None:
        def behind() -> int:
            self._raise_errors()
            return sum(not (flow.finished or flow.received >= goal) for flow, goal in goals.items())

        try:
            await until(lambda: not behind(), "progress", timeout)
        except LabTimeoutError:
            message = f"{behind()} of {len(goals)} flows are stuck after {timeout:g} s"
            raise LabTimeoutError(message) from None

    def _raise_errors(self) -> None:
        if self._errors:
            raise self._errors[0]

    async def _close(self) -> None:
        with self._sockets:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)


def allow_many_sockets() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def packet_between(source: socket.socket, target: socket.socket, protocol: int) -> Packet:
    (src, src_port, *_), (dst, dst_port, *_) = source.getsockname(), target.getsockname()
    return Packet(ip_address(src), ip_address(dst), protocol, src_port, dst_port)
