"""A schedule as arrays, and paths through it in bulk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pecmp.errors import CompileError
from pecmp.rotor import Schedule

Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

UNREACHED = 254  # hop counts are bytes, and one more must still fit
MAX_BATCH_HOPS = 2**26  # of the paths with one starting slice and one hop count
_BLOCK = 8192


@dataclass(frozen=True)
class Paths:
    """Paths of one hop count from one starting slice, a row each, sorted by pair."""

    pair: Ints  # source × ToRs + destination
    tors: Ints  # the source first
    offsets: Ints  # for each hop, the slices since the start
    uplinks: Ints

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, rows: Ints | Mask) -> Self:
        return type(self)(self.pair[rows], self.tors[rows], self.offsets[rows], self.uplinks[rows])

    @property
    def hops(self) -> int:
        return int(self.offsets.shape[1])

    @property
    def latency(self) -> Ints:
        """In slices, the first and the last included."""
        return self.offsets[:, -1] + 1


class Circuits:
    """`peers[slice, tor, uplink]`, where a circuit that is idle or out of service loops back.

    A slot numbers a slice and an uplink together, as slice × uplinks + uplink.
    """

    def __init__(self, peers: Ints, hops_per_slice: int | None = None) -> None:
        self.peers = peers
        self.slices, self.tors, self.uplinks = map(int, peers.shape)
        self.hops_per_slice = hops_per_slice

    @classmethod
    def of(cls, schedule: Schedule, hops_per_slice: int | None = None) -> Self:
        return cls(np.array(schedule.peers, dtype=np.int32), hops_per_slice)

    def without(self, ports: Iterable[tuple[int, int]]) -> Self:
        """Takes out every circuit that ends at one of these, each a ToR and an uplink."""
        failed = np.zeros((self.tors, self.uplinks), dtype=bool)
        for port in ports:
            failed[port] = True
        cut = failed | failed[self.peers, np.arange(self.uplinks)]
        own = np.arange(self.tors, dtype=np.int32)[:, None]
        return type(self)(np.where(cut, own, self.peers), self.hops_per_slice)

    @cached_property
    def binding_limit(self) -> int | None:
        """`hops_per_slice`, or None if no shortest path within a slice exceeds it."""
        limit = self.hops_per_slice
        if limit is None:
            return None
        tables = map(self.distances, range(self.slices))
        binding = any(((hops > limit) & (hops < UNREACHED)).any() for hops in tables)
        return limit if binding else None

    def at_home(self) -> Ints:
        """Hop counts by destination and source before anything has moved."""
        hops = np.full((self.tors, self.tors), UNREACHED, dtype=np.uint8)
        np.fill_diagonal(hops, 0)
        return hops

    def one_more_hop(self, hops: Ints, slice_: int) -> Ints:
        """Lets every source at once take one circuit of a slice."""
        nearest = hops[self.peers[slice_ % self.slices].T].min(axis=0)
        return np.asarray(np.minimum(hops, nearest + 1))

    def any_more_hops(self, hops: Ints, slice_: int) -> Ints:
        while not np.array_equal(hops, further := self.one_more_hop(hops, slice_)):
            hops = further
        return hops

    def distances(self, slice_: int) -> Ints:
        """Hop counts within one slice, as if it lasted for ever."""
        return self.any_more_hops(self.at_home(), slice_)

    @property
    def recurrence(self) -> Ints:
        """By slot and ToR: how many slots later the same two ToRs are joined again."""
        return self._timetable[1]

    @cached_property
    def _timetable(self) -> tuple[Ints, Ints]:
        """Each pair's first slot, or -1, and `recurrence`."""
        slots, own = self.slices * self.uplinks, np.arange(self.tors)
        first = np.full((self.tors, self.tors), -1, dtype=np.int32)
        recurrence = np.empty((slots, self.tors), dtype=np.int32)
        for slot in reversed(range(2 * slots)):
            peers = self.peers[slot % slots // self.uplinks, :, slot % self.uplinks]
            recurrence[slot % slots] = first[own, peers] - slot
            first[own, peers] = slot
        np.fill_diagonal(first, -1)
        return first, recurrence

    @property
    def joined(self) -> Mask:
        """Which pairs ever have a circuit."""
        return self._timetable[0] >= 0

    def timed(self, start: int, tors: Ints) -> Paths:
        """Sends each row of ToRs over the earliest circuits that it can catch."""
        slots = np.stack(list(self._earliest_slots(start, tors)), axis=1)
        slices, uplinks = np.divmod(slots, self.uplinks)
        pair = tors[:, 0] * self.tors + tors[:, -1]
        return Paths(pair, tors, slices - start, uplinks)

    def _earliest_slots(self, start: int, tors: Ints) -> Iterator[Ints]:
        first, recurrence = self._timetable
        ready = np.full(len(tors), start, dtype=np.int32)
        taken = np.zeros(len(tors), dtype=np.int32)  # hops so far in slice `ready`
        for here, there in zip(tors.T[:-1], tors.T[1:], strict=True):
            slot = first[here, there]
            early = np.flatnonzero(slot < ready * self.uplinks)
            while len(early):
                slot[early] += recurrence[slot[early] % len(recurrence), here[early]]
                early = early[slot[early] < ready[early] * self.uplinks]
            yield slot
            sent = slot // self.uplinks
            if self.hops_per_slice is None:
                ready = sent
            else:
                taken = (np.where(sent == ready, taken, 0) + 1) % self.hops_per_slice
                ready = sent + (taken == 0)


def rank_within(keys: Ints) -> Ints:
    """For sorted keys, how many equal ones come before each."""
    places = np.arange(len(keys))
    return places - np.maximum.accumulate(np.where(np.diff(keys, prepend=-1) != 0, places, 0))


def in_blocks(pairs: Ints, hops: int, find: Callable[[Ints], Ints]) -> Ints:
    """Finds rows of ToRs for some pairs at a time, which bounds the memory of a search."""
    found, total = [np.empty((0, hops + 1), dtype=np.int32)], 0
    for at in range(0, len(pairs), _BLOCK):
        found.append(find(pairs[at : at + _BLOCK]).astype(np.int32, copy=False))
        total += len(found[-1]) * hops
        check_hops(total, MAX_BATCH_HOPS)
    return np.concatenate(found)


def check_hops(hops: int, limit: int) -> None:
    if hops > limit:
        cause = f"the paths have more than {limit:,} hops, too many to hold"
        raise CompileError(cause, remedy="lower max_ties, max_hops, relax or k")
