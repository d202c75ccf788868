"""Captures a node's frames, and writes them as pcap."""

import errno
import math
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from typing import BinaryIO, Self

from pecmp.errors import InputError
from pecmp_lab.delay.line import TAP
from pecmp_lab.processes.node import Node
from pecmp_runtime.netns import entered

SNAP_LENGTH = 262144
_BUFFER_BYTES = 64 * 2**20
_ETH_P_ALL = 3
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS_NEW = 33, 64
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_TIMESPEC = struct.Struct("qq")
# Nanosecond timestamps, version 2.4, Ethernet.
_PCAP_HEADER = struct.pack("IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, SNAP_LENGTH, 1)


@dataclass(frozen=True, slots=True)
class Frame:
    time_ns: int  # since the epoch
    port: str
    outgoing: bool
    data: bytes


class Capture:
    """Sees frames as tcpdump does: those that arrive, before a fault can drop them.

    The kernel holds up to 64 MiB between two reads of `frames`; `dropped` counts what did not fit.
    """

    def __init__(self, node: Node, port: str | None = None) -> None:
        names = [own.name for own in node.ports]
        if port not in (None, *names):
            raise InputError.of(f"{node.name} has no port {port!r}", f"try {', '.join(names)}")
        with entered(node.netns):
            protocol = 0 if port else socket.htons(_ETH_P_ALL)  # 0 hears nothing until bound
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, protocol)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS_NEW, 1)
        if port:
            self._socket.bind((port, _ETH_P_ALL))
        self._cgroup = node.cgroup
        self._frames: list[Frame] = []
        self._dropped = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def frames(self) -> list[Frame]:
        if self._is_open:
            self._frames.extend(iter(lambda: self._read(wait=0), None))
        return self._frames

    @property
    def dropped(self) -> int:
        if self._is_open:
            counts = self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
            self._dropped += struct.unpack("II", counts)[1]  # reading resets them
        return self._dropped

    def stream(self, seconds: float | None = None) -> Iterator[Frame]:
        """Blocks, and yields frames without keeping them, for so long or until the lab ends."""
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        while (left := deadline - time.monotonic()) > 0:
            if frame := self._read(min(left, 0.2)):
                yield frame
            elif not self._cgroup.exists():
                return

    def write(self, path: str | PathLike[str]) -> None:
        with open(path, "wb") as file:
            write_pcap(file, self.frames)

    def close(self) -> None:
        self._frames, self._dropped = self.frames, self.dropped
        self._socket.close()

    def _read(self, wait: float) -> Frame | None:
        self._socket.settimeout(wait)
        room = socket.CMSG_SPACE(_TIMESPEC.size)
        while True:
            try:
                data, ancillary, _, (port, _, kind, *_) = self._socket.recvmsg(SNAP_LENGTH, room)
            except (BlockingIOError, TimeoutError):
                return None
            except OSError as error:
                if error.errno == errno.ENETDOWN:  # reported once, when a fault downs the port
                    continue
                raise
            if port == TAP:
                continue
            seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
            return Frame(seconds * 10**9 + nanoseconds, port, kind == socket.PACKET_OUTGOING, data)

    @property
    def _is_open(self) -> bool:
        return self._socket.fileno() >= 0


def write_pcap(file: BinaryIO, frames: Iterable[Frame]) -> None:
    """Flushes each frame, so that a reader on a pipe sees it at once."""
    file.write(_PCAP_HEADER)
    file.flush()
    for frame in frames:
        size = len(frame.data)
        file.write(struct.pack("IIII", *divmod(frame.time_ns, 10**9), size, size) + frame.data)
        file.flush()
