"""The delay line: `python -m pecmp_lab.delay.line SETTINGS READY-FILE`.

Each node with a delayed port has a tap device, from which the line reads that node's frames. They
keep their offloads, so a burst of 64 kB costs what one frame does. On SIGHUP the line reads its
settings again, and then copies their serial number to the ready file.
"""

import fcntl
import json
import os
import select
import signal
import socket
import struct
import sys
import time
from contextlib import suppress
from pathlib import Path
from random import Random

from pecmp_lab.delay.schedule import MAX_HELD, Latency, Schedule
from pecmp_lab.registry import write_json
from pecmp_runtime.netns import entered

TAP = "pecmp-delay"
_TAP_INDEX, _DELAYED, _ETHERTYPE = 1_000_000, 0xDE1A7ED, b"\x88\xb5"  # as in delay.bpf.c

_OFFLOAD = struct.Struct("=BBHHHH")  # virtio_net_hdr
_TICKET = struct.Struct("=QI2s")
_NEEDS_CHECKSUM = 1
_HEADERS = 256  # bytes that the kernel is to keep in one piece
_LARGEST = 2**17
_BATCH = 32  # frames read from one tap before looking at the clock again
_TAIL = 18  # bytes at the end of a frame, which no switch changes

_TUNSETIFF, _TUNSETOFFLOAD, _TUNSETIFINDEX = 0x400454CA, 0x400454D0, 0x400454DA
_TAP_WITH_OFFLOAD_HEADER, _CHECKSUMS_AND_TSO = 0x5002, 0xF
_SIOCSIFFLAGS, _SIOCSIFTXQLEN, _UP_WITHOUT_ARP = 0x8914, 0x8943, 0x81
_SO_SNDBUFFORCE, _SOL_PACKET, _PACKET_VNET_HDR = 32, 263, 15

_Exit = tuple[socket.socket, tuple[str, int]]


class _Detour:
    """A node's way into the line, and back. The tap goes when this process does."""

    def __init__(self, netns: str) -> None:
        with entered(netns):
            self.tap = open("/dev/net/tun", "r+b", buffering=0)  # noqa: SIM115
            fcntl.ioctl(self.tap, _TUNSETIFINDEX, struct.pack("i", _TAP_INDEX))
            fcntl.ioctl(self.tap, _TUNSETIFF, _request(_TAP_WITH_OFFLOAD_HEADER))
            Path("/proc/sys/net/ipv6/conf", TAP, "disable_ipv6").write_text("1")
            self.back = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        os.set_blocking(self.tap.fileno(), False)
        fcntl.ioctl(self.tap, _TUNSETOFFLOAD, _CHECKSUMS_AND_TSO)
        fcntl.ioctl(self.back, _SIOCSIFTXQLEN, _request(MAX_HELD // 10))
        fcntl.ioctl(self.back, _SIOCSIFFLAGS, _request(_UP_WITHOUT_ARP))
        self.back.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        self.back.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, _DELAYED)
        self.back.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 2**29)  # only a shaper may drop


class _Line:
    def __init__(self, settings_file: Path, ready_file: Path) -> None:
        self._settings_file, self._ready_file = settings_file, ready_file
        self._schedule = Schedule[tuple[_Exit, bytes]](Random())
        self._detours: dict[str, _Detour] = {}  # by namespace
        self._by_descriptor: dict[int, _Detour] = {}
        self._exits: dict[int, _Exit] = {}  # by port
        self._buffer = memoryview(bytearray(_LARGEST))
        self._just_sent: dict[tuple[int, bytes], int] = {}  # when each was due
        self._sending = range(0)
        self._overflowed = False
        self._signals, wake = os.pipe2(os.O_NONBLOCK)
        signal.set_wakeup_fd(wake)
        signal.signal(signal.SIGHUP, lambda *_: None)
        self._poller = select.epoll()
        self._poller.register(self._signals, select.EPOLLIN)

    def run(self) -> None:
        self._configure()
        while True:
            for descriptor, _ in self._wait():
                if descriptor == self._signals:
                    os.read(descriptor, 4096)
                    self._configure()
                else:
                    self._receive(self._by_descriptor[descriptor])
            self._send()

    def _send(self) -> None:
        """A frame that reaches its next delayed port during this call is recognised there, and
        makes up for having been late. Otherwise lateness would add up along a path.
        """
        self._just_sent.clear()
        began = time.monotonic_ns()
        for ((back, address), frame), due in self._schedule.release(began):
            with suppress(OSError):  # the port is down, or its queue is full
                back.sendto(frame, address)
                self._just_sent[len(frame), frame[-_TAIL:]] = due
        self._sending = range(began, time.monotonic_ns())

    def _wait(self) -> list[tuple[int, int]]:
        if (due := self._schedule.next_due) is None:
            return self._poller.poll(-1, _BATCH)
        if (idle := due - time.monotonic_ns()) > 0:
            select.select([self._poller], [], [], idle / 1e9)  # epoll counts in milliseconds
        return self._poller.poll(0, _BATCH)

    def _receive(self, detour: _Detour) -> None:
        buffer = self._buffer
        for _ in range(_BATCH):
            if not (size := detour.tap.readinto(buffer)):
                return
            left_at, port, ethertype = _TICKET.unpack_from(buffer, _OFFLOAD.size)
            if ethertype != _ETHERTYPE or port not in self._exits:
                continue
            # The offload header moves up to the frame, over the ticket.
            flags, gso, _, segment, start, offset = _OFFLOAD.unpack_from(buffer)
            length = size - _OFFLOAD.size - _TICKET.size
            checksum = max(start - _TICKET.size, 0), offset
            header = flags & _NEEDS_CHECKSUM, gso, min(length, _HEADERS), segment, *checksum
            _OFFLOAD.pack_into(buffer, _TICKET.size, *header)
            frame = bytes(buffer[_TICKET.size : size])
            if left_at in self._sending:
                left_at = self._just_sent.pop((len(frame), frame[-_TAIL:]), left_at)
            held = self._schedule.hold((self._exits[port], frame), length, port, left_at)
            if not held and not self._overflowed:
                self._overflowed = True
                print("the line has been full, and has dropped frames", flush=True)

    def _configure(self) -> None:
        settings = json.loads(self._settings_file.read_text())
        latencies = {}
        for index, netns, name, latency in settings["ports"]:
            if netns not in self._detours:
                detour = self._detours[netns] = _Detour(netns)
                self._by_descriptor[detour.tap.fileno()] = detour
                self._poller.register(detour.tap, select.EPOLLIN)
            self._exits[index] = self._detours[netns].back, (name, 0)
            latencies[index] = Latency(*latency)
        self._schedule.latencies = latencies
        write_json(self._ready_file, {"serial": settings["serial"]})


def _request(value: int) -> bytes:
    return struct.pack("16si20x", TAP.encode(), value)


def _be_punctual() -> None:
    """A cable does not wait for a CPU. A container may forbid any of these."""
    with suppress(OSError):
        Path("/proc/self/timerslack_ns").write_text("1")
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, -20)
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))


if __name__ == "__main__":
    _be_punctual()
    _Line(*map(Path, sys.argv[1:])).run()
