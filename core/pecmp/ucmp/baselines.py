"""What UCMP is compared with: direct circuits, Valiant load balancing and k shortest paths."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from pecmp.ucmp.circuits import UNREACHED, Circuits, Ints, Mask, Paths, in_blocks, rank_within
from pecmp.ucmp.limits import MAX_BATCH_HOPS, check_hops
from pecmp.ucmp.model import PathPolicy, RotorRouting

# Looking for a kth path that does not exist would otherwise try every walk in the graph.
_KSP_DETOUR = 3  # hops beyond the slice's diameter
_KSP_FRONTIER = 256  # unfinished paths of one pair


def paths(circuits: Circuits, start: int, policy: PathPolicy) -> list[Paths]:
    """By hop count, ascending."""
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
