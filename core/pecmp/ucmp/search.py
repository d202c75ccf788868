"""Minimum-latency paths for every hop count, for all pairs of ToRs at once.

A sweep moves forward through time and keeps the fewest hops by which each source can have reached
each destination. Wherever that number falls, a path exists that no other beats in both hops and
latency: these are exactly the paths of a UCMP group. They are then traced back from their
destination. The sweep tells which predecessors can be reached in time, so tracing meets no dead
end; and it meets no loop, since cutting a loop out would give a path that beats this one.

Time moves in ticks. A tick is a whole slice or, where hops per slice are limited, one hop.
"""

import numpy as np

from pecmp.ucmp.circuits import Circuits, Ints, Mask, Paths, in_blocks, rank_within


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
