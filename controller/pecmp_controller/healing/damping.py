"""When to look, and when to trust again. Times are passed in, in seconds."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass

from pecmp_controller.drains import Part
from pecmp_controller.healing.coverage import Pair

BURST_EVENTS = 3
BURST_SECONDS = 5.0
MAX_HOLD = 3600.0
_EVENTS_KEPT = 1024
_PAIRS_NAMED = 16


class Stalls:
    """The latest re-paths that a silent peer caused."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Pair]] = deque(maxlen=_EVENTS_KEPT)

    def note(self, pair: Pair, now: float) -> bool:
        """Whether this one is part of a burst."""
        self._recent.append((now, pair))
        enough = len(self._recent) >= BURST_EVENTS
        return enough and now - self._recent[-BURST_EVENTS][0] <= BURST_SECONDS

    def commonest(self, now: float) -> list[tuple[Pair, int]]:
        pairs = Counter(pair for time, pair in self._recent if now - time <= BURST_SECONDS)
        return pairs.most_common(_PAIRS_NAMED)


@dataclass
class _Record:
    hold: float
    clean_since: float | None = None
    restored_at: float | None = None


class Probation:
    """A drained part must stay clean for a while: twice as long each time that it relapses."""

    def __init__(self, hold: float) -> None:
        self._first_hold = hold
        self._records: dict[Part, _Record] = {}

    def drained(self, parts: Iterable[Part], now: float) -> None:
        for part in parts:
            last = self._records.get(part)
            hold = self._first_hold
            if last and last.restored_at is not None and now - last.restored_at < MAX_HOLD:
                hold = max(min(2 * last.hold, MAX_HOLD), hold)
            self._records[part] = _Record(hold)

    def restored(self, parts: Iterable[Part], now: float) -> None:
        for part in parts:
            self._record(part).restored_at = now

    def failed(self, part: Part) -> None:
        self._record(part).clean_since = None

    def passed(self, part: Part, start: float, end: float) -> bool:
        """Notes a clean survey, and says whether the part has now been clean for long enough."""
        record = self._record(part)
        if record.clean_since is None:
            record.clean_since = start
        return end - record.clean_since >= record.hold

    def hold(self, part: Part) -> float:
        return self._record(part).hold

    def _record(self, part: Part) -> _Record:
        return self._records.setdefault(part, _Record(self._first_hold))
