"""A fabric of lanes in simulated time, for path health's monitor to probe."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pecmp_agent.health.monitor import Monitor, Tally
from pecmp_agent.health.peer import Finding


class Probe(NamedTuple):
    peer: str
    lane: int
    path: int
    sent: float


class Change(NamedTuple):
    time: float
    peer: str
    lane: int
    verdict: str | None


@dataclass
class Fabric:
    """Each rule adds to a probe's round trip, in seconds; an infinite one is a loss."""

    lanes: int = 2
    paths: int = 2  # in each lane
    trip: float = 0.0002
    peers: int = 1
    seed: int = 0
    rules: list[Callable[[Probe], float]] = field(default_factory=list)

    def __post_init__(self):
        self.time, self.draw, self.tally = 0.0, random.Random(self.seed), Tally()
        self.talking = [f"peer{number}" for number in range(self.peers)]
        self.findings: dict[str, Finding] = {}
        self.changes: list[Change] = []
        self.ever_avoided: set[tuple[str, int]] = set()
        self.sent: list[tuple[float, list[float]]] = []
        self._sent_at: dict[str, float] = {}  # of the peers that have stopped talking
        self.monitor = Monitor(self, self.lanes, self.tally)
        for peer in self.talking:
            self.monitor.on_traffic(peer)

    def run(self, seconds, until=lambda: False):
        """Returns how long `until` took to hold, which is infinite if it never did."""
        start = self.time
        while self.time < start + seconds:
            due = self.monitor.step()
            if until():
                return self.time - start
            self.time = min(max(due, self.time + 0.00005), start + seconds)
        return math.inf

    def fall_silent(self):
        self._sent_at = dict.fromkeys(self.talking, self.time)

    def stall(self, seconds):
        self.time += seconds

    def avoided(self, peer="peer0"):
        return set(self.findings.get(peer, Finding()).avoided)

    def black_hole(self, lane, path=None, peer=None):
        """None stands for all."""

        def rule(probe):
            wanted = zip((peer, lane, path), probe, strict=False)
            return math.inf if all(want in (None, have) for want, have in wanted) else 0

        self.rules.append(rule)

    def lose(self, probability, where=lambda probe: True):
        self.rules.append(
            lambda probe: math.inf if where(probe) and self.draw.random() < probability else 0
        )

    def now(self):
        return self.time

    def send(self, peer, variants):
        probes = (
            Probe(peer, lane, hash((variant, lane, self.seed)) % 1009 % self.paths, self.time)
            for variant in variants
            for lane in range(self.lanes)
        )
        trips = [self.trip + sum(rule(probe) for rule in self.rules) for probe in probes]
        self.sent.append((self.time, trips))
        return len(self.sent) - 1, peer not in self._sent_at

    def idle_since(self, moment):
        return {peer: at for peer, at in self._sent_at.items() if at < moment}

    def read(self, sent):
        at, trips = self.sent[sent.number]
        return [round(trip * 1e9) & ~1 if at + trip <= self.time else 0 for trip in trips]

    def steer(self, peer, finding):
        assert len(finding.avoided) < self.lanes, "the last lane was taken"
        self.findings[peer] = finding
        self.ever_avoided |= {(peer, lane) for lane in finding.avoided}

    def forget(self, peer):
        self.findings.pop(peer, None)

    def announce(self, peer, lane, verdict, finding):
        self.changes.append(Change(self.time, peer, lane, verdict))
