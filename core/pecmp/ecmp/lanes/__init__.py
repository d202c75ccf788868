"""Lanes: offset rows that name parts of the fabric, and so owe nothing to any switch's hash.

Lanes come in pairs, each the other's successor. A pair is the two colours of one colouring of the
switches (`graph`), which is read off the fabric's shape (`families`) and mended where its lanes
meet (`search`). Further pairs are added, and their `rows` weighted, while that evens the `loads`.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, count
from typing import NamedTuple

from pecmp.ecmp.groups import Groups
from pecmp.ecmp.lanes.graph import Colouring, RouteGraph, Split
from pecmp.ecmp.lanes.loads import Balance, Loads, balance, plain_loads
from pecmp.ecmp.lanes.rows import LaneRows
from pecmp.ecmp.lanes.search import Search
from pecmp.ecmp.offset_rows import OffsetRows
from pecmp.topology import Topology

EVEN_ENOUGH = 0.05

_WORTH_A_PAIR = 0.9  # it must cut the spread of the loads to this
_VAIN_PAIRS = 3  # in a row, before the compiler stops adding more
_PATIENCE_FOR_FIRST, _PATIENCE_FOR_MORE = 400, 30
_MOST_REGROUPED = 25_000  # links times pairs of lanes, which keeps the time added to a second or so


class Lanes(NamedTuple):
    offsets: OffsetRows
    splits: tuple[Split, ...]
    balance: Balance
    stay_apart: bool

    @property
    def colourings(self) -> list[Colouring]:
        return [split.colouring for split in self.splits]

    def notes(self) -> Iterator[str]:
        if not self.stay_apart:
            yield "between some hosts the lanes meet; `pecmp verify` names a pair and a remedy"
        own = self.balance
        if own.worst > EVEN_ENOUGH:
            yield (
                f"the {len(self.offsets.lanes)} lanes load the links unevenly: if all hosts talk to"
                f" all alike, a link carries from {own.least:.0%} to {own.most:.0%}"
                f" ({' > '.join(own.busiest)}) of what it would without lanes"
            )


def _is_worth(more: Balance, fewer: Balance) -> bool:
    return more.worst <= EVEN_ENOUGH or more.spread < _WORTH_A_PAIR * fewer.spread


def _is_worth_regrouping(more: Balance, fewer: Balance) -> bool:
    """That multiplies the lanes, so it must help, and not at the busiest link's cost."""
    relieves = more.most - 1 < _WORTH_A_PAIR * (fewer.most - 1) and more.spread <= fewer.spread
    return relieves or (_is_worth(more, fewer) and more.most <= fewer.most + EVEN_ENOUGH)


class LaneMaker:
    """`inherited` colourings come first, so that under a drain each lane stays what it was."""

    def __init__(
        self, topology: Topology, groups: Groups, inherited: Sequence[Colouring] = ()
    ) -> None:
        self.graph = RouteGraph(topology, groups)
        self._search, self._rows = Search(self.graph), LaneRows(self.graph)
        self._plain: Loads = {}
        dealt = self._search.families.colouring(0)
        self._inherited = [{s: own.get(s, dealt[s]) for s in dealt} for own in inherited]
        self._seed = self._inherited[0] if inherited else dealt
        self._first = self._search.mend(self._seed, _PATIENCE_FOR_FIRST, {})

    @property
    def stay_apart(self) -> bool:
        """Whether the lanes of every pair of hosts share only what all their paths share."""
        return not self._first.cost

    def lanes(self, most: int, fits: Callable[[OffsetRows], bool]) -> Lanes:
        """As few as load the links evenly, within `most` and what `fits` the tables."""
        best = self._by_turns(most, fits)
        if best.balance.most > 1 + EVEN_ENOUGH and (more := self._regrouped(best, most, fits)):
            return more if _is_worth_regrouping(more.balance, best.balance) else best
        return best

    def _regrouped(
        self, base: Lanes, most: int, fits: Callable[[OffsetRows], bool]
    ) -> Lanes | None:
        """A link that is missing leaves its load to those in its half. So all take turns at that.

        Each grouping has as many turns as `base`, and helps only whole.
        """
        families, turns = self._search.families, len(base.splits)
        rounds = [list(base.splits)]
        for grouping in range(1, min(families.groupings, most // (2 * turns))):
            if self.graph.size * turns * (len(rounds) + 1) > _MOST_REGROUPED:
                break
            dealt = (families.colouring(turn, grouping) for turn in range(turns))
            if len(own := list(filter(None, map(self._mended, dealt)))) == turns:
                rounds.append(own)
        while len(rounds) > 1:
            splits = list(chain(*rounds))
            if fits(offsets := self._rows.of(splits)):
                return self._measure(splits, offsets)
            rounds.pop()
        return None

    def _by_turns(self, most: int, fits: Callable[[OffsetRows], bool]) -> Lanes:
        splits, further = [self._first.split], self._further_splits()
        # Measuring loads is slow, and one pair that leaves links idle is known not to do.
        is_short = len(self._inherited) > 1 or self.graph.leaves_links_idle(splits[0])
        best, vain = None if is_short else self._measure(splits, self._rows.of(splits)), 0
        while 2 * len(splits) + 2 <= most and vain < _VAIN_PAIRS:
            owed = len(splits) < len(self._inherited)
            if best and best.balance.worst <= EVEN_ENOUGH and not owed:
                break
            vain += 1
            if split := next(further):
                splits.append(split)
                if not fits(offsets := self._rows.of(splits)):
                    break
                more = self._measure(splits, offsets)
                if not best or owed or _is_worth(more.balance, best.balance):
                    best, vain = more, 0
        return best or self._measure(splits[:1], self._rows.of(splits[:1]))

    def _measure(self, splits: Sequence[Split], offsets: OffsetRows) -> Lanes:
        topology = self.graph.topology
        self._plain = self._plain or plain_loads(topology, self.graph.groups)
        return Lanes(
            offsets, tuple(splits), balance(topology, offsets, self._plain), self.stay_apart
        )

    def _further_splits(self) -> Iterator[Split | None]:
        """None for a turn that brings nothing new, or that would make more lanes meet."""
        families, links = self._search.families, self.graph.topology.links
        dealt = map(families.colouring, count(0 if self._inherited else 1))
        # Parallel links are shared out anew at each turn, even under the same colours.
        has_trunks = len({(link.a, link.b) for link in links}) < len(links)
        seen = [self._seed]
        for colouring in chain(self._inherited[1:], dealt):
            opposite = {switch: 1 - colour for switch, colour in colouring.items()}
            if has_trunks or (colouring not in seen and opposite not in seen):
                seen.append(colouring)
                yield self._mended(colouring)
            else:
                yield None

    def _mended(self, colouring: Colouring) -> Split | None:
        attempt = self._search.mend(colouring, _PATIENCE_FOR_MORE, self._first.gaps)
        return None if attempt.cost else attempt.split
