"""Candidate paths: edge-disjoint, k shortest, or direct plus one transit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice, product

import numpy as np

from pecmp.errors import InputError, PecmpError
from pecmp.te.network import Ints, Network, Paths
from pecmp.te.runner import Runner
from pecmp.te.search import Search
from pecmp.te.spec import MAX_PATHS, PathKind

MAX_PATH_HOPS = 150_000_000  # over all paths; each costs about 40 bytes at the peak of a solve
_CELLS_PER_SEARCH = 4_000_000  # links times pairs; keeps a search's bits in the CPU's cache
_CELLS_WORTH_WORKERS = 40_000_000

_Path = tuple[int, ...]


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
        raise PecmpError(
            "time ran out while finding paths", remedy="raise --time-limit or lower -k"
        )
    forth = Paths.join(parts)
    back = forth.reversed().take(np.arange(len(forth))[::-1], forth.owner + len(keys))
    return Paths.join([forth, back]).of_owners(pair_of + len(keys) * (src > dst))


def _batch_size(network: Network) -> int:
    return max(64, _CELLS_PER_SEARCH // max(len(network.tail) // 2, len(network.names), 1))


def _disjoint(network: Network, src: Ints, dst: Ints, k: int) -> Paths:
    """Takes a shortest path and removes its links, up to k times.

    A host's links are only set aside, and return when no path is left without them. Otherwise a
    host with one cable would get one path.
    """
    search = Search(network)
    usable = search.open_links(src, dst)
    on_host = ~(network.forwards[network.tail[::2]] & network.forwards[network.head[::2]])
    host_links = np.flatnonzero(on_host)
    aside = np.zeros((len(host_links), len(src)), bool)
    pairs, counts, parts = np.arange(len(src)), np.zeros(len(src), np.intp), []
    while len(pairs):
        found = search.shortest(src[pairs], dst[pairs], usable)
        parts.append(replace(found, owner=pairs[found.owner]))
        links, columns = found.edges >> 1, np.repeat(found.owner, found.hops)
        usable[links, columns] = False
        crosses_fabric = np.bincount(columns, ~on_host[links], len(pairs)) > 0
        lent = on_host[links] & crosses_fabric[columns]
        aside[np.searchsorted(host_links, links[lent]), columns[lent]] = True
        failed = np.bincount(found.owner, minlength=len(pairs)) == 0
        counts[pairs] += ~failed
        returned = aside & failed
        usable[host_links] |= returned
        going = (~failed | returned.any(axis=0)) & (counts[pairs] < k)
        pairs, usable, aside = pairs[going], usable[:, going], (aside ^ returned)[:, going]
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
    search, batch = Search(network), _batch_size(network)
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
    network: Network, search: Search, src: Ints, dst: Ints, roots: Paths, turns: Paths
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
            raise InputError.of(
                f"over {MAX_PATHS} transit paths join {network.names[s]} and {network.names[t]}",
                "make each cluster one switch (`collapsed: true`), or use disjoint paths",
            )
        owner += [pair] * len(own)
        paths += own
    return Paths.of_lists(owner, paths)


_FINDERS = {PathKind.DISJOINT: _disjoint, PathKind.SHORTEST: _shortest, PathKind.TRANSIT: _transit}
