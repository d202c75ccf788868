"""The group of paths of every pair of ToRs, one starting slice at a time, by UCMP or a baseline.

`Search` sweeps forward through time and keeps the fewest hops by which each source can have reached
each destination. Wherever that number falls, a path exists that no other beats in both hops and
latency: these are exactly the paths of a UCMP group. They are then traced back from their
destination. The sweep tells which predecessors can be reached in time, so tracing meets no dead
end; and it meets no loop, since cutting a loop out would give a path that beats this one.

Time moves in ticks. A tick is a whole slice or, where hops per slice are limited, one hop.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from pecmp.rotor import MAX_HOPS, PathPolicy, RotorRouting
from pecmp.ucmp.buckets import Level, Profile
from pecmp.ucmp.circuits import (
    MAX_BATCH_HOPS,
    UNREACHED,
    Circuits,
    Ints,
    Mask,
    Paths,
    check_hops,
    in_blocks,
    rank_within,
)

# Looking for a kth path that does not exist would otherwise try every walk in the graph.
_KSP_DETOUR = 3  # hops beyond the slice's diameter
_KSP_FRONTIER = 256  # unfinished paths of one pair


@dataclass(frozen=True)
class SliceGroups:
    tors: int
    paths: Sequence[Paths]  # by hop count, ascending
    backups: Sequence[Paths] = ()
    relaxed: Sequence[Paths] = ()
    truncated: int = 0  # groups with more tied paths than were kept

    @cached_property
    def profiles(self) -> tuple[list[Profile], Ints]:
        """The distinct trade-offs between hops and latency, and each pair's index among them."""
        latency = np.zeros((self.tors**2, len(self.paths)), dtype=np.int64)
        index = np.zeros(self.tors**2, dtype=np.intp)
        examples = index[:1]
        for column, paths in zip(latency.T, self.paths, strict=True):
            column[paths.pair] = paths.latency
            keys = index * (column.max() + 1) + column
            _, examples, index = np.unique(keys, return_index=True, return_inverse=True)
        return [
            tuple(
                Level(p.hops, slices) for p, slices in zip(self.paths, row, strict=True) if slices
            )
            for row in latency[examples].tolist()
        ], index

    def profile_counts(self) -> Counter[Profile]:
        profiles, index = self.profiles
        return Counter(dict(zip(profiles, np.bincount(index).tolist(), strict=True)))


def all_groups(
    circuits: Circuits, policy: PathPolicy, starts: Sequence[int] | None = None
) -> Iterator[SliceGroups]:
    """Yields slice after slice, so that a caller who only counts holds one at a time."""

    @cache
    def without_switch(uplink: int) -> Circuits:
        return circuits.without((tor, uplink) for tor in range(circuits.tors))

    for start in range(circuits.slices) if starts is None else starts:
        if policy.routing is not RotorRouting.UCMP:
            yield SliceGroups(circuits.tors, _baseline_paths(circuits, start, policy))
            continue
        search = Search(circuits, start)
        counts = range(1, min(search.most_hops, policy.max_hops) + 1)
        paths = [found for hops in counts if len(found := search.paths(hops, policy.max_ties))]
        shared = _shared_switches(circuits, paths)
        backups = [
            backup
            for uplink in range(circuits.uplinks)
            for backup in _backups(without_switch(uplink), start, shared >> uplink & 1)
        ]
        relaxed = [_two_hop_paths(circuits, start, policy.relax)] if policy.relax else []
        yield SliceGroups(circuits.tors, paths, backups, relaxed, int(search.truncated.sum()))


def _shared_switches(circuits: Circuits, paths: Sequence[Paths]) -> Ints:
    """For each pair, as bits, the circuit switches that all its paths cross."""
    shared = np.full(circuits.tors**2, 2**64 - 1, dtype=np.uint64)
    routed = np.zeros(len(shared), dtype=bool)
    for batch in paths:
        crossed = np.bitwise_or.reduce(np.uint64(1) << batch.uplinks.astype(np.uint64), axis=1)
        firsts = np.flatnonzero(np.diff(batch.pair, prepend=-1))
        shared[batch.pair[firsts]] &= np.bitwise_and.reduceat(crossed, firsts)
        routed[batch.pair] = True
    return np.asarray(shared * routed).reshape(circuits.tors, circuits.tors)


def _backups(remaining: Circuits, start: int, exposed: Ints) -> Iterator[Paths]:
    """The fastest path of up to two hops for each exposed pair or, failing that, the shortest.

    A path round a circuit switch also avoids every link to it, and a group's direct path avoids
    every other ToR. So with these a group outlasts any one failure that leaves a way.
    """
    wanted = exposed.astype(bool)
    if not wanted.any():
        return
    search = Search(remaining, start, wanted, enough=2)
    needed = np.where(wanted, np.maximum(search.fewest_hops, 2), UNREACHED)
    direct = search.latency(1)
    needed[wanted & (direct > 0) & (direct == search.latency(2))] = 1
    for hops in np.unique(needed[needed <= MAX_HOPS]).tolist():
        yield search.paths(hops, 1, needed == hops)


def _two_hop_paths(circuits: Circuits, start: int, count: int) -> Paths:
    """Each pair's `count` fastest, however slow. They may wait at the source, unlike VLB's."""
    joined, tors = circuits.joined, circuits.tors
    check_hops(2 * count * tors * (tors - 1), MAX_BATCH_HOPS)
    found = []
    for source in range(tors):
        usable = joined & joined[source]  # by destination and intermediate ToR
        usable[source] = False
        destination, via = np.nonzero(usable)
        rows = np.column_stack([np.full_like(via, source), via, destination])
        latency = np.full((tors, tors), np.inf)
        latency[destination, via] = circuits.timed(start, rows).latency
        # Ties go to the ToRs after the source, so that sources favour different ones.
        order = np.roll(np.arange(tors), -source)
        fastest = order[np.argsort(latency[:, order], axis=1, kind="stable")[:, :count]]
        destination, rank = np.nonzero(np.take_along_axis(usable, fastest, axis=1))
        via = fastest[destination, rank]
        found.append(np.column_stack([np.full_like(via, source), via, destination]))
    return circuits.timed(start, np.concatenate(found))


class Search:
    """All that can be reached from one starting slice."""

    def __init__(
        self, circuits: Circuits, start: int, wanted: Mask | None = None, enough: int = 1
    ) -> None:
        """Sweeps until the `wanted` pairs are `enough` hops apart, or nothing improves."""
        self._circuits, self._start = circuits, start
        self._ticks_per_slice = circuits.binding_limit or 1
        self._ticks_per_hop = 1 if circuits.binding_limit else 0
        move = circuits.one_more_hop if self._ticks_per_hop else circuits.any_more_hops
        history = [circuits.at_home()]
        slice_ = improved = start
        while slice_ - improved <= circuits.slices:
            before = history[-1]
            for _ in range(self._ticks_per_slice):
                history.append(move(history[-1], slice_))
            if (history[-1] if wanted is None else history[-1].T[wanted]).max() <= enough:
                break
            if not np.array_equal(before, history[-1]):
                improved = slice_
            slice_ += 1
        self._fewest = np.stack(history)  # by ticks elapsed, destination and source
        self.truncated = np.zeros(circuits.tors**2, dtype=bool)  # pairs that lost tied paths

    @property
    def fewest_hops(self) -> Ints:
        """By source and destination, however long it takes."""
        return np.asarray(self._fewest[-1].T)

    @property
    def most_hops(self) -> int:
        """The hop count of the longest path that is the fastest for some pair."""
        by_slice = self._fewest[:: self._ticks_per_slice]
        return int((by_slice + 2).max()) - 2  # UNREACHED wraps round to 0

    def latency(self, hops: int) -> Ints:
        """By source and destination, the slices needed with at most `hops` hops; 0 if too few."""
        by_slice = self._fewest[:: self._ticks_per_slice]
        needed = (by_slice > hops).sum(axis=0, dtype=np.int32)
        return np.asarray(np.where(needed < len(by_slice), needed, 0).T)

    def paths(self, hops: int, max_ties: int, pairs: Mask | None = None) -> Paths:
        """The fastest paths of `hops` hops, for the pairs where they beat all shorter ones."""
        latency = self.latency(hops)
        unbeaten = latency != self.latency(hops - 1)
        wanted = np.argwhere(unbeaten if pairs is None else unbeaten & pairs)
        rows = in_blocks(wanted, hops, lambda block: self._trace(block, latency, hops, max_ties))
        return self._circuits.timed(self._start, rows)

    def _trace(self, pairs: Ints, latency: Ints, hops: int, max_ties: int) -> Ints:
        source, destination = pairs.T
        deadline = latency[source, destination] * self._ticks_per_slice
        tail = destination.astype(np.int32)[:, None]
        for remaining in reversed(range(1, hops)):
            rows, previous, deadline = self._predecessors(source, tail[:, 0], deadline, remaining)
            pair = source[rows] * self._circuits.tors + tail[rows, -1]
            kept = rank_within(pair) < max_ties
            self.truncated[pair[~kept]] = True
            rows, deadline = rows[kept], deadline[kept]
            source, tail = source[rows], np.column_stack([previous[kept], tail[rows]])
        return np.column_stack([source.astype(np.int32), tail])

    def _predecessors(
        self, source: Ints, here: Ints, deadline: Ints, hops: int
    ) -> tuple[Ints, Ints, Ints]:
        """The ToRs, `hops` from the source, from which each row can get `here` by its deadline.

        Returns the rows in order, the ToRs and their own deadlines.
        """
        circuits, ticks = self._circuits, self._ticks_per_slice
        fewest, tors = self._fewest.ravel(), circuits.tors
        found = [np.empty((3, 0), dtype=np.int32)]
        for offset in range(-(-int(deadline.max(initial=0)) // ticks)):
            rows = np.flatnonzero(deadline > offset * ticks)
            by = np.minimum(deadline[rows], (offset + 1) * ticks).astype(np.intp)
            in_time = fewest[(by * tors + here[rows]) * tors + source[rows]] <= hops + 1
            rows, by = rows[in_time], by[in_time] - self._ticks_per_hop
            slice_ = (self._start + offset) % circuits.slices
            peers = circuits.peers[slice_][here[rows]]
            near = fewest[(by * tors * tors + source[rows])[:, None] + peers * tors] <= hops
            row, uplink = np.nonzero(near)
            rows, by, peers = rows[row], by[row], peers[row, uplink]
            # Of several circuits between two ToRs take the last, so that each path comes once.
            again = uplink + circuits.recurrence[slice_ * circuits.uplinks + uplink, here[rows]]
            last = (offset + again // circuits.uplinks) * ticks >= deadline[rows]
            found.append(np.stack([rows, peers, by], dtype=np.int32)[:, last])
        merged = np.concatenate(found, axis=1)
        rows, previous, deadline = merged[:, np.argsort(merged[0], kind="stable")]
        return rows, previous, deadline


def _baseline_paths(circuits: Circuits, start: int, policy: PathPolicy) -> list[Paths]:
    """Direct circuits, Valiant load balancing or k shortest paths, by ascending hop count."""
    if policy.routing is RotorRouting.DIRECT:
        found: Iterator[Ints] = iter([np.argwhere(circuits.joined)])
    elif policy.routing is RotorRouting.VLB:
        found = _valiant(circuits, start)
    else:
        found = _k_shortest(circuits, start, policy)
    by_length = defaultdict(list)
    for rows in filter(len, found):
        by_length[rows.shape[1]].append(rows)
    batches = (circuits.timed(start, np.concatenate(by_length[n])) for n in sorted(by_length))
    return [batch[np.argsort(batch.pair, kind="stable")] for batch in batches]


def _adjacent(circuits: Circuits, slice_: int) -> Mask:
    adjacent = np.zeros((circuits.tors, circuits.tors), dtype=bool)
    np.put_along_axis(adjacent, circuits.peers[slice_ % circuits.slices], True, axis=1)
    np.fill_diagonal(adjacent, False)
    return adjacent


def _valiant(circuits: Circuits, start: int) -> Iterator[Ints]:
    """Leaves at once by any circuit, then waits for a direct one. With none, waits at home."""
    check_hops(2 * circuits.uplinks * circuits.tors * (circuits.tors - 1), MAX_BATCH_HOPS)
    now = _adjacent(circuits, start)
    first_hops = np.argwhere(now)
    rows, destination = np.nonzero(circuits.joined[first_hops[:, 1]])
    indirect = np.column_stack([first_hops[rows], destination])
    indirect = indirect[indirect[:, 0] != destination]
    served = np.zeros_like(now)
    served[indirect[:, 0], indirect[:, 2]] = True
    yield np.argwhere(now | (circuits.joined & ~served))
    yield indirect


def _k_shortest(circuits: Circuits, start: int, policy: PathPolicy) -> Iterator[Ints]:
    """Within the starting slice or, for a pair that it leaves apart, the next that joins them."""
    waiting = ~np.eye(circuits.tors, dtype=bool)
    for slice_ in range(start, start + circuits.slices):
        if not waiting.any():
            return
        distances = circuits.distances(slice_)
        served = waiting & (distances <= policy.max_hops)
        waiting &= ~served
        missing = served * policy.k
        adjacent = _adjacent(circuits, slice_)
        peers = np.argsort(~adjacent, axis=1, kind="stable")[:, : circuits.uplinks]
        own = np.arange(circuits.tors)[:, None]
        peers = np.where(adjacent[own, peers], peers, own)  # each neighbour once
        longest = int(distances[distances < UNREACHED].max()) + _KSP_DETOUR
        for hops in range(1, min(longest, policy.max_hops) + 1):
            pairs = np.argwhere((missing > 0) & (distances <= hops))
            rows = in_blocks(pairs, hops, partial(_simple_paths, peers, distances, missing, hops))
            np.subtract.at(missing, (rows[:, 0], rows[:, -1]), 1)
            yield rows


def _simple_paths(peers: Ints, distances: Ints, missing: Ints, hops: int, pairs: Ints) -> Ints:
    """As many loop-free paths of exactly `hops` hops as each pair is missing."""
    head, destination = pairs[:, :1], pairs[:, 1]
    for remaining in reversed(range(hops)):
        following = peers[head[:, -1]]
        left = distances[following, destination[:, None]]
        rows, columns = np.nonzero((left <= remaining) & ((left > 0) | (remaining == 0)))
        following = following[rows, columns]
        fresh = (head[rows] != following[:, None]).all(axis=1)
        rows, following = rows[fresh], following[fresh]
        kept = rank_within(head[rows, 0] * len(peers) + destination[rows]) < _KSP_FRONTIER
        head = np.column_stack([head[rows[kept]], following[kept]])
        destination = destination[rows[kept]]
    source = head[:, 0]
    return head[rank_within(source * len(peers) + destination) < missing[source, destination]]
