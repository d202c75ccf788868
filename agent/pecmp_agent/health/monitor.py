"""Decides whom to probe when, within the host's budget, and passes on what is found. No I/O.

The peers that have been sent a packet since their last round take *turns*. So probing follows the
traffic, and one pace holds for the host however many peers it has.

Doubt is not left to wait for a turn. It gets *extra* rounds, from a bucket of their own:

- a missing probe is repeated at once;
- a TCP timeout has its peer searched;
- a lane that fails toward one peer has all peers searched, as they are likely to share the fault.
"""

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from pecmp_agent.health.lane import SILENT_ROUNDS, Lane, Verdict
from pecmp_agent.health.peer import Finding, Lag, Peer, Round, Trips

SHORTEST_TURN = 0.0025
CPU_SHARE = 0.015
# Turns come round quickly only among a few peers, and are then worth more. Beyond, this tapers off.
FEW_PEERS, CPU_SHARE_FOR_FEW = 8, 0.08
EXTRAS_PER_SECOND, EXTRAS_AT_ONCE = 200, 4096
IDLE_AFTER, IDLE_AFTER_TROUBLE = 2.0, 10.0

_QUIET_TURN = 0.1  # for a peer that has been sent nothing since its last round
_FIRST_COST = 0.0002
_REAP_PAUSE, _PEERS_REAPED_PER_SECOND = 0.5, 500
_SEARCH_ROUNDS, _SEARCH_GAP, _SEARCH_PAUSE = 3, 0.001, 1.0
_RETRY_GAP, _CHASE_GAP = 0.0003, 0.005
_BACK_OFF_AFTER, _LONGEST_BACK_OFF = 0.05, 2.0


class Wire(Protocol):
    """What the monitor needs of the world."""

    def now(self) -> float: ...

    def send(self, peer: str, variants: Sequence[int]) -> tuple[int, bool]:
        """Returns the round's number, and whether the peer is busy.

        One that is not will be given to `on_traffic` when it is next sent a packet.
        """

    def read(self, sent: Round) -> Trips: ...

    def idle_since(self, moment: float) -> Mapping[str, float]:
        """The peers that have been sent nothing since then, each with its last packet's time."""

    def steer(self, peer: str, finding: Finding) -> None: ...

    def forget(self, peer: str) -> None: ...

    def announce(self, peer: str, lane: int, verdict: Verdict | None, finding: Finding) -> None:
        """A lane is out or, without a verdict, in service again."""


@dataclass
class Tally:
    probes: int = 0
    missed: int = 0
    detours: int = 0  # times that traffic left a lane, toward a peer
    verdicts: Counter[Verdict] = field(default_factory=Counter)


@dataclass(slots=True, eq=False)
class _Entry:
    peer: Peer
    finding: Finding = field(default_factory=Finding)  # as the kernel has it
    has_traffic: bool = False  # since its last round
    is_waiting: bool = False  # for its turn
    probed_at: float = -math.inf
    searched_at: float = -math.inf
    search_rounds: int = 0  # that are still to be sent
    wake_at: float = math.inf


class Monitor:
    def __init__(self, wire: Wire, lanes: int, tally: Tally, lag: Lag | None = None) -> None:
        """`lag` is that of a monitor which has just closed amid traffic. It spares the warm-up."""
        self.next_turn = 0.0
        self.rounds = 0
        self.round_cost = _FIRST_COST  # seconds of CPU
        self.budget = 1.0  # less where hosts share a CPU
        self.lag = lag or Lag()
        self._wire, self._lanes, self._tally = wire, lanes, tally
        self._began = wire.now()
        self._entries: dict[str, _Entry] = {}
        self._turns: deque[_Entry] = deque()
        self._timers: list[tuple[float, int, _Entry]] = []
        self._order = count()
        self._extras, self._extras_at = float(EXTRAS_AT_ONCE), wire.now()
        self._swept_at = self._reap_at = -math.inf

    @property
    def peers(self) -> list[Peer]:
        return [entry.peer for entry in list(self._entries.values())]

    def on_traffic(self, address: str) -> None:
        if (entry := self._entries.get(address)) is None:
            if not self._entries and self._wire.now() - self._began >= IDLE_AFTER:
                self.lag.rest()
            peer = Peer(address, self._lanes, self.lag)
            entry = self._entries[address] = _Entry(peer)
        entry.has_traffic = True
        if entry.peer.unanswered_since is None:
            self._queue(entry)
        else:
            self._wake(entry, 0.0)

    def on_timeout(self, address: str) -> None:
        if entry := self._entries.get(address):
            self._search(entry, self._wire.now())

    def on_measured(self, cost: float, turn: float) -> None:
        """The CPU time and the clock time that recent rounds took, each.

        Rare rounds cost more, as they find the caches cold. That must not slow the pace of busy
        times, so only an overspent budget does. Nor may one slow spell halt the probing.
        """
        if cost < self.round_cost or cost > turn * self._share():
            self.round_cost += (min(cost, 4 * self.round_cost) - self.round_cost) / 4

    def step(self) -> float:
        """Does what is due, and returns when more will be."""
        now = self._wire.now()
        if now >= self._reap_at:
            self._reap(now)
        if self._turns and now >= self.next_turn:
            entry = self._turns.popleft()
            entry.is_waiting = False
            self.next_turn = now + max(self.round_cost / self._share(), SHORTEST_TURN)
            self._probe(entry)
            self._attend(entry, now)
        while self._timers and self._timers[0][0] <= now:
            due, _, entry = heapq.heappop(self._timers)
            if due == entry.wake_at:
                entry.wake_at = math.inf
                self._attend(entry, now)
        if not self._entries:
            return math.inf
        timer = min(self._timers[0][0], self._reap_at) if self._timers else self._reap_at
        return min(timer, self.next_turn) if self._turns else timer

    def close(self) -> None:
        for entry in list(self._entries.values()):
            self._forget(entry)

    def _share(self) -> float:
        few = FEW_PEERS / max(len(self._entries), FEW_PEERS)
        return self.budget * max(CPU_SHARE_FOR_FEW * few, CPU_SHARE)

    def _probe(self, entry: _Entry, *, chasing: bool = False) -> None:
        peer = entry.peer
        variants = peer.next_variants(chasing=chasing)
        number, entry.has_traffic = self._wire.send(peer.address, variants)
        entry.probed_at = self._wire.now()  # only now, or a stall would count against the probes
        peer.on_sent(Round(number, entry.probed_at, variants))
        self.rounds += 1
        self._tally.probes += len(variants) * self._lanes

    def _attend(self, entry: _Entry, now: float) -> None:
        """`now` was read before any answer is, so that a stall here makes nothing overdue."""
        due = self._catch_up(entry, now)
        if not entry.peer.is_calm or entry.search_rounds:
            due = min(due, self._send_extra(entry, now))
        if not entry.is_waiting:
            if (turn := self._turn_due(entry)) <= now:
                self._queue(entry)
            else:
                due = min(due, turn)
        self._wake(entry, due)

    def _catch_up(self, entry: _Entry, now: float) -> float:
        peer = entry.peer
        due = peer.catch_up(self._wire.read, now)
        self._tally.missed += peer.missed
        peer.missed = 0
        if peer.finding is not entry.finding and peer.finding != entry.finding:
            self._wire.steer(peer.address, peer.finding)
            if left := peer.finding.avoided - entry.finding.avoided:
                self._tally.detours += len(left)
                self._sweep(now)
            self._announce(entry, peer.finding)
        entry.finding = peer.finding
        return due

    def _announce(self, entry: _Entry, finding: Finding) -> None:
        for lane in sorted(entry.finding.verdicts.keys() ^ finding.verdicts.keys()):
            if verdict := finding.verdicts.get(lane):
                self._tally.verdicts[verdict] += 1
            self._wire.announce(entry.peer.address, lane, verdict, finding)

    def _turn_due(self, entry: _Entry) -> float:
        """A peer that does not answer is dead or has no agent, and is asked ever less often."""
        since, pause = entry.peer.unanswered_since, 0.0
        if since is not None:
            pause = min(entry.probed_at - since - _BACK_OFF_AFTER, _LONGEST_BACK_OFF)
        if entry.has_traffic and pause <= 0:
            return 0.0
        # On a grid, so that many peers share one wake-up.
        earliest = entry.probed_at + max(pause, _QUIET_TURN / 2)
        return math.ceil(earliest / _QUIET_TURN) * _QUIET_TURN

    def _send_extra(self, entry: _Entry, now: float) -> float:
        """If one is due. Returns when to look again."""
        lanes = entry.peer.lanes
        doubts = [lane for lane in lanes if lane.misses and not (lane.is_suspect and lane.verdict)]
        gaps = [_retry_gap(lane, entry.probed_at) for lane in doubts]
        gaps += [_SEARCH_GAP] * bool(entry.search_rounds)
        chasing = not gaps
        if chasing and not any(lane.may_be_lossy for lane in lanes):
            return math.inf
        if (due := entry.probed_at + min(gaps, default=_CHASE_GAP)) > now:
            return due
        is_urgent = bool(entry.search_rounds) or any(map(_is_fresh_doubt, doubts))
        entry.search_rounds = 0 if doubts else max(entry.search_rounds - 1, 0)
        if now - (entry.peer.unanswered_since or now) > _QUIET_TURN:
            return math.inf
        if not self._take_extra(now, is_urgent):
            return now + len(self._entries) / EXTRAS_PER_SECOND if doubts else math.inf
        self._probe(entry, chasing=chasing)
        return entry.probed_at + _RETRY_GAP / 4  # its answers may be here by then

    def _take_extra(self, now: float, is_urgent: bool) -> bool:
        """Half of the bucket is kept for black holes."""
        earned = (now - self._extras_at) * EXTRAS_PER_SECOND
        self._extras, self._extras_at = min(self._extras + earned, EXTRAS_AT_ONCE), now
        if granted := self._extras >= (1 if is_urgent else EXTRAS_AT_ONCE / 2):
            self._extras -= 1
        return granted

    def _sweep(self, now: float) -> None:
        if now - self._swept_at >= _SEARCH_PAUSE:
            self._swept_at = now
            for entry in self._entries.values():
                self._search(entry, now)

    def _search(self, entry: _Entry, now: float) -> None:
        if now - entry.searched_at >= _QUIET_TURN:
            entry.searched_at, entry.search_rounds = now, _SEARCH_ROUNDS
            self._wake(entry, now)

    def _queue(self, entry: _Entry) -> None:
        if not entry.is_waiting:
            entry.is_waiting = True
            self._turns.append(entry)

    def _wake(self, entry: _Entry, due: float) -> None:
        if due < entry.wake_at:
            entry.wake_at = due
            heapq.heappush(self._timers, (due, next(self._order), entry))

    def _reap(self, now: float) -> None:
        for address, sent_at in self._wire.idle_since(now - IDLE_AFTER).items():
            entry = self._entries.get(address)
            if entry and (not entry.finding.avoided or now - sent_at >= IDLE_AFTER_TROUBLE):
                self._forget(entry)
        self._turns = deque(entry for entry in self._turns if entry.is_waiting)
        self._reap_at = now + max(len(self._entries) / _PEERS_REAPED_PER_SECOND, _REAP_PAUSE)

    def _forget(self, entry: _Entry) -> None:
        del self._entries[entry.peer.address]
        entry.wake_at, entry.is_waiting = math.inf, False
        self._wire.forget(entry.peer.address)
        self._announce(entry, Finding())


def _is_fresh_doubt(lane: Lane) -> bool:
    return lane.missed_rounds < SILENT_ROUNDS and lane.losses < 1


def _retry_gap(lane: Lane, probed_at: float) -> float:
    """It grows with the doubt's age, and faster once traffic has left the lane."""
    age = probed_at - lane.first_missed
    return max(age if lane.is_suspect else age / 8, _RETRY_GAP)
