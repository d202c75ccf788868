"""Compiles a rotor network into a Plan whose selectors are flow-size buckets."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pecmp.errors import CompileError
from pecmp.plan import Plan
from pecmp.rotor import Choice, Hop, PathGroup, PathPolicy, RotorPath, RotorPlan, RotorRouting
from pecmp.selectors import SelectorField, Selectors, assign_codes, bank_size
from pecmp.topology import SelectorSpec, Topology
from pecmp.ucmp.buckets import Buckets, Profile, make_buckets
from pecmp.ucmp.circuits import Circuits, Paths, check_hops
from pecmp.ucmp.fabric import drained_uplinks, rack_routes, rotor_of, spec_flaws, with_alpha
from pecmp.ucmp.groups import SliceGroups, all_groups

MAX_PLAN_GROUPS = 2**18  # a plan holds each path as an object; 108 ToRs with 6 uplinks fit
MAX_PLAN_HOPS = 2**24  # of all its paths together

_ByPair = dict[int, tuple[RotorPath, ...]]


def compile_rotor(topology: Topology, previous: Plan | None = None) -> Plan:
    spec = rotor_of(topology)
    _check(topology)
    if previous and with_alpha(previous.topology, spec.alpha) == topology:
        return replace(previous, topology=topology)  # α moves only the hosts' thresholds
    circuits = Circuits.of(spec.optics.schedule, spec.paths.hops_per_slice)
    in_service = circuits.without(drained_uplinks(topology, spec.optics))
    rotor, buckets = _make_tables(in_service, spec.paths, bucket_limit(topology.selector))
    _check_reach(spec.optics.tors, spec.paths.routing, rotor)
    banks = assign_codes(topology.selector, len(buckets))
    selectors = Selectors(SelectorField.DSCP, banks, successors=((),))
    note = buckets.merging_note()
    return Plan(topology, selectors, rack_routes(topology), (note,) if note else (), rotor=rotor)


def bucket_limit(selector: SelectorSpec) -> int:
    """The first bucket is unmarked; each of the others takes a code point in both banks."""
    return 1 + bank_size(selector)


def _check(topology: Topology) -> None:
    spec = rotor_of(topology)
    if flaw := next(spec_flaws(spec, topology), None):
        raise CompileError(f"the rotor network is malformed: {flaw}")
    if topology.selector.field is not SelectorField.DSCP:
        raise CompileError("flow-size buckets travel in DSCP", remedy="remove selector.field")
    schedule = spec.optics.schedule
    if (groups := schedule.slices * schedule.tors * (schedule.tors - 1)) > MAX_PLAN_GROUPS:
        cause = f"the schedule has {groups:,} groups and a plan holds {MAX_PLAN_GROUPS:,}"
        remedy = "use fewer ToRs or more uplinks, or study it with `pecmp ucmp paths`"
        raise CompileError(cause, remedy=remedy)
    for host in topology.hosts:
        if not any(topology.in_service(port.link) for port in topology.ports[host.name]):
            cause = f"{host.name} would be cut off"
            raise CompileError(cause, remedy="undrain its ToR and its link")


def _check_reach(tors: Sequence[str], routing: RotorRouting, rotor: RotorPlan) -> None:
    for source, by_slice in zip(tors, rotor.groups, strict=True):
        for groups in by_slice:
            for destination, group in zip(tors, groups, strict=True):
                if source != destination and not group.choices:
                    raise CompileError(
                        f"{routing} routing has no path from {source} to {destination}",
                        remedy="undrain a link or a circuit switch, or raise max_hops",
                    )


def _make_tables(circuits: Circuits, policy: PathPolicy, limit: int) -> tuple[RotorPlan, Buckets]:
    """Turns paths in bulk into the groups that a ToR looks up, in up to `limit` buckets."""
    slices, hops = [], 0
    for groups in all_groups(circuits, policy):
        hops += sum(own.offsets.size for own in (*groups.paths, *groups.backups, *groups.relaxed))
        check_hops(hops, MAX_PLAN_HOPS)
        slices.append(groups)
    profiles: Counter[Profile] = Counter()
    if policy.routing is RotorRouting.UCMP:
        profiles = sum((groups.profile_counts() for groups in slices), profiles)
    buckets = make_buckets(profiles, limit)
    rows = [tuple(_path_groups(groups, policy, buckets)) for groups in slices]
    tors = circuits.tors
    by_tor = (tuple(row[at : at + tors] for row in rows) for at in range(0, tors * tors, tors))
    return RotorPlan(buckets.boundaries, tuple(by_tor)), buckets


def _path_groups(groups: SliceGroups, policy: PathPolicy, buckets: Buckets) -> Iterator[PathGroup]:
    """One for each pair, in order. A path that no bucket chooses serves as a backup."""
    if policy.routing is not RotorRouting.UCMP:
        together = _by_pair(groups.paths)
        for pair in range(groups.tors**2):
            yield PathGroup((Choice(0, together[pair]),) if pair in together else ())
        return
    by_hops = {paths.hops: _by_pair([paths]) for paths in groups.paths}
    backups, relaxed = _by_pair(groups.backups), _by_pair(groups.relaxed)
    profiles, index = groups.profiles
    hop_counts = [_hop_counts(profile, buckets) for profile in profiles]
    for pair, (chosen, spare) in enumerate(map(hop_counts.__getitem__, index.tolist())):
        yield PathGroup(
            tuple(Choice(bucket, by_hops[hops][pair]) for bucket, hops in chosen),
            sum((by_hops[hops][pair] for hops in spare), backups.get(pair, ())),
            relaxed.get(pair, ()),
        )


def _hop_counts(profile: Profile, buckets: Buckets) -> tuple[list[tuple[int, int]], list[int]]:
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
