"""From the losses on paths to the parts that cause them.

A fault is a switch, a link, or one direction of a link, and it loses the same share of probes on
every path through it. Elsewhere probes are lost at a small background rate. An explanation is a
list of faults, and its score is their gain in likelihood, less a price for each. A beam search
finds the best by a quick score, in which a path belongs to the first fault on it. The exact score
then drops what is superfluous, and finds the parts that could stand in for each fault.

Sets of paths are the bits of an integer, with the worst path lowest, and in the search a fault is
the set of the paths through it. A gain is a log-likelihood ratio against no fault at all.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from heapq import nlargest
from itertools import combinations
from math import log, prod
from operator import or_
from typing import NamedTuple

from pecmp_controller.drains import Part, switch_part
from pecmp_controller.healing.coverage import Hop, Path

FAULT_PRICE = 12.0  # so background loss alone accuses a given part with odds below e^-12
DOUBT = 7.0  # a part is cleared if another explains the losses e^7, or 1,000, times better
BLACK_HOLE_LOSS = 0.99
MAX_FAULTS = 16
_BEAM = 8
_SHORTLIST = 24
_OPTIMISM = 0.9  # how much of the unexplained loss a partial explanation is expected to explain
BACKGROUND_LOSS = 0.001
_FITTING_STEPS = 25


class Tally(NamedTuple):
    path: Path
    sent: int
    lost: int


@dataclass(frozen=True, order=True)
class Suspect:
    """A switch or, with two ports, a link: from the first node to the second, or both ways."""

    nodes: tuple[str, ...]
    part: Part
    ports: tuple[str, ...] = ()
    both_ways: bool = True

    @classmethod
    def switch(cls, name: str) -> "Suspect":
        return cls((name,), switch_part(name))

    @classmethod
    def link(cls, hop: Hop, both_ways: bool) -> "Suspect":
        if both_ways and (hop.node, hop.port) != hop.link:
            hop = hop.reversed()
        return cls((hop.node, hop.peer), hop.link, (hop.port, hop.peer_port), both_ways)

    @property
    def kind(self) -> str:
        return "link" if self.ports else "switch"

    def __str__(self) -> str:
        if not self.ports:
            return f"switch {self.nodes[0]}"
        ends = (f"{node}:{port}" for node, port in zip(self.nodes, self.ports, strict=True))
        return "link " + (" <-> " if self.both_ways else " -> ").join(ends)


@dataclass(frozen=True)
class Fault:
    suspects: tuple[Suspect, ...]  # the likeliest first; several if they cannot be told apart
    sent: int
    lost: int
    paths: int

    @property
    def loss(self) -> float:
        return self.lost / self.sent

    @property
    def symptom(self) -> str:
        return "black hole" if self.loss >= BLACK_HOLE_LOSS else "loss"

    @property
    def parts(self) -> frozenset[Part]:
        return frozenset(suspect.part for suspect in self.suspects)


def localise(tallies: Iterable[Tally]) -> list[Fault]:
    worst_first = sorted((t for t in tallies if t.sent), key=lambda t: -_gain(t.sent, t.lost))
    return _Search(worst_first).faults()


class _Explanation(NamedTuple):
    score: float
    claimed: int
    faults: tuple[int, ...]  # the paths through each


class _Search:
    def __init__(self, tallies: Sequence[Tally]) -> None:
        self._sent = _Sums([tally.sent for tally in tallies])
        self._lost = _Sums([tally.lost for tally in tallies])
        # No explanation gets more from a path than one that fits it exactly.
        self._ceiling = _Sums([int(_gain(t.sent, t.lost)) + bool(t.lost) for t in tallies])
        self._candidates: dict[int, list[Suspect]] = defaultdict(list)  # by the paths through them
        self._crossing: dict[int, list[int]] = {}  # those of one path, by its bit
        if any(tally.lost for tally in tallies):
            for suspect, paths in _crossings([tally.path for tally in tallies]).items():
                if self._ceiling(paths) > FAULT_PRICE - DOUBT:
                    self._candidates[paths].append(suspect)

    def faults(self) -> list[Fault]:
        chosen, found = self._pruned(self._best().faults), []
        for position, paths in enumerate(chosen):
            others = chosen[:position] + chosen[position + 1 :]
            own = paths & ~reduce(or_, others, 0) or paths
            suspects = self._alternatives(own, others)
            found.append(Fault(suspects, self._sent(own), self._lost(own), own.bit_count()))
        return found

    def _best(self) -> _Explanation:
        best = _Explanation(0, 0, ())
        beam = [best]
        while beam and len(beam[0].faults) < MAX_FAULTS:
            longer: dict[int, _Explanation] = {}
            shortlist = self._shortlist(beam[0])
            for known in beam:
                for paths in (*shortlist, *self._on_worst_path(known)):
                    new = self._extend(known, paths)
                    if new.score > longer.get(new.claimed, known).score and new.score > known.score:
                        longer[new.claimed] = new
            best = max((best, *longer.values()), key=lambda one: one.score)
            beam = self._promising(longer.values(), best.score)
        return best

    def _promising(self, explanations: Iterable[_Explanation], best: float) -> list[_Explanation]:
        """Those that explain most, the best first, and those that fit closest what they explain."""
        rest = {one: self._ceiling(~one.claimed) for one in explanations}
        hopeful = [one for one in rest if one.score + rest[one] - FAULT_PRICE > best]
        closest = nlargest(_BEAM, hopeful, lambda one: one.score + _OPTIMISM * rest[one])
        return list(dict.fromkeys((*nlargest(_BEAM, hopeful), *closest)))

    def _shortlist(self, known: _Explanation) -> list[int]:
        return nlargest(_SHORTLIST, self._candidates, lambda one: self._extend(known, one).score)

    def _on_worst_path(self, known: _Explanation) -> list[int]:
        """Small faults that the shortlist passes over for larger parts that hold several."""
        worst = ~known.claimed & (known.claimed + 1)
        if worst not in self._crossing:
            self._crossing[worst] = [paths for paths in self._candidates if paths & worst]
        return self._crossing[worst]

    def _extend(self, known: _Explanation, paths: int) -> _Explanation:
        own = paths & ~known.claimed
        score = known.score + _gain(self._sent(own), self._lost(own)) - FAULT_PRICE
        return _Explanation(score, known.claimed | paths, (*known.faults, paths))

    def _pruned(self, faults: tuple[int, ...]) -> tuple[int, ...]:
        """The search takes the place where two lossy parts meet for a third."""
        while faults:
            fewer = max(combinations(faults, len(faults) - 1), key=self._joint)
            if self._joint(faults) - self._joint(fewer) > FAULT_PRICE:
                break
            faults = fewer
        return faults

    def _alternatives(self, own: int, others: tuple[int, ...]) -> tuple[Suspect, ...]:
        lost = self._lost(own)
        rivals = (
            one for one in self._candidates if one & own and 2 * self._lost(one & own) >= lost
        )
        scores = {paths: round(self._joint((*others, paths)), 3) for paths in rivals}
        least = max(scores.values()) - DOUBT
        ranked = sorted(
            (-score, len(suspect.nodes), suspect)
            for paths, score in scores.items()
            if score >= least
            for suspect in self._candidates[paths]
        )
        return tuple(suspect for *_, suspect in ranked)

    def _joint(self, faults: Sequence[int]) -> float:
        return _joint_gain(faults, self._sent, self._lost)


def _crossings(paths: Sequence[Path]) -> dict[Suspect, int]:
    by_hop: dict[Hop, int] = defaultdict(int)
    through: dict[Suspect, int] = defaultdict(int)
    for index, path in enumerate(paths):
        for hop in path.hops:
            by_hop[hop] |= 1 << index
        for switch in path.switches:
            through[Suspect.switch(switch)] |= 1 << index
    for hop, crossing in by_hop.items():
        through[Suspect.link(hop, both_ways=False)] = crossing
        if back := by_hop.get(hop.reversed()):
            through[Suspect.link(hop, both_ways=True)] = crossing | back
    return through


class _Sums:
    """Adds up a number for each of a set of paths, one binary digit at a time."""

    def __init__(self, values: Sequence[int]) -> None:
        self._planes = [
            sum(1 << index for index, value in enumerate(values) if value >> digit & 1)
            for digit in range(max(values, default=0).bit_length())
        ]

    def __call__(self, paths: int) -> int:
        return sum((paths & plane).bit_count() << d for d, plane in enumerate(self._planes))


def _gain(sent: int, lost: int, loss: float | None = None) -> float:
    """Of paths that lose the share `loss` or, by default, the share that fits them best."""
    if loss is None:
        loss = max(lost / sent if sent else 0, BACKGROUND_LOSS)
    outcomes = (lost, loss, BACKGROUND_LOSS), (sent - lost, 1 - loss, 1 - BACKGROUND_LOSS)
    return sum(count * log(max(odds, 1e-300) / usual) for count, odds, usual in outcomes if count)


def _joint_gain(faults: Sequence[int], sent: _Sums, lost: _Sums) -> float:
    """Of faults whose losses add up where they share a path, fitted by expectation maximisation."""
    cells = [(members, sent(paths), lost(paths)) for members, paths in _overlaps(faults)]
    totals = list(map(sent, faults))
    shares = [lost(paths) / total for paths, total in zip(faults, totals, strict=True)]

    def loss(members: tuple[int, ...]) -> float:
        return 1 - (1 - BACKGROUND_LOSS) * prod(1 - shares[member] for member in members)

    for _ in range(_FITTING_STEPS):
        blame = [0.0] * len(faults)
        for members, _, missing in cells:
            each = missing / loss(members)
            for member in members:
                blame[member] += each * shares[member]
        shares[:] = (own / total for own, total in zip(blame, totals, strict=True))
    return sum(_gain(count, missing, loss(members)) for members, count, missing in cells)


def _overlaps(faults: Sequence[int]) -> list[tuple[tuple[int, ...], int]]:
    """The faults' paths, split by which of the faults they cross."""
    cells: list[tuple[tuple[int, ...], int]] = [((), -1)]
    for number, fault in enumerate(faults):
        inside = [((*members, number), paths & fault) for members, paths in cells]
        outside = [(members, paths & ~fault) for members, paths in cells]
        cells = [cell for cell in inside + outside if cell[1]]
    return [cell for cell in cells if cell[0]]
