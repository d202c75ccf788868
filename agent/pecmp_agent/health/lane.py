"""What probes say about one lane toward one peer. No I/O.

A lane holds several paths, and a probe's source port, its *variant*, picks one. A probe that goes
missing makes its variant the lane's *focus*: later rounds repeat it, so they stay on the path in
doubt, however many others there are. A probe counts as missing only if its twin on another lane,
with the same ports, was answered. So a stalled CPU or a dead peer accuses no lane.

    good ── the focus is missing in 3 rounds running ──▶ suspect ── for 0.6 s ──▶ out (silence)
     │ ▲                                                    │                       │
     │ └───────────── it is answered, even late ────────────┘                       │
     │ ▲                                                                            │
     │ └──────────────────────────── clean for the hold time ◀──────────────────────┤
     └── it loses 3% or so, with no queue to explain it, and another lane does not ─▶ out (loss)

Traffic leaves a suspect lane at once. Until its first probe arrives, though, a queue that has just
formed looks like a black hole, so only a verdict is announced and held against the lane.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

HORIZON = 0.5
"""Seconds after which a probe is lost, and not late."""

FIRST_HOLD, LONGEST_HOLD = 2.0, 128.0
FORGIVEN_AFTER = 120.0  # seconds in service, after which the hold is the first again
SILENT_ROUNDS = 3

_CONFIRMED_AFTER = HORIZON + 0.1
_CONFIRMING_ROUNDS = 3
_CLEAN_ANSWERS = 4
_MUTE_ROUNDS = 8
# Losses fade with each answer on the focus, so their count settles at 400 times the loss rate.
_FADE = 1 - 1 / 400
_LOSSY, _STILL_LOSSY, _WORTH_CHASING, _FORGOTTEN = 12.0, 4.0, 0.75, 0.5
_TIMES_THE_CLEANEST = 8
_MOST_LOSSES_AT_ONCE, _MOST_UNEXPLAINED_AT_ONCE = 8, 2  # one outage is not a rate of loss


class Verdict(StrEnum):
    SILENCE = "silence"
    LOSS = "loss"


@dataclass(slots=True)
class Lane:
    focus: int | None = None
    misses: int = 0  # of the focus, since its last answer
    missed_rounds: int = 0
    first_missed: float = 0.0  # when those probes were sent
    last_missed: float = 0.0
    suspect_since: float | None = None
    mute_rounds: int = 0  # without an answer on any variant

    losses: float = 0.0
    unexplained: float = 0.0  # those with no queue just before or after them
    was_queued: bool = False

    verdict: Verdict | None = None
    hold: float = FIRST_HOLD
    last_bad: float = 0.0
    clean_answers: int = 0
    returned_at: float = -math.inf

    @property
    def is_suspect(self) -> bool:
        return self.suspect_since is not None

    @property
    def may_be_lossy(self) -> bool:
        return not self.verdict and self.unexplained > _WORTH_CHASING

    @property
    def badness(self) -> int:
        """For the choice among lanes of which none is good."""
        if self.is_suspect:
            return 3 if self.mute_rounds >= _MUTE_ROUNDS else 2
        return 1 if self.verdict else 0

    def on_miss(self, variant: int, sent: float) -> None:
        if not self.misses:
            self.focus, self.first_missed = variant, sent
        if variant == self.focus:
            self.missed_rounds += not self.misses or sent != self.last_missed
            self.misses += 1
            self.last_missed = sent

    def on_answer(self, variant: int, queued: bool) -> None:
        self.mute_rounds = 0
        if variant != self.focus:
            return
        if not self.misses:
            self.losses *= _FADE
            self.unexplained *= _FADE
        elif not (self.is_suspect and self.verdict):  # or else the black hole has ended
            # A path keeps its packets in order, so those before this one are lost.
            self.losses += min(self.misses, _MOST_LOSSES_AT_ONCE)
            if not (queued or self.was_queued):
                self.unexplained += min(self.misses, _MOST_UNEXPLAINED_AT_ONCE)
        self.was_queued = queued
        self._focus_works()

    def on_late_answer(self, variant: int) -> None:
        """It was taken for missing, and perhaps for lost."""
        self.mute_rounds = 0
        self.unexplained = max(self.unexplained - 1, 0)
        if variant == self.focus:
            self.losses += _MOST_LOSSES_AT_ONCE * self.is_suspect  # the next alarm needs more proof
            self.was_queued = True
            self._focus_works()

    def on_no_witness(self, variant: int) -> None:
        """The peer is alive, but this variant fails on every lane, and so can decide nothing."""
        if variant == self.focus and not self.is_suspect:
            self.misses = self.missed_rounds = 0

    def settle(self, now: float, enough_rounds: float, cleanest: float) -> None:
        """`cleanest` is the least `losses` of the other good lanes, and infinite without any."""
        if self.suspect_since is None and self.missed_rounds >= enough_rounds:
            self.suspect_since = now
        if self.verdict:
            self._serve(now)
        elif self.suspect_since is not None:
            is_old = now - self.suspect_since >= _CONFIRMED_AFTER
            if is_old and self.missed_rounds >= enough_rounds + _CONFIRMING_ROUNDS:
                self._take_out(Verdict.SILENCE, now)
        elif self.unexplained >= max(_LOSSY, _TIMES_THE_CLEANEST * cleanest):
            self._take_out(Verdict.LOSS, now)
        elif not self.misses and self.losses < _FORGOTTEN:
            self.focus, self.losses, self.unexplained = None, 0.0, 0.0

    def _focus_works(self) -> None:
        self.misses = self.missed_rounds = 0
        self.suspect_since = None
        self.clean_answers += 1

    def _take_out(self, verdict: Verdict, now: float) -> None:
        is_relapse = now - self.returned_at < FORGIVEN_AFTER
        self.hold = min(2 * self.hold, LONGEST_HOLD) if is_relapse else FIRST_HOLD
        self.verdict, self.last_bad, self.clean_answers = verdict, now, 0

    def _serve(self, now: float) -> None:
        if self.is_suspect or self.unexplained >= _STILL_LOSSY:
            self.last_bad, self.clean_answers = now, 0
        elif now - self.last_bad >= self.hold and self.clean_answers >= _CLEAN_ANSWERS:
            self.verdict, self.returned_at = None, now
