"""Turns paths in bulk into the groups that a ToR looks up."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from pecmp.ucmp.buckets import Buckets, Profile, make_buckets
from pecmp.ucmp.circuits import Circuits, Paths
from pecmp.ucmp.groups import SliceGroups, all_groups
from pecmp.ucmp.limits import MAX_PLAN_HOPS, check_hops
from pecmp.ucmp.model import Choice, Hop, PathGroup, PathPolicy, RotorPath, RotorPlan, RotorRouting

_ByPair = dict[int, tuple[RotorPath, ...]]


def make_tables(
    circuits: Circuits, policy: PathPolicy, max_buckets: int | None = None
) -> tuple[RotorPlan, Buckets]:
    slices, hops = [], 0
    for groups in all_groups(circuits, policy):
        hops += sum(own.offsets.size for own in (*groups.paths, *groups.backups, *groups.relaxed))
        check_hops(hops, MAX_PLAN_HOPS)
        slices.append(groups)
    profiles: Counter[Profile] = Counter()
    if policy.routing is RotorRouting.UCMP:
        profiles = sum((groups.profile_counts() for groups in slices), profiles)
    buckets = make_buckets(profiles, max_buckets)
    rows = [tuple(path_groups(groups, policy, buckets)) for groups in slices]
    tors = circuits.tors
    by_tor = (tuple(row[at : at + tors] for row in rows) for at in range(0, tors * tors, tors))
    return RotorPlan(buckets.boundaries, tuple(by_tor)), buckets


def path_groups(groups: SliceGroups, policy: PathPolicy, buckets: Buckets) -> Iterator[PathGroup]:
    """One for each pair, in order. A path that no bucket chooses serves as a backup."""
    if policy.routing is not RotorRouting.UCMP:
        together = _by_pair(groups.paths)
        for pair in range(groups.tors**2):
            yield PathGroup((Choice(0, together[pair]),) if pair in together else ())
        return
    by_hops = {paths.hops: _by_pair([paths]) for paths in groups.paths}
    backups, relaxed = _by_pair(groups.backups), _by_pair(groups.relaxed)
    profiles, index = groups.profiles
    layouts = [_layout(profile, buckets) for profile in profiles]
    for pair, (chosen, spare) in enumerate(map(layouts.__getitem__, index.tolist())):
        yield PathGroup(
            tuple(Choice(bucket, by_hops[hops][pair]) for bucket, hops in chosen),
            sum((by_hops[hops][pair] for hops in spare), backups.get(pair, ())),
            relaxed.get(pair, ()),
        )


def _layout(profile: Profile, buckets: Buckets) -> tuple[list[tuple[int, int]], list[int]]:
    """The hop counts that buckets choose, each with its first bucket, and those left over."""
    chosen = {level: bucket for bucket, level in buckets.choices(profile)} if profile else {}
    spare = [level.hops for level in profile if level not in chosen]
    return [(bucket, level.hops) for level, bucket in chosen.items()], spare


def _by_pair(batches: Iterable[Paths]) -> _ByPair:
    hop = cache(Hop)  # few hops are distinct, so paths share them
    found: defaultdict[int, list[RotorPath]] = defaultdict(list)
    for paths in batches:
        fields = (np.ravel(a).tolist() for a in (paths.offsets, paths.uplinks, paths.tors[:, 1:]))
        hops = map(hop, *fields)
        rows = zip(*[hops] * paths.hops, strict=True)  # each takes the next `paths.hops` of them
        for pair, path in zip(paths.pair.tolist(), rows, strict=True):
            found[pair].append(path)
    return {pair: tuple(own) for pair, own in found.items()}
