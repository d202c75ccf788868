"""Failover without BPF: a thread polls TCP_INFO and sets the socket's DSCP."""

import random
import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple, Self

from pecmp.errors import InputError, PecmpError
from pecmp.selectors import SelectorField, Selectors
from pecmp_agent.bpf import policy
from pecmp_agent.client import AgentClient

# state, retransmits, rtt, bytes_received, data_segs_in and rcv_ooopack, which came with Linux 5.4
_TCP_INFO = struct.Struct("=BxB65xI56xQ16xI68xI")
_REFRESH_SECONDS = 0.25


class Sample(NamedTuple):
    state: int = 0
    timeouts: int = 0  # in a row
    rtt_us: int = 0
    bytes_received: int = 0
    segments_received: int = 0
    out_of_order: int = 0

    @classmethod
    def of(cls, sock: socket.socket) -> "Sample":
        raw = sock.getsockopt(socket.SOL_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return cls(*_TCP_INFO.unpack(raw.ljust(_TCP_INFO.size, b"\0")))


@dataclass
class StallDetector:
    """Reads a stall off successive samples, without I/O.

    Polling comes too late for the packet that it learns of, so a move serves the next one.
    """

    last: Sample
    _answer_due: float | None = None  # when the latest retransmission should have been answered
    _just_moved: bool = False  # no duplicate has been answered on the row that we moved to

    def should_move(self, sample: Sample, now: float) -> bool:
        last, self.last = self.last, sample
        return self._is_unanswered(last, sample, now) | self._are_acks_lost(last, sample)

    def _is_unanswered(self, last: Sample, sample: Sample, now: float) -> bool:
        if sample.timeouts != last.timeouts:
            self._answer_due = now + 2e-6 * sample.rtt_us if sample.timeouts else None
        elif self._answer_due is not None and now >= self._answer_due:
            self._answer_due = None
            return True
        return False

    def _are_acks_lost(self, last: Sample, sample: Sample) -> bool:
        """Data arrives, yet none of it is new: the peer does not get our ACKs."""
        if (sample.bytes_received, sample.out_of_order) != (last.bytes_received, last.out_of_order):
            self._just_moved = False
        elif sample.segments_received != last.segments_received and not sample.timeouts:
            self._just_moved = not self._just_moved
            return self._just_moved
        return False


@dataclass
class _Watched:
    detector: StallDetector | None  # None for UDP
    hash: int
    end: policy.End
    repaths: int = 0


class Watchdog:
    """Use it with `with`. It serves asyncio's sockets too.

    Code points come from the host's agent, which may run with `--no-bpf`. Where none runs, pass
    the live plan's `selectors` and its `bank`.
    """

    def __init__(
        self,
        selectors: Selectors | None = None,
        bank: int = 0,
        *,
        interval: float = 0.005,
        netns: str | PathLike[str] | None = None,
    ) -> None:
        self._agent = None if selectors else AgentClient(netns)
        self._agent_has_bpf = False
        self._bank, self._interval = bank, interval
        self._watched: dict[socket.socket, _Watched] = {}
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="pecmp-watchdog", daemon=True)
        if selectors:
            self._take(selectors)
        else:
            self._ask_agent()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._thread.join()

    def watch(self, sock: socket.socket) -> bool:
        """Guards a connected socket until it is closed. False if the agent does that already."""
        info = self._agent.connection(sock) if self._agent and self._agent_has_bpf else None
        if info and (info.protected or info.marking in ("pin", "spray")):
            return False
        with self._lock:
            self._entry(sock)
        return True

    def repath(self, sock: socket.socket) -> None:
        """Moves a TCP or UDP socket off its path."""
        with self._lock:
            self._move(sock, self._entry(sock))

    def repaths(self, sock: socket.socket) -> int:
        """How often an open socket has been moved."""
        return entry.repaths if (entry := self._watched.get(sock)) else 0

    def _entry(self, sock: socket.socket) -> _Watched:
        if sock not in self._watched:
            if _dscp(sock):
                raise InputError.of("the socket has a DSCP of its own", "clear it first")
            if self._agent and self._agent_has_bpf:  # or it would clear our code points
                with suppress(InputError):  # an earlier release's does not, and cannot be told
                    self._agent.call("exempt", sock)
            is_tcp = sock.type == socket.SOCK_STREAM
            detector = StallDetector(Sample.of(sock)) if is_tcp else None
            self._watched[sock] = _Watched(detector, random.getrandbits(32), policy.End.on(0))
        return self._watched[sock]

    def _run(self) -> None:
        refreshed = time.monotonic()
        while not self._stop.wait(self._interval):
            now = time.monotonic()
            if self._agent and now - refreshed > _REFRESH_SECONDS:
                refreshed = now
                with suppress(PecmpError):  # the last table stays good while the agent is away
                    self._ask_agent()
            with self._lock:
                self._poll(now)

    def _poll(self, now: float) -> None:
        for sock, entry in list(self._watched.items()):
            with suppress(OSError):  # closed by another thread
                if entry.detector and entry.detector.should_move(Sample.of(sock), now):
                    self._move(sock, entry)
            if sock.fileno() < 0:
                del self._watched[sock]

    def _move(self, sock: socket.socket, entry: _Watched) -> None:
        choices = policy.Choices(self._selectors.successors, symmetric=False, hash=entry.hash)
        before, entry.end = entry.end, policy.move(entry.end, choices)
        entry.repaths += entry.end.row != before.row
        _set_dscp(sock, self._selectors.codes[self._bank][entry.end.row])

    def _ask_agent(self) -> None:
        assert self._agent
        reply = self._agent.call("selectors")
        self._agent_has_bpf = reply["bpf"]
        codes, successors = tuple(reply["codes"]), tuple(map(tuple, reply["successors"]))
        selectors = Selectors(SelectorField(reply["field"]), (codes, codes), successors)
        if not self._thread.is_alive() or selectors != self._selectors:
            self._take(selectors)

    def _take(self, selectors: Selectors) -> None:
        if selectors.field is not SelectorField.DSCP:
            raise InputError.of("this fabric's selectors are flow labels", "run an agent with BPF")
        with self._lock:
            self._selectors = selectors
            for sock, entry in self._watched.items():
                entry.end = entry.end._replace(row=selectors.inherit(entry.end.row))
                with suppress(OSError):
                    _set_dscp(sock, selectors.codes[self._bank][entry.end.row])


def _class_options(sock: socket.socket) -> list[tuple[int, int]]:
    """A dual-stack socket goes by the first for IPv4 peers and by the second for IPv6 ones."""
    options = [(socket.IPPROTO_IP, socket.IP_TOS), (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)]
    return options if sock.family == socket.AF_INET6 else options[:1]


def _dscp(sock: socket.socket) -> int:
    return max(sock.getsockopt(*option) >> 2 for option in _class_options(sock))


def _set_dscp(sock: socket.socket, code: int) -> None:
    priority = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY)
    for option in _class_options(sock):
        sock.setsockopt(*option, code << 2 | sock.getsockopt(*option) & 3)
    # IP_TOS overwrites it, which would move the socket to another queue.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
