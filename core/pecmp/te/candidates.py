"""Candidate paths: edge-disjoint, k shortest, or direct plus one transit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from pecmp.errors import InputError, PecmpError
from pecmp.te.network import Bools, Ints, Network, Paths, runs
from pecmp.te.workers import Runner
from pecmp.te_spec import MAX_PATHS, PathKind

MAX_PATH_HOPS = 150_000_000  # over all paths; each costs about 40 bytes at the peak of a solve
_CELLS_PER_SEARCH = 4_000_000  # links times pairs; keeps a search's bits in the CPU's cache
_CELLS_WORTH_WORKERS = 40_000_000

_Path = tuple[int, ...]

_Bits = NDArray[np.uint64]
_UNREACHED = 3
_NEARER = np.array([2, 0, 1], np.uint8)  # the level before each, modulo 3
_MIX = np.uint64(0x9E3779B97F4A7C15)


def find_paths(
    network: Network, src: Ints, dst: Ints, kind: PathKind, k: int, runner: Runner
) -> Paths:
    """Paths for each pair, shortest first. A pair and its reverse get the same links."""
    size = len(network.names)
    keys, pair_of = np.unique(
        np.minimum(src, dst) * size + np.maximum(src, dst), return_inverse=True
    )
    low, high = np.divmod(keys, size)
    batch, cells = _batch_size(network), len(keys) * len(network.tail) // 2
    if kind is PathKind.SHORTEST:
        batch, cells = max(1, batch // (2 * k)), cells * 2 * k
    offsets = range(0, len(keys), batch)
    tasks = ((network, low[i : i + batch], high[i : i + batch], k) for i in offsets)
    results = runner.map(
        "finding paths", _FINDERS[kind], tasks, len(offsets), heavy=cells > _CELLS_WORTH_WORKERS
    )
    parts, hops = [], 0
    for number, part in results:
        parts.append(replace(part, owner=part.owner + offsets[number]))
        if (hops := hops + 2 * len(part.edges)) > MAX_PATH_HOPS:
            cause = f"the paths have more than the limit of {MAX_PATH_HOPS:,} hops in all"
            raise InputError.of(cause, "ask for fewer paths or fewer demands")
    if len(parts) < len(offsets):
        cause = "time ran out while finding paths"
        raise PecmpError(cause, remedy="raise --time-limit or lower -k")
    forth = Paths.join(parts)
    first = np.searchsorted(forth.owner, np.arange(len(keys) + 1))
    counts = np.diff(first)[pair_of]
    chosen, owner = runs(first[pair_of], counts), np.repeat(np.arange(len(src)), counts)
    # Reversed, the last path comes first.
    chosen = np.where((src > dst)[owner], 2 * len(forth) - 1 - chosen, chosen)
    return Paths.concatenate([forth, forth.reversed()]).take(chosen, owner)


class _Search:
    """Shortest paths for thousands of pairs at once, each pair with its own usable links.

    Edge-disjoint and k-shortest paths need a fresh search per pair and path, which is millions of
    searches on a large WAN. Here a pair is one bit, so one machine word advances 64 breadth-first
    searches by a hop.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._degree = np.bincount(network.tail, minlength=len(network.names))
        self._leaving = np.argsort(network.tail, kind="stable")  # edges, node by node
        self._first = np.cumsum(self._degree) - self._degree
        # A search keeps its bits in this order, so that the nodes with an n-th link are a slice.
        self._by_degree = np.argsort(-self._degree, kind="stable")
        self._row = np.argsort(self._by_degree)
        self._stirred = network.head.astype(np.uint64) * _MIX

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
        at, salt = src[pairs], (src * len(self._degree) + dst + 1).astype(np.uint64) * _MIX
        head, width = self._network.head, len(src)
        ahead, link = head[self._leaving] * width, (self._leaving >> 1) * width
        levels, is_open = level.reshape(-1), np.ascontiguousarray(usable).reshape(-1)
        found, nearer = pairs, _NEARER[level[at, pairs]]
        walked: list[tuple[Ints, Ints]] = []
        hops = np.zeros(width, np.intp)
        while len(pairs):
            degree = self._degree[at]
            place, walker = runs(self._first[at], degree), np.repeat(np.arange(len(at)), degree)
            pair = pairs[walker]
            good = (levels[ahead[place] + pair] == nearer[walker]) & is_open[link[place] + pair]
            good = np.flatnonzero(good)
            step = self._break_ties(self._leaving[place[good]], pair[good], salt)
            walked.append((pairs, step))
            hops[pairs], at = len(walked), head[step]
            going = np.flatnonzero(at != dst[pairs])
            pairs, at, nearer = pairs[going], at[going], _NEARER[nearer[going]]
        starts, edges = np.cumsum(hops) - hops, np.empty(hops.sum(), np.int32)
        for hop, (walkers, step) in enumerate(walked):
            edges[starts[walkers] + hop] = step
        return Paths.of_lengths(found, hops[found], edges)

    def _break_ties(self, edges: Ints, pair: Ints, salt: _Bits) -> Ints:
        """One edge for each pair, whose edges are side by side.

        The fastest link, then by a hash: else all pairs of a Clos would share four spines.
        """
        opens = np.ones(len(edges) + 1, bool)
        np.not_equal(pair[1:], pair[:-1], out=opens[1:-1])
        chosen = edges[opens[:-1]]
        if len(chosen) == len(edges):
            return chosen
        tied = np.flatnonzero(~(opens[:-1] & opens[1:]))
        edges, walker = edges[tied], np.cumsum(opens)[tied] - 1
        mixed = (salt[pair[tied]] ^ self._stirred[edges]) * _MIX
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
        score = self._network.capacity[edges] * (1 + mixed * 2.0**-84)
        best = np.zeros(len(chosen))
        np.maximum.at(best, walker, score)
        winners = np.flatnonzero(score == best[walker])[::-1]  # so that the first is written last
        chosen[walker[winners]] = edges[winners]
        return chosen

    def _levels(self, src: Ints, dst: Ints, usable: Bools) -> NDArray[np.uint8]:
        """Hops to `dst` by node and pair, modulo 3: enough, as neighbours differ by at most 1."""
        goal, frontier, open_bits = self._one_hot(src), self._one_hot(dst), _pack(usable)
        slots = []
        for slot in range(self._degree.max(initial=0)):
            nodes = self._by_degree[: np.count_nonzero(self._degree > slot)]
            edges = self._leaving[self._first[nodes] + slot]
            slots.append((self._row[self._network.head[edges]], open_bits[edges >> 1]))
        unseen = ~frontier
        rings = [frontier.copy(), np.zeros_like(frontier), np.zeros_like(frontier)]
        hops = 0
        while frontier.any():
            reached = np.zeros_like(frontier)
            for neighbours, bits in slots:
                arriving = frontier.take(neighbours, axis=0)
                arriving &= bits
                reached[: len(bits)] |= arriving
            reached &= unseen
            unseen ^= reached
            hops += 1
            rings[hops % 3] |= reached
            frontier = reached & ~np.bitwise_or.reduce(reached & goal, axis=0)
        low, high = (_unpack((ring | unseen)[self._row], len(src)) for ring in rings[1:])
        low += high
        low += high
        return low

    def _one_hot(self, nodes: Ints) -> _Bits:
        chosen = np.zeros((len(self._degree), len(nodes)), bool)
        chosen[self._row[nodes], np.arange(len(nodes))] = True
        return _pack(chosen)


def _pack(matrix: Bools) -> _Bits:
    octets = np.packbits(matrix, axis=1)
    words = np.zeros((len(matrix), -(-matrix.shape[1] // 64)), np.uint64)
    words.view(np.uint8)[:, : octets.shape[1]] = octets
    return words


def _unpack(bits: _Bits, count: int) -> NDArray[np.uint8]:
    return np.unpackbits(bits.view(np.uint8), axis=1, count=count)


def _batch_size(network: Network) -> int:
    return max(64, _CELLS_PER_SEARCH // max(len(network.tail) // 2, len(network.names), 1))


def _disjoint(network: Network, src: Ints, dst: Ints, k: int) -> Paths:
    """Takes a shortest path and removes its links, up to k times.

    A host's links are only set aside, and return when no path is left without them. Otherwise a
    host with one cable would get one path.
    """
    search = _Search(network)
    usable = search.open_links(src, dst)
    on_host = ~(network.forwards[network.tail[::2]] & network.forwards[network.head[::2]])
    host_links = np.flatnonzero(on_host)
    aside = np.zeros((len(host_links), len(src)), bool)
    # Between switches, each path uses up a link of each. That spares most searches that fail.
    room = np.bincount(network.tail, minlength=len(network.names))
    between_switches = network.forwards[src] & network.forwards[dst]
    most = np.minimum(k, np.where(between_switches, np.minimum(room[src], room[dst]), k))
    pairs, counts, parts = np.arange(len(src)), np.zeros(len(src), np.intp), []
    while len(pairs):
        found = search.shortest(src[pairs], dst[pairs], usable)
        parts.append(replace(found, owner=pairs[found.owner]))
        links, columns = found.edges >> 1, np.repeat(found.owner, found.hops)
        usable[links, columns] = False
        if len(host_links):
            crosses_fabric = np.bincount(columns, ~on_host[links], len(pairs)) > 0
            lent = on_host[links] & crosses_fabric[columns]
            aside[np.searchsorted(host_links, links[lent]), columns[lent]] = True
        failed = np.bincount(found.owner, minlength=len(pairs)) == 0
        counts[pairs] += ~failed
        returned = aside & failed
        usable[host_links] |= returned
        going = (~failed | returned.any(axis=0)) & (counts[pairs] < most[pairs])
        # Unlike indexing, `compress` keeps each link's row contiguous, which packs far faster.
        usable, aside = (rows.compress(going, axis=1) for rows in (usable, aside ^ returned))
        pairs = pairs[going]
    return Paths.join(parts)


@dataclass
class _Ranking:
    """One pair's progress through Yen's algorithm."""

    chosen: list[_Path] = field(default_factory=list)
    waiting: dict[_Path, int] = field(default_factory=dict)  # and where each left its parent

    def choose(self) -> Iterator[tuple[_Path, list[int]]]:
        """Takes the best waiting path. Yields its beginnings, each with the turns already made."""
        path = min(self.waiting, key=len)
        self.chosen.append(path)
        for hops in range(self.waiting.pop(path), len(path)):
            root = path[:hops]
            yield root, [other[hops] for other in self.chosen if other[:hops] == root]


def _shortest(network: Network, src: Ints, dst: Ints, k: int) -> Paths:
    rankings = [_Ranking() for _ in src]
    spurs: list[tuple[int, _Path, list[int]]] = [(pair, (), []) for pair in range(len(src))]
    search, batch = _Search(network), _batch_size(network)
    for _ in range(k):
        for first in range(0, len(spurs), batch):
            some = spurs[first : first + batch]
            pairs = np.array([pair for pair, _, _ in some])
            roots = Paths.of_lists(range(len(some)), [root for _, root, _ in some])
            turns = Paths.of_lists(range(len(some)), [made for _, _, made in some])
            found = _detours(network, search, src[pairs], dst[pairs], roots, turns)
            for number, spur in enumerate(found.owner.tolist()):
                pair, root, _ = some[spur]
                rankings[pair].waiting.setdefault(root + tuple(found[number].tolist()), len(root))
        spurs = [(n, *spur) for n, r in enumerate(rankings) if r.waiting for spur in r.choose()]
    owner = [pair for pair, ranking in enumerate(rankings) for _ in ranking.chosen]
    return Paths.of_lists(owner, [path for ranking in rankings for path in ranking.chosen])


def _detours(
    network: Network, search: _Search, src: Ints, dst: Ints, roots: Paths, turns: Paths
) -> Paths:
    """From the end of each root to `dst`, avoiding the root's nodes and the turns."""
    behind = np.zeros((len(network.names), len(src)), bool)
    behind[network.tail[roots.edges], np.repeat(roots.owner, roots.hops)] = True
    usable = search.open_links(src, dst) & ~(behind[network.tail[::2]] | behind[network.head[::2]])
    usable[turns.edges >> 1, np.repeat(turns.owner, turns.hops)] = False
    start, moved = src.copy(), roots.hops > 0
    start[moved] = network.head[roots.edges[roots.starts[1:][moved] - 1]]
    return search.shortest(start, dst, usable)


def _transit(network: Network, src: Ints, dst: Ints, k: int) -> Paths:
    """All paths that go up the tiers, sideways directly or through one switch, and down."""
    edge, tier, head = network.edges_from, network.tier.tolist(), network.head.tolist()

    @cache
    def climbs(node: int) -> list[tuple[_Path, int]]:
        higher = ((e, peer) for peer, e in edge[node].items() if tier[peer] > tier[node])
        return [((), node), *(((e, *up), top) for e, peer in higher for up, top in climbs(peer))]

    @cache
    def sideways(a: int, b: int) -> list[_Path]:
        if a == b:
            return [()]
        if tier[a] != tier[b] or not tier[a]:
            return []
        via = [(e, edge[c][b]) for c, e in edge[a].items() if tier[c] == tier[a] and b in edge[c]]
        return [(edge[a][b],), *via] if b in edge[a] else [*via]

    owner, paths = [], []
    for pair, (s, t) in enumerate(zip(src.tolist(), dst.tolist(), strict=True)):
        walks = (
            (*up, *across, *(e ^ 1 for e in reversed(down)))
            for (up, a), (down, b) in product(climbs(s), climbs(t))
            for across in sideways(a, b)
        )
        simple = (walk for walk in walks if len({s, *(head[e] for e in walk)}) > len(walk))
        own = sorted(islice(simple, MAX_PATHS + 1), key=len)
        if len(own) > MAX_PATHS:
            cause = f"over {MAX_PATHS} transit paths join {network.names[s]} and {network.names[t]}"
            remedy = "make each cluster one switch (`collapsed: true`), or use disjoint paths"
            raise InputError.of(cause, remedy)
        owner += [pair] * len(own)
        paths += own
    return Paths.of_lists(owner, paths)


_FINDERS = {PathKind.DISJOINT: _disjoint, PathKind.SHORTEST: _shortest, PathKind.TRANSIT: _transit}
