"""One peer: reads its rounds of probes, and finds which lanes to avoid. No I/O.

A *round* is a few variants, each sent on every lane at once. Its answers come as round trips in
nanoseconds, variant by variant and lane by lane: 0 for none, and odd if a switch marked congestion.

No timer is set against the clock alone. A probe is missing when it lags too far behind the first
answer of its round, so the same rules hold at any round trip.
"""

import math
from array import array
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import NamedTuple

from pecmp_agent.health.lane import HORIZON, SILENT_ROUNDS, Lane, Verdict

VARIANTS = 128
SHUNNED_SECONDS = 10.0
WARM_UP = 0.25

Trips = Sequence[int]

_PROBES_IN_A_ROUND, _FEWEST_VARIANTS = 8, 2
_LEAST_PATIENCE, _PATIENCE_IN_LAGS, _LAG_HALF_LIFE = 0.0005, 1.5, 20.0
_PATIENCE_FOR_ANY = 0.01
_MOST_SILENT_ROUNDS = 64
_CALM_ROUNDS = 16  # before round trips pass for those of empty queues
_QUEUE_NS, _QUEUE_SHARE = 250_000, 1 / 8  # a queue adds more than both to the least round trip
_UNKNOWN = 2**32 - 1


class Lag:
    """How far answers have lately fallen behind others of their round, toward any peer.

    That is the longest queue, or the difference between a long path and a short one.
    """

    def __init__(self) -> None:
        self._peak, self._peak_at, self._last = 0.0, 0.0, 0.0
        self._known_at = math.inf

    def note(self, seconds: float, now: float, *, lasting: bool = False) -> None:
        """A single slow round is a hiccup, which could not have accused a lane."""
        lag, self._last = seconds if lasting else min(seconds, self._last), seconds
        if lag > self._faded(now):
            self._peak, self._peak_at = lag, now
        if self._known_at == math.inf:
            self._known_at = now + WARM_UP

    def rest(self) -> None:
        """When traffic starts again, queues may start with it."""
        self._known_at = math.inf

    def is_known(self, now: float) -> bool:
        return now >= self._known_at

    def patience(self, now: float) -> float:
        return min(_LEAST_PATIENCE + _PATIENCE_IN_LAGS * self._faded(now), HORIZON)

    def _faded(self, now: float) -> float:
        return self._peak * math.exp2((self._peak_at - now) / _LAG_HALF_LIFE)


class Round(NamedTuple):
    number: int
    sent: float
    variants: Sequence[int]


@dataclass(frozen=True)
class Finding:
    """Lanes count from 0 here."""

    avoided: frozenset[int] = frozenset()  # never all
    verdicts: Mapping[int, Verdict] = field(default_factory=dict)  # the others are only suspect
    shunned: frozenset[int] = frozenset()  # avoided now or lately, so the peer may still avoid them


class Peer:
    def __init__(self, address: str, lanes: int, lag: Lag) -> None:
        self.address = address
        self.lanes = [Lane() for _ in range(lanes)]
        self.finding = Finding()
        self.is_calm = True  # no lane has a focus, so rounds take a cheaper way
        self.missed = 0  # probes
        self.unanswered_since: float | None = None  # when the first round without answers left
        self._lag, self._trip = lag, 0.0
        self._width = max(_PROBES_IN_A_ROUND // lanes, _FEWEST_VARIANTS)
        self._rounds = self._calm_rounds = 0
        self._pending: deque[Round] = deque()
        self._overdue: deque[tuple[Round, Trips]] = deque()  # with the answers so far
        self._least_trips = array("I", [_UNKNOWN]) * (VARIANTS * lanes)
        self._least_trip = _UNKNOWN
        self._shunned_until: dict[int, float] = {}

    def next_variants(self, *, chasing: bool = False) -> Sequence[int]:
        """Half go to the lanes' foci, or all when `chasing` a lane that may be lossy."""
        self._rounds += 1
        if self.is_calm:
            first = self._rounds * self._width % VARIANTS
            return range(first, first + self._width)
        foci = list(dict.fromkeys(lane.focus for lane in self.lanes if lane.focus is not None))
        repeated = (
            self._width if chasing else max(self._width // 2, min(len(foci), self._width - 1))
        )
        skipped = self._rounds % (len(foci) or 1)
        variants = list(islice(cycle(foci), skipped, skipped + repeated))
        fresh = self._width - len(variants)
        return [*variants, *((self._rounds * fresh + n) % VARIANTS for n in range(fresh))]

    def on_sent(self, sent: Round) -> None:
        self._pending.append(sent)
        if self.unanswered_since is None:
            self.unanswered_since = sent.sent

    def catch_up(self, read: Callable[[Round], Trips], now: float) -> float:
        """Judges the rounds that are complete or overdue. Returns when the next one will be."""
        if self._overdue:
            self._read_late_answers(read, now)
        due = math.inf
        while self._pending:
            oldest = self._pending[0]
            trips = read(oldest)
            if not all(trips):
                if (deadline := self._deadline(oldest, trips, now)) > now:
                    due = deadline
                    break
                self._overdue.append((oldest, trips))
            self._pending.popleft()
            if any(trips):
                self._judge(oldest, trips, now)
        if not self.is_calm or min(self._shunned_until.values(), default=math.inf) <= now:
            self._settle(now)
        return due

    def _deadline(self, sent: Round, trips: Trips, now: float) -> float:
        start = sent.sent + self._lag.patience(now)
        if any(trips):
            return start + min(filter(None, trips)) / 1e9
        expected = start + self._trip
        return expected if expected > now else expected + self._trip + _PATIENCE_FOR_ANY

    def _judge(self, sent: Round, trips: Trips, now: float) -> None:
        self._note_answers(trips, now)
        count = len(self.lanes)
        if self.is_calm and all(trips):
            self._calm_rounds += 1
            if self._calm_rounds > _CALM_ROUNDS and isinstance(sent.variants, range):
                own = slice(sent.variants.start * count, sent.variants.stop * count)
                self._least_trips[own] = array("I", map(min, self._least_trips[own], trips))
            return
        self.is_calm = False
        for lane in self.lanes:
            lane.mute_rounds += 1
        for place, variant in enumerate(sent.variants):
            twins = trips[place * count : (place + 1) * count]
            for index, (lane, trip) in enumerate(zip(self.lanes, twins, strict=True)):
                if trip:
                    lane.on_answer(variant, self._was_queued(variant * count + index, trip))
                elif any(twins):
                    lane.on_miss(variant, sent.sent)
                    self.missed += 1
                else:
                    lane.on_no_witness(variant)

    def _read_late_answers(self, read: Callable[[Round], Trips], now: float) -> None:
        """A queue gives up its oldest packet first, so only the oldest round is watched."""
        while self._overdue:
            oldest, before = self._overdue.popleft()
            trips, lasting = read(oldest), False
            late = [at for at, trip in enumerate(trips) if trip and not before[at]]
            for place, index in (divmod(at, len(self.lanes)) for at in late):
                lasting |= self.lanes[index].missed_rounds > 1
                self.lanes[index].on_late_answer(oldest.variants[place])
            if late:
                self._note_answers(trips, now, lasting=lasting)
            if not all(trips) and now - oldest.sent < HORIZON:
                self._overdue.appendleft((oldest, trips))
                return

    def _note_answers(self, trips: Trips, now: float, *, lasting: bool = False) -> None:
        first = min(filter(None, trips))
        self._lag.note((max(trips) - first) / 1e9, now, lasting=lasting)
        self._trip, self._least_trip = first / 1e9, min(first, self._least_trip)
        self.unanswered_since = None

    def _was_queued(self, path: int, trip: int) -> bool:
        """A path that was never seen calm is held against the shortest, which excuses more."""
        least = self._least_trips[path]
        least = self._least_trip if least == _UNKNOWN else least
        return bool(trip & 1) or trip - least > _QUEUE_NS + _QUEUE_SHARE * least

    def _settle(self, now: float) -> None:
        # Where probes get lost anyway, a few in a row prove little.
        enough = min(
            SILENT_ROUNDS + sum(lane.losses for lane in self.lanes) // 2, _MOST_SILENT_ROUNDS
        )
        good = [lane for lane in self.lanes if not lane.badness]
        for lane in self.lanes:
            cleanest = min((other.losses for other in good if other is not lane), default=math.inf)
            lane.settle(now, enough if self._lag.is_known(now) else math.inf, cleanest)
        avoided = self._avoided()
        self._shunned_until = {n: end for n, end in self._shunned_until.items() if end > now}
        self._shunned_until |= dict.fromkeys(avoided, now + SHUNNED_SECONDS)
        verdicts = {n: verdict for n in avoided if (verdict := self.lanes[n].verdict)}
        self.finding = Finding(avoided, verdicts, frozenset(self._shunned_until))
        self.is_calm = not avoided and all(lane.focus is None for lane in self.lanes)
        self._calm_rounds = 0

    def _avoided(self) -> frozenset[int]:
        """All but the least bad. If even those are bad, no flow moves from one to another."""
        least = min(lane.badness for lane in self.lanes)
        best = {index for index, lane in enumerate(self.lanes) if lane.badness == least}
        kept = (best - self.finding.avoided or best) if least else best
        return frozenset(range(len(self.lanes))) - kept
