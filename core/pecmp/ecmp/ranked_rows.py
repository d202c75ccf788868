"""Offset rows for tiers whose switches have overlapping but unequal groups.

There, rotation can send two paths from different switches into the same next one. Instead, each
column ranks all next hops in an order that the tier shares; one row takes a switch's first member
in that order and the other its last. Two switches with two or more next hops in common can then
never meet, because the first of those ranks before the last. A switch with only one
next hop could, so marked rows go round it where they can; row 0 still uses it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache

from pecmp import spans
from pecmp.ecmp.groups import Groups, Members, Rows
from pecmp.names import natural_key
from pecmp.spans import Spans
from pecmp.topology import Topology

_MAX_COLUMNS = 256


class Ranking:
    def __init__(self, topology: Topology, groups: Groups) -> None:
        self._topology = topology
        # The next hops that one order must cover: those joined by a chain of overlapping groups.
        self._pools: dict[tuple[int, str], frozenset[str]] = {}
        for tier, peers in set(self._peer_sets(groups)):
            pool = peers.union(*(self._pools.get((tier, peer), ()) for peer in peers))
            self._pools |= {(tier, peer): pool for peer in pool}
        self._orders = cache(lambda pool: list(_orders(sorted(pool, key=natural_key))))
        self._narrow = {
            node: spans.merge(s for own, m in entries if self._is_narrow(node, m) for s in own)
            for node, entries in groups.items()
        }

    def rows(self, node: str, destinations: Spans, members: Members) -> list[tuple[Spans, Rows]]:
        ports = self._ports_by_peer(node, members)
        if len(ports) == 1:
            turned = members.ports[1:] + members.ports[:1]
            return [(destinations, (members.slots, members.ports, turned))]
        pieces = [(destinations, ports)]
        for peer in ports:
            pieces = [
                (own, {p: kept[p] for p in kept if p != peer} if narrow and len(kept) > 2 else kept)
                for own, kept, narrow in spans.overlay(pieces, [(self._narrow[peer], True)])
                if kept
            ]
        return [(own, (members.slots, *self._first_and_last(node, kept))) for own, kept in pieces]

    def _ports_by_peer(self, node: str, members: Members) -> dict[str, list[int]]:
        ports: dict[str, list[int]] = {}
        for port in members.ports:
            ports.setdefault(self._topology.ports[node][port].peer, []).append(port)
        return ports

    def _is_narrow(self, node: str, members: Members) -> bool:
        """Whether the group has one next hop where others of the tier have a choice."""
        first, *others = self._ports_by_peer(node, members)
        return not others and len(self._pools[self._topology.nodes[node].tier, first]) > 1

    def _first_and_last(self, node: str, ports: dict[str, list[int]]) -> Rows:
        pool = self._pools[self._topology.nodes[node].tier, next(iter(ports))]
        first, last = [], []
        for column, order in enumerate(self._orders(pool)):
            own = [ports[peer] for peer in order if peer in ports]
            turn = column // len(pool)
            first.append(own[0][turn % len(own[0])])
            last.append(own[-1][turn % len(own[-1])])
        return tuple(first), tuple(last)

    def _peer_sets(self, groups: Groups) -> Iterator[tuple[int, frozenset[str]]]:
        for node, entries in groups.items():
            tier, ports = self._topology.nodes[node].tier, self._topology.ports[node]
            for _, members in entries:
                yield tier, frozenset(ports[port].peer for port in members.ports)


def _orders(pool: Sequence[str]) -> Iterator[list[str]]:
    """Every peer is first equally often and last equally often; the middle is shuffled."""
    size = len(pool)
    for gap in range(1, size)[: max(1, _MAX_COLUMNS // size)]:
        for first in range(size):
            last = (first + gap) % size
            middle = sorted(
                (index for index in range(size) if index not in (first, last)),
                key=lambda index: hashlib.sha256(f"{gap} {first} {index}".encode()).digest(),
            )
            yield [pool[index] for index in (first, *middle, last)]
