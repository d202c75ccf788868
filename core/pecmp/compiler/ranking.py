"""Offset rows for tiers whose switches have overlapping but unequal groups.

There, rotation can send two paths from different switches into the same next one. Instead, each
column ranks all next hops in an order that the tier shares; one row takes a switch's first member
in that order and the other its last. Two switches with two or more next hops in common can then
never meet, because the first of those ranks before the last.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache

from pecmp.compiler.members import Groups, Members, Rows
from pecmp.names import natural_key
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

    def rows(self, node: str, members: Members) -> Rows:
        ports: dict[str, list[int]] = {}
        for port in members.ports:
            ports.setdefault(self._topology.ports[node][port].peer, []).append(port)
        if len(ports) == 1:
            return members.slots, members.ports, members.ports[1:] + members.ports[:1]
        pool = self._pools[self._topology.nodes[node].tier, next(iter(ports))]
        first, last = [], []
        for column, order in enumerate(self._orders(pool)):
            own = [ports[peer] for peer in order if peer in ports]
            turn = column // len(pool)
            first.append(own[0][turn % len(own[0])])
            last.append(own[-1][turn % len(own[-1])])
        return members.slots, tuple(first), tuple(last)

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
