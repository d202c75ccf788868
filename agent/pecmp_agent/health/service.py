"""Runs a host's monitor while its table asks for path health.

It has a thread of its own. Its timers are shorter than asyncio's can be, and a turn of the event
loop would cost more than a round of probes.
"""

import asyncio
import math
import os
import select
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import closing, suppress

from pecmp.errors import PecmpError
from pecmp.topology import MAX_LANES
from pecmp_agent.bpf import health, structs
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.events import Cause, Event, EventKind, EventLog
from pecmp_agent.health.kernel import KernelWire
from pecmp_agent.health.monitor import Monitor, Tally
from pecmp_agent.health.peer import Lag, Peer
from pecmp_runtime import bpf
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

_STALLS = Cause.TIMEOUT, Cause.LOSS_PROBE, Cause.DUPLICATE, Cause.SILENCE
_EVENTS_HEARD = 256  # at a time; a storm's first few name its peers as well as all of them do
_ROUNDS_MEASURED = 16
_BUDGETS = 3  # for all the hosts that one process serves, as in a lab
_LONGEST_SLEEP, _SHORTEST_POLL = 0.05, 0.002


class PathHealth:
    def __init__(self, node: str, datapath: Datapath, events: EventLog) -> None:
        self.tally = Tally()
        self._lanes_out: Counter[int] = Counter()  # toward how many peers, by row
        self._node, self._datapath, self._events = node, datapath, events
        self._loop = asyncio.get_running_loop()
        self._prober: _Prober | None = None
        self._setup: tuple[int, bytes, bytes] | None = None
        self._spent = 0.0  # by earlier probers
        self._logged: set[str] = set()
        self._cursor = events.end
        events.listeners.append(self._hear)

    @property
    def peers(self) -> list[Peer]:
        return prober.monitor.peers if (prober := self._prober) else []

    @property
    def cpu_seconds(self) -> float:
        return self._spent + (prober.cpu_seconds if (prober := self._prober) else 0)

    def follow_table(self) -> None:
        """Reads the active bank, so an adopted one needs no controller. May be repeated."""
        active = self._datapath.state().active
        bank = structs.Bank() if active is None else self._datapath.bank(active)
        setup = (bank.start, bytes(bank.ipv4), bytes(bank.ipv6)) if bank.path_health else None
        if setup != self._setup:
            lag = self._prober.monitor.lag if self._prober and self.peers else None
            self.close()
            self._setup = setup
            if setup and bank.start.bit_count() <= MAX_LANES:
                self._prober = _Prober(self._datapath, bank, self.tally, lag, self._pass_on)

    def inspect(self) -> list[PecmpError]:
        """What keeps path health from working. Failover by timeout does not depend on it."""
        problems = self._problems()
        for text in set(map(str, problems)) - self._logged:
            log.error("lanes are not watched", node=self._node, cause=text)
        self._logged = set(map(str, problems))
        return problems

    def close(self) -> None:
        if prober := self._prober:
            prober.stop()
            self._prober, self._spent = None, self._spent + prober.cpu_seconds

    def _problems(self) -> list[PecmpError]:
        if self._prober is None:
            cause = f"path health serves up to {MAX_LANES} lanes"
            return [PecmpError(cause, remedy="compile the fabric again")] if self._setup else []
        if not self._prober.is_alive():
            return [PecmpError("path health has failed", remedy="see the log; restart the agent")]
        if len(self.peers) >= health.MAX_PEERS:
            cause = f"path health probes {health.MAX_PEERS} addresses, and the host talks to more"
            return [PecmpError(cause, remedy="narrow the agent's --prefix or --port")]
        return [self._prober.wire.problem] if self._prober.wire.problem else []

    def _hear(self) -> None:
        if self._prober:
            for event in self._events.read(self._cursor, _EVENTS_HEARD).events:
                if event.kind is EventKind.REPATH and event.cause in _STALLS:
                    self._prober.on_timeout(event.remote)
        self._cursor = self._events.end

    def _pass_on(self, record: bytes) -> None:
        self._loop.call_soon_threadsafe(self._note, record)

    def _note(self, record: bytes) -> None:
        """A fault may concern a thousand peers, so the log has only the first and the last."""
        event = Event.decode(self._node, record)
        lane, is_out = event.old_row or 0, event.kind is EventKind.LANE_OUT
        self._lanes_out[lane] += 1 if is_out else -1
        if is_out and self._lanes_out[lane] == 1:
            first = {"peer": event.remote, "cause": event.cause}
            log.warning("lane out", node=self._node, lane=lane, **first)
        elif not self._lanes_out[lane]:
            log.info("lane back in service", node=self._node, lane=lane)
        self._events.extend([record])


class _Prober(threading.Thread):
    def __init__(
        self,
        datapath: Datapath,
        bank: structs.Bank,
        tally: Tally,
        lag: Lag | None,
        on_event: Callable[[bytes], None],
    ) -> None:
        super().__init__(name="path health", daemon=True)
        self.wire = KernelWire(datapath, bank, on_event)
        self.monitor = Monitor(self.wire, len(self.wire.lanes), tally, lag)
        self.cpu_seconds = 0.0
        self._rounds_measured, self._measured_at = 0, time.monotonic()
        self._active = bpf.RingBuffer(datapath.maps["active_peers"])
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._timeouts: deque[str] = deque(maxlen=health.MAX_PEERS)
        self._is_stopping = False
        self.start()

    def on_timeout(self, peer: str) -> None:
        self._timeouts.append(peer)
        os.eventfd_write(self._bell, 1)

    def stop(self) -> None:
        self._is_stopping = True
        os.eventfd_write(self._bell, 1)
        self.join()
        os.close(self._bell)

    def run(self) -> None:
        with suppress(PermissionError):  # it needs little time, but at once, however busy the host
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        try:
            with closing(self.wire), closing(self._active), closing(self.monitor):
                self._probe_until_stopped()
        except Exception:  # the findings are gone with it, and timeouts still work
            log.exception("path health failed")

    def _probe_until_stopped(self) -> None:
        monitor, news, timeout = self.monitor, select.poll(), 0.0
        news.register(self._active, select.POLLIN)
        news.register(self._bell, select.POLLIN)
        while not self._is_stopping:
            if ready := dict(news.poll(timeout)):
                self._take_news(has_rung=self._bell in ready)
            due = monitor.step()
            if monitor.rounds - self._rounds_measured >= _ROUNDS_MEASURED:
                self._measure()
            now, timeout = time.monotonic(), 0.0
            if monitor.next_turn > now:  # until then, news can wait
                time.sleep(min(max(min(due, monitor.next_turn) - now, 0), _LONGEST_SLEEP))
            elif due - now < _SHORTEST_POLL:
                time.sleep(max(due - now, 0))
            else:
                timeout = 1e3 * (due - now) if due < math.inf else -1

    def _take_news(self, *, has_rung: bool) -> None:
        for key in self._active.read():
            self.monitor.on_traffic(health.address_of(key))
        if has_rung:
            os.eventfd_read(self._bell)
        while self._timeouts:
            self.monitor.on_timeout(self._timeouts.popleft())

    def _measure(self) -> None:
        """What a round costs on this machine sets the pace."""
        spent, now, monitor = time.thread_time(), time.monotonic(), self.monitor
        rounds = monitor.rounds - self._rounds_measured
        monitor.on_measured((spent - self.cpu_seconds) / rounds, (now - self._measured_at) / rounds)
        self.cpu_seconds, self._measured_at, self._rounds_measured = spent, now, monitor.rounds
        probers = (one for one in threading.enumerate() if isinstance(one, _Prober))
        at_work = sum(one.monitor.next_turn > now - _LONGEST_SLEEP for one in probers)
        monitor.budget = _BUDGETS / max(at_work, _BUDGETS)
