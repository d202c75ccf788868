"""Shortest paths for thousands of pairs at once, each pair with its own usable links.

Edge-disjoint and k-shortest paths need a fresh search per pair and path, which is millions of
searches on a large WAN. Here a pair is one bit, so one machine word advances 64 breadth-first
searches by a hop.
"""

import numpy as np
from numpy.typing import NDArray

from pecmp.te.network import Bools, Ints, Network, Paths

_Bits = NDArray[np.uint64]
_UNREACHED = 3
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Search:
    def __init__(self, network: Network) -> None:
        self._network = network
        degree = max(map(len, network.edges_from), default=0)
        self._leaving = np.full((len(network.names), degree), -1, np.intp)
        for node, edges in enumerate(network.edges_from):
            self._leaving[node, : len(edges)] = list(edges.values())

    def open_links(self, src: Ints, dst: Ints) -> Bools:
        """A matrix of links by pairs: all links but those of hosts other than the pair's own."""
        network = self._network
        usable = np.ones((len(network.tail) // 2, len(src)), bool)
        for ends in (network.tail[::2], network.tail[1::2]):
            links = np.flatnonzero(~network.forwards[ends])
            usable[links] &= (ends[links, None] == src) | (ends[links, None] == dst)
        return usable

    def shortest(self, src: Ints, dst: Ints, usable: Bools) -> Paths:
        """A path of fewest hops for each pair that has one. No pair may have equal ends."""
        level = self._levels(src, dst, usable)
        pairs = np.flatnonzero(level[src, np.arange(len(src))] != _UNREACHED)
        at, salt = src[pairs], (src * len(self._leaving) + dst + 1).astype(np.uint64) * _MIX
        owners, steps = [pairs[:0]], [pairs[:0]]
        while len(pairs):
            edges = self._leaving[at]
            ahead, column = self._network.head[edges], pairs[:, None]
            nearer = level[ahead, column] == ((level[at, pairs] + 2) % 3)[:, None]
            nearer &= (edges >= 0) & usable[edges >> 1, column]
            step = edges[np.arange(len(pairs)), nearer.argmax(axis=1)]
            tied = np.flatnonzero(nearer.sum(axis=1) > 1)
            step[tied] = self._break_ties(edges[tied], nearer[tied], salt[pairs[tied]])
            owners.append(pairs)
            steps.append(step)
            at = self._network.head[step]
            going = at != dst[pairs]
            pairs, at = pairs[going], at[going]
        owner = np.concatenate(owners)
        found, hops = np.unique(owner, return_counts=True)
        in_order = np.concatenate(steps)[np.argsort(owner, kind="stable")]
        return Paths.of_lengths(found, hops, in_order)

    def _break_ties(self, edges: Ints, nearer: Bools, salt: _Bits) -> Ints:
        """The fastest link, then by a hash: else all pairs of a Clos would share four spines."""
        mixed = (salt[:, None] ^ (self._network.head[edges].astype(np.uint64) * _MIX)) * _MIX
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
        score = self._network.capacity[edges] * (1 + mixed * 2.0**-84) * nearer
        return np.asarray(edges[np.arange(len(edges)), score.argmax(axis=1)])

    def _levels(self, src: Ints, dst: Ints, usable: Bools) -> NDArray[np.uint8]:
        """Hops to `dst` by node and pair, modulo 3: enough, as neighbours differ by at most 1."""
        goal, frontier, open_bits = self._one_hot(src), self._one_hot(dst), _pack(usable)
        slots = []
        for edges in self._leaving.T:
            nodes = np.flatnonzero(edges >= 0)
            slots.append((nodes, self._network.head[edges[nodes]], open_bits[edges[nodes] >> 1]))
        unseen = ~frontier
        rings = [frontier.copy(), np.zeros_like(frontier), np.zeros_like(frontier)]
        hops = 0
        while frontier.any():
            reached = np.zeros_like(frontier)
            for nodes, neighbours, bits in slots:
                reached[nodes] |= frontier[neighbours] & bits
            reached &= unseen
            unseen ^= reached
            hops += 1
            rings[hops % 3] |= reached
            frontier = reached & ~np.bitwise_or.reduce(reached & goal, axis=0)
        one, two, never = (_unpack(bits, len(src)) for bits in (rings[1], rings[2], unseen))
        return np.asarray(one + 2 * two + _UNREACHED * never)

    def _one_hot(self, nodes: Ints) -> _Bits:
        chosen = np.zeros((len(self._leaving), len(nodes)), bool)
        chosen[nodes, np.arange(len(nodes))] = True
        return _pack(chosen)


def _pack(matrix: Bools) -> _Bits:
    octets = np.packbits(matrix, axis=1)
    words = np.zeros((len(matrix), -(-matrix.shape[1] // 64)), np.uint64)
    words.view(np.uint8)[:, : octets.shape[1]] = octets
    return words


def _unpack(bits: _Bits, count: int) -> NDArray[np.uint8]:
    return np.unpackbits(bits.view(np.uint8), axis=1, count=count)
