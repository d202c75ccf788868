"""The monitor's wire: a socket that starts rounds of probes, and the maps of `bpf/health.h`."""

import secrets
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from ipaddress import ip_address

from pecmp.errors import PecmpError
from pecmp.packet import UDP
from pecmp_agent.bpf import health, structs
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.events import Cause, EventKind, record_of
from pecmp_agent.health.lane import Verdict
from pecmp_agent.health.peer import Finding, Round, Trips
from pecmp_runtime import bpf, netns

_ECN_CAPABLE = 2  # so that a full queue marks a probe, where it can, and does not drop it
_BLANK_ROUND = memoryview(bytes(4 * health.ROUND_WORDS)).cast("I")


class KernelWire:
    """`on_event` gets each change of a verdict, as a record for the host's event log."""

    now = staticmethod(time.monotonic)

    def __init__(
        self, datapath: Datapath, bank: structs.Bank, on_event: Callable[[bytes], None]
    ) -> None:
        self.lanes = health.rows_of(bank.start)
        self.problem: PecmpError | None = None
        self._bank, self._on_event = bank, on_event
        self._namespace, self._peers = datapath.programs.namespace, datapath.maps["peers"]
        self._memory = datapath.maps["rounds"].memory()
        self._words = memoryview(self._memory).cast("I")
        self._sockets: dict[bool, socket.socket] = {}  # by whether it is IPv6's
        self._number = secrets.randbits(32)  # only who has seen a probe can forge its answer
        self._findings = 0
        self._out_since: dict[tuple[str, int], float] = {}

    def send(self, peer: str, variants: Sequence[int]) -> tuple[int, bool]:
        number = self._number = (self._number + 1) % 2**32
        start, lanes = number % health.ROUNDS * health.ROUND_WORDS, len(self.lanes)
        self._words[start : start + health.ROUND_WORDS] = _BLANK_ROUND
        self._words[start] = number
        fields = number, bytes(variants), lanes, lanes * len(variants)
        datagram = health.PROBE.pack(health.PROBE_MAGIC, *fields)
        try:
            self._socket(":" in peer).sendto(datagram, (peer, health.PROBE_PORT))
        except PermissionError:
            remedy = f"let the host's firewall pass outgoing UDP to port {health.PROBE_PORT}"
            self.problem = PecmpError("path health may not send its probes", remedy=remedy)
        except OSError:
            pass  # no route, or a full queue: a round without answers accuses no lane
        else:
            self.problem = None
        return number, bool(self._words[start + health.ROUND_WORDS - 1])

    def read(self, sent: Round) -> Trips:
        start = sent.number % health.ROUNDS * health.ROUND_WORDS
        count = len(self.lanes) * len(sent.variants)
        if self._words[start] != sent.number:
            return [0] * count
        return self._words[start + 1 : start + 1 + count].tolist()

    def idle_since(self, moment: float) -> dict[str, float]:
        times = (
            (key, health.Peer.from_buffer_copy(raw).sent_at) for key, raw in self._peers.items()
        )
        return {health.address_of(key): ns / 1e9 for key, ns in times if ns < moment * 1e9}

    def steer(self, peer: str, finding: Finding) -> None:
        key, verdicts = health.peer_key(peer), finding.verdicts
        old = health.Peer.from_buffer_copy(self._peers.lookup(key) or bytes(health.Peer()))
        new = health.Peer(
            self._rows(finding.avoided, with_unmarked=True),
            self._rows(finding.shunned, with_unmarked=True),
            self._rows({lane for lane in verdicts if verdicts[lane] is Verdict.SILENCE}),
            self._rows({lane for lane in verdicts if verdicts[lane] is Verdict.LOSS}),
            old.finding,
            sent_at=old.sent_at,
        )
        if new.avoided != old.avoided:
            new.finding = self._findings = self._findings % 255 + 1
        with suppress(bpf.BpfError):  # the map is full, which `pecmp status` tells
            self._peers.update(key, bytes(new))

    def forget(self, peer: str) -> None:
        self._peers.delete(health.peer_key(peer))

    def announce(self, peer: str, lane: int, verdict: Verdict | None, finding: Finding) -> None:
        now, row, remote = self.now(), self.lanes[lane], ip_address(peer)
        ipv6 = remote.version == 6
        ends = structs.Tuple(
            structs.pack_address(ip_address(self._own_address(ipv6))),
            structs.pack_address(remote),
            protocol=UDP,
            ipv6=ipv6,
        )
        instead = health.detours(self._bank, self._rows(finding.avoided), row)[0]
        if verdict:
            self._out_since[peer, lane] = now
            self._on_event(record_of(EventKind.LANE_OUT, Cause(verdict), ends, (row, instead)))
        else:
            seconds = now - self._out_since.pop((peer, lane))
            self._on_event(record_of(EventKind.LANE_IN, Cause.NONE, ends, (row, row), seconds))

    def close(self) -> None:
        for sender in self._sockets.values():
            sender.close()
        self._words.release()
        self._memory.close()

    def _rows(self, lanes: set[int] | frozenset[int], *, with_unmarked: bool = False) -> int:
        """A connection from before the lanes is on row 0, which crosses them all."""
        return health.bits_of(self.lanes[lane] for lane in lanes) | (with_unmarked and bool(lanes))

    def _own_address(self, ipv6: bool) -> str:
        return str(structs.unpack_address(self._bank.ipv6 if ipv6 else self._bank.ipv4, ipv6))

    def _socket(self, ipv6: bool) -> socket.socket:
        if ipv6 not in self._sockets:
            family = socket.AF_INET6 if ipv6 else socket.AF_INET
            with netns.entered(self._namespace):
                sender = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            self._sockets[ipv6] = sender
            field = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if ipv6 else (0, socket.IP_TOS)
            sender.setsockopt(*field, _ECN_CAPABLE)
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, health.ROUND_PRIORITY)
            with suppress(OSError):  # then the host's routing picks the address, as for programs
                sender.bind((self._own_address(ipv6), 0))
        return self._sockets[ipv6]
