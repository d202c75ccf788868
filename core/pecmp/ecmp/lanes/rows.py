"""Turns lanes into rows: shares out parallel links, and weights the members for an even load."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from math import gcd

from pecmp import spans
from pecmp.ecmp.groups import Members, Rows
from pecmp.ecmp.lanes.graph import RouteGraph, Split
from pecmp.ecmp.offset_rows import OffsetRows
from pecmp.spans import Spans
from pecmp.table import Group

_CLOSE_ENOUGH = 0.02  # of a port's share
_FITTING_ROUNDS = 60
_SWITCH_SLOTS, _HOST_SLOTS = 64, 16

Ports = tuple[int, ...]
Weights = Mapping[int, float]  # by port


class LaneRows:
    def __init__(self, graph: RouteGraph) -> None:
        self._graph = graph
        self._rows, self._spans = cache(_rows), cache(spans.from_bits)

    def of(self, splits: Sequence[Split]) -> OffsetRows:
        """The lanes of each split are two selectors in a row, from 1 up."""
        graph = self._graph
        own = {node: graph.stand_in.get(node, node) for node in graph.groups}
        rows = {node: list(self._node(node, splits)) for node in set(own.values())}
        lanes = tuple(range(1, 2 * len(splits) + 1))
        return OffsetRows({node: rows[own[node]] for node in own}, 1 + len(lanes), lanes=lanes)

    def _node(self, node: str, splits: Sequence[Split]) -> Iterator[tuple[Spans, Rows]]:
        ports, lanes = self._graph.topology.ports[node], [x for s in splits for x in s.lanes]
        most_slots = _HOST_SLOTS if node in self._graph.stand_in else _SWITCH_SLOTS
        carried = [lane.carried.get(node, 0) for lane in lanes]
        for destinations, members in self._graph.groups[node]:
            if len(members.ports) == 1:
                yield destinations, (members.ports,)
                continue
            trunks: dict[str, list[int]] = defaultdict(list)
            for port in members.ports:
                trunks[ports[port].peer].append(port)
            # The graph has no edges to hosts: every lane takes those.
            taken = [
                {p: lane.onward[node].get(p, -(p in self._graph.stand_in)) for p in trunks}
                for lane in lanes
            ]
            masks = chain(carried, *(own.values() for own in taken))
            parts = _refine(self._graph.bits(destinations), masks)
            for part in parts:
                peers = [[peer for peer, mask in own.items() if mask & part] for own in taken]
                busy = tuple(bool(mask & part) for mask in carried)
                chosen = tuple(_ports(trunks, peers, busy, lane) for lane in range(len(lanes)))
                where = self._spans(part) if len(parts) > 1 else destinations
                yield where, self._rows(members, chosen, busy, most_slots)


def _refine(whole: int, masks: Iterable[int]) -> list[int]:
    """Cuts `whole` into the fewest parts that no mask divides."""
    parts = [whole]
    for mask in {inside for mask in masks if 0 != (inside := mask & whole) != whole}:
        parts = [half for part in parts for half in (part & mask, part & ~mask) if half]
    return sorted(parts)


def _ports(
    trunks: Mapping[str, list[int]], peers: Sequence[list[str]], busy: Sequence[bool], lane: int
) -> Ports:
    """Where both lanes of a pair go on to one neighbour, each takes half of the links to it.

    Both ends list those links in the same order, so they agree on the halves.
    """
    (turn, colour), partner = divmod(lane, 2), lane ^ 1
    chosen: list[int] = []
    for peer in peers[lane]:
        links = trunks[peer]
        if len(links) > 1 and busy[lane] and busy[partner] and peer in peers[partner]:
            shift = turn % len(links)
            links = (links[shift:] + links[:shift])[colour::2]
        chosen += links
    return tuple(sorted(chosen))


def _rows(members: Members, lanes: Sequence[Ports], busy: Sequence[bool], most_slots: int) -> Rows:
    """Weights the members so that the lanes which pass here add up to row 0, if they can."""
    weights = dict(zip(members.ports, members.weights, strict=True))
    slots = {lane: {port: weights[port] for port in lane} for lane in lanes}
    passing = [lane for lane, passes in zip(lanes, busy, strict=True) if passes]
    if {port for lane in passing for port in lane} == weights.keys():
        wanted = _shares([weights])
        error = _error([slots[lane] for lane in passing], wanted)
        if error > _CLOSE_ENOUGH:
            ideal = _fit(passing, wanted)
            fitted = {lane: _round({p: ideal[p] for p in lane}, most_slots) for lane in passing}
            if _error([fitted[lane] for lane in passing], wanted) < error - _CLOSE_ENOUGH:
                slots |= fitted
    return members.slots, *(_group(slots[lane]) for lane in lanes)


def _fit(lanes: Sequence[Ports], wanted: Weights) -> Weights:
    """Iterative proportional fitting: a port that gets too little weighs more in every lane."""
    weights = wanted
    for _ in range(_FITTING_ROUNDS):
        got = _shares([{port: weights[port] for port in lane} for lane in lanes])
        weights = {port: weight * wanted[port] / got[port] for port, weight in weights.items()}
        top = max(weights.values())
        weights = {port: max(weight / top, 1e-9) for port, weight in weights.items()}
    return weights


def _round(weights: Weights, most_slots: int) -> dict[int, int]:
    """The fewest slots that come close to these weights, or else the closest."""
    wanted, tried = _shares([weights]), []
    # A light port is rounded up to one slot, so the largest size leaves room for that.
    for size in range(len(wanted), max(most_slots - len(wanted), len(wanted)) + 1):
        tried.append({port: max(1, round(share * size)) for port, share in wanted.items()})
        if _error(tried[-1:], wanted) <= _CLOSE_ENOUGH:
            return tried[-1]
    return min(tried, key=lambda slots: _error([slots], wanted))


def _shares(lanes: Sequence[Weights]) -> Weights:
    """Each port's share of the traffic, if the lanes carry equal parts."""
    shares: dict[int, float] = defaultdict(float)
    for lane in lanes:
        total = sum(lane.values()) * len(lanes)
        for port, weight in lane.items():
            shares[port] += weight / total
    return shares


def _error(lanes: Sequence[Weights], wanted: Weights) -> float:
    return max(abs(share / wanted[port] - 1) for port, share in _shares(lanes).items())


def _group(slots: Mapping[int, int]) -> Group:
    divisor = gcd(*slots.values())
    return tuple(port for port, count in slots.items() for _ in range(count // divisor))
