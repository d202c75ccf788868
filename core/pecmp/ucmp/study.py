"""Describes the groups of a schedule without compiling it: singly, and in sum."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from os import PathLike

import numpy as np

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.formats.schedules import looks_like_schedule, parse_schedule, without_routes
from pecmp.rotor import Optics, PathPolicy, RotorRouting, RotorSpec, byte_thresholds, optics_of
from pecmp.text import read_text
from pecmp.topology import SelectorSpec
from pecmp.ucmp.buckets import Buckets, Profile, envelope, make_buckets
from pecmp.ucmp.circuits import UNREACHED, Circuits, Paths
from pecmp.ucmp.groups import all_groups

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, slots=True)
class GroupMember:
    start: int
    role: str  # "path", "backup" or "relaxed"
    tors: tuple[str, ...]
    circuit_switches: tuple[str, ...]
    slices: tuple[int, ...]  # in which each hop is made, counted on past the end of the cycle
    latency: int  # slices
    from_bytes: int | None  # the flow size from which it is the cheapest, if it ever is


def load_rotor(
    path: str | PathLike[str], note: Callable[[str], None]
) -> tuple[RotorSpec, SelectorSpec]:
    """A bare schedule gets the UCMP paper's slice length and speed, and all code points."""
    text = read_text(path)
    if looks_like_schedule(text):
        text, routes = without_routes(text)
        schedule = parse_schedule(text, str(path)).schedule
        if routes:
            note(f"{path}: ignored the routes from line {routes} on; pecmp finds its own")
        return RotorSpec(optics_of(schedule)), SelectorSpec()
    topology = parse_fabric(text, str(path)).topology
    if topology.rotor is None:
        remedy = "give a schedule file, or a fabric with a schedule section"
        raise InputError.of("is not a rotor network", remedy, str(path))
    return topology.rotor, topology.selector


def describe_groups(
    spec: RotorSpec, source: str, destination: str, start: int | None = None
) -> Iterator[GroupMember]:
    """The paths between two ToRs, given by name or number, from one slice or from each."""
    optics, schedule = spec.optics, spec.optics.schedule
    ends = _tor_number(optics, source), _tor_number(optics, destination)
    if ends[0] == ends[1]:
        raise InputError.of(f"both ends are {optics.tors[ends[0]]}", "name two ToRs")
    if start is not None and not 0 <= start < schedule.slices:
        raise InputError.of(f"there is no slice {start}", f"use 0 to {schedule.slices - 1}")
    pair = ends[0] * schedule.tors + ends[1]
    starts = range(schedule.slices) if start is None else [start]
    circuits = Circuits.of(schedule, spec.paths.hops_per_slice)
    for first, groups in zip(starts, all_groups(circuits, spec.paths, starts), strict=True):
        begins = {paths.hops: 0 for paths in groups.paths}
        if spec.paths.routing is RotorRouting.UCMP:
            profiles, index = groups.profiles
            steps = envelope(profiles[index[pair]])
            sizes = byte_thresholds(spec, tuple(float(weight) for weight, _ in steps))
            begins = {level.hops: size for (_, level), size in zip(steps, sizes, strict=True)}
        roles = {"path": groups.paths[::-1], "backup": groups.backups, "relaxed": groups.relaxed}
        for role, paths in ((role, paths) for role, own in roles.items() for paths in own):
            for row in np.flatnonzero(paths.pair == pair):
                yield GroupMember(
                    first,
                    role,
                    tuple(optics.tors[tor] for tor in paths.tors[row]),
                    tuple(optics.circuit_switches[uplink] for uplink in paths.uplinks[row]),
                    tuple(first + int(offset) for offset in paths.offsets[row]),
                    int(paths.offsets[row, -1]) + 1,
                    begins.get(paths.hops) if role == "path" else None,
                )


def _tor_number(optics: Optics, name: str) -> int:
    for number, tor in enumerate(optics.tors):
        if name in (tor, str(number)):
            return number
    raise InputError.of(f"there is no ToR {name!r}", f"use {optics.tors[0]} to {optics.tors[-1]}")


@dataclass(frozen=True, slots=True)
class HopBound:
    hops: int
    diameter: int | None  # the largest of any slice; None if one is disconnected
    certain: bool  # otherwise it holds with high probability on a random schedule


def hop_bound(circuits: Circuits) -> HopBound:
    """The upper bound on the hops of a fastest path, from appendix B of the UCMP paper."""
    widest = max(int(circuits.distances(slice_).max()) for slice_ in range(circuits.slices))
    diameter = widest if widest < UNREACHED else None
    if circuits.binding_limit is None and diameter is not None:
        return HopBound(diameter, diameter, certain=True)
    if circuits.binding_limit is not None and circuits.uplinks > 1:
        hops = circuits.binding_limit * slices_to_cover(circuits.tors, circuits.uplinks)
        if hops < circuits.tors:
            return HopBound(hops, diameter, certain=False)
    return HopBound(circuits.tors - 1, diameter, certain=True)


def slices_to_cover(tors: int, uplinks: int) -> int:
    """After how many slices random hops have all but surely reached every ToR: balls into bins."""

    def chance_of_a_gap(slices: int) -> float:
        one_missed = math.exp(uplinks**slices * math.log1p(-1 / tors))
        return -math.expm1(tors * math.log1p(-one_missed))

    return next(slices for slices in count(1) if chance_of_a_gap(slices) < _NEGLIGIBLE)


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
