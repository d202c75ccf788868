"""When the certificates in use end: a daemon's own, and those that its peers show it."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from pecmp_runtime.renewal import Renewable

if TYPE_CHECKING:
    from pecmp_runtime.tls import Term

# How long a peer counts after it has left, which it also does when its certificate ends.
REMEMBERED = 24 * 3600.0


class Expiry(Collector):
    """Safe in any thread."""

    def __init__(self, prefix: str, whose: str) -> None:
        self.own: dict[str, Callable[[], Term | None]] = {}  # by holder; a file may be renewed
        self._prefix, self._whose = prefix, whose
        self._lock = threading.Lock()
        self._shown: dict[str, tuple[Term, float]] = {}  # the latest of each peer, and when
        self._present: Counter[str] = Counter()

    def watch(self, file: Path) -> None:
        from pecmp_runtime.tls import Term, read_certificates

        term = Renewable([file], lambda: min(map(Term.of, read_certificates(file))))
        self.own[file.name] = term.current

    def note(self, holder: str, term: "Term") -> None:
        with self._lock:
            self._shown[holder] = term, time.monotonic()

    @contextmanager
    def present(self, holder: str, term: "Term") -> Iterator[None]:
        """For a peer that stays."""
        self.note(holder, term)
        self._present[holder] += 1
        try:
            yield
        finally:
            self.note(holder, self._shown[holder][0])
            self._present[holder] -= 1

    def terms(self) -> dict[str, "Term"]:
        since = time.monotonic() - REMEMBERED
        with self._lock:
            for holder, (_, seen) in list(self._shown.items()):
                if seen < since and not self._present[holder]:
                    del self._shown[holder]
            shown = {holder: term for holder, (term, _) in self._shown.items()}
        return shown | {name: term for name, find in self.own.copy().items() if (term := find())}

    def collect(self) -> Iterator[Metric]:
        terms = self.terms().values()
        yield GaugeMetricFamily(
            f"{self._prefix}_certificate_expiry_timestamp_seconds",
            f"When the first certificate ends, of {self._whose}.",
            min((term.end.timestamp() for term in terms), default=math.inf),
        )
        yield GaugeMetricFamily(
            f"{self._prefix}_certificates_due",
            "How many certificates in use are due for renewal.",
            sum(term.is_due for term in terms),
        )
