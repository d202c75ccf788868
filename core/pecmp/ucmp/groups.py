"""The groups of every pair of ToRs, one starting slice at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pecmp.rotor import MAX_BATCH_HOPS, MAX_HOPS, PathPolicy, RotorRouting, check_hops
from pecmp.ucmp.buckets import Level, Profile
from pecmp.ucmp.circuits import UNREACHED, Circuits, Ints, Paths
from pecmp.ucmp.search import Search, baseline_paths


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
        failed = np.zeros((circuits.tors, circuits.uplinks), dtype=bool)
        failed[:, uplink] = True
        return circuits.without(failed)

    for start in range(circuits.slices) if starts is None else starts:
        if policy.routing is not RotorRouting.UCMP:
            yield SliceGroups(circuits.tors, baseline_paths(circuits, start, policy))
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
