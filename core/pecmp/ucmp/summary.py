"""What a schedule's groups look like, and what they would take in a switch."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pecmp.ucmp.bound import HopBound, hop_bound
from pecmp.ucmp.buckets import Buckets, Profile, make_buckets
from pecmp.ucmp.circuits import Circuits, Paths
from pecmp.ucmp.groups import all_groups
from pecmp.ucmp.model import PathPolicy, RotorRouting


@dataclass(frozen=True)
class Summary:
    """Backups and relaxed paths count only toward their own totals, entries and queues."""

    groups: int
    paths: int
    mean_group_size: float
    group_sizes: dict[int, int]  # how many groups have each size
    mean_hops: float
    hop_counts: dict[int, int]  # how many paths have each length
    hop_bound: HopBound
    mean_latency: float  # in slices
    edge_disjoint: float  # the share of paths that have no link in common with their group
    backups: int
    relaxed: int
    truncated_groups: int  # those with more tied paths than were kept
    buckets: Buckets
    entries_per_tor: int  # one for each path, at the ToR that has most
    queues_per_port: int  # one for each slice in which a waiting packet can be due


def summarise(circuits: Circuits, policy: PathPolicy, max_buckets: int | None = None) -> Summary:
    """Holds one slice's paths at a time."""
    tors = circuits.tors
    sizes: Counter[int] = Counter()
    hops: Counter[int] = Counter()
    totals: Counter[str] = Counter()
    profiles: Counter[Profile] = Counter()
    entries, queues = np.zeros(tors, dtype=np.int64), 0
    for groups in all_groups(circuits, policy):
        per_pair = np.zeros(tors**2, dtype=np.int64)
        for paths in groups.paths:
            per_pair += np.bincount(paths.pair, minlength=tors**2)
            hops[paths.hops] += len(paths)
            totals["latency"] += int(paths.latency.sum())
        size, count = np.unique(per_pair[~np.eye(tors, dtype=bool).ravel()], return_counts=True)
        sizes.update(dict(zip(size.tolist(), count.tolist(), strict=True)))
        for paths in (*groups.paths, *groups.backups, *groups.relaxed):
            entries += np.bincount(paths.tors[:, 0], minlength=tors)
            queues = max(queues, int(paths.latency.max(initial=0)))
        totals.update(
            disjoint=count_edge_disjoint(groups.paths, tors),
            backups=sum(map(len, groups.backups)),
            relaxed=sum(map(len, groups.relaxed)),
            truncated=groups.truncated,
        )
        if policy.routing is RotorRouting.UCMP:
            profiles += groups.profile_counts()
    found = max(hops.total(), 1)
    return Summary(
        groups=sizes.total(),
        paths=hops.total(),
        mean_group_size=hops.total() / sizes.total(),
        group_sizes=dict(sorted(sizes.items())),
        mean_hops=sum(length * count for length, count in hops.items()) / found,
        hop_counts=dict(sorted(hops.items())),
        hop_bound=hop_bound(circuits),
        mean_latency=totals["latency"] / found,
        edge_disjoint=totals["disjoint"] / found,
        backups=totals["backups"],
        relaxed=totals["relaxed"],
        truncated_groups=totals["truncated"],
        buckets=make_buckets(profiles, max_buckets),
        entries_per_tor=int(entries.max()),
        queues_per_port=queues,
    )


def count_edge_disjoint(batches: Sequence[Paths], tors: int) -> int:
    """How many paths share no link, in one direction, with another of their group."""
    if not batches:
        return 0
    edges = [
        (paths.pair.astype(np.int64)[:, None] * tors + paths.tors[:, :-1]) * tors
        + paths.tors[:, 1:]
        for paths in batches
    ]
    keys = np.concatenate([own.ravel() for own in edges])
    order = np.argsort(keys, kind="stable")  # nearly sorted already
    repeated = np.diff(keys[order]) == 0
    shared = np.zeros(len(keys), dtype=bool)
    shared[order[1:][repeated]] = shared[order[:-1][repeated]] = True
    parts = np.split(shared, np.cumsum([own.size for own in edges[:-1]], dtype=np.intp))
    return sum(
        int((~part.reshape(own.shape).any(axis=1)).sum())
        for part, own in zip(parts, edges, strict=True)
    )
