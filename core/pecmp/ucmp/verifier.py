"""Checks a rotor plan by walking every path through the schedule, apart from how it was found."""

import math
from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import pairwise

from pecmp.analysis.findings import Check, Finding, PlanReport, resource_failures
from pecmp.plan import Plan
from pecmp.rotor import MAX_HOPS, PathGroup, RotorPath, RotorPlan, RotorSpec, all_paths
from pecmp.ucmp.fabric import drained_uplinks, group_flaws, rack_routes, spec_flaws

_MAX_PROBLEMS = 20


@dataclass(frozen=True, slots=True)
class RotorCheck:
    paths: int  # how many were walked
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def verify_rotor(plan: Plan) -> PlanReport:
    result = check_rotor(plan)
    late = (Finding(Check.TIMING, problem) for problem in result.problems)
    return PlanReport(
        checks=(Check.TIMING, Check.SELECTORS),
        failures=(*late, *resource_failures(plan)),
        warnings=tuple(Finding(Check.TIMING, warning) for warning in result.warnings),
    )


def check_rotor(plan: Plan) -> RotorCheck:
    spec, rotor = plan.topology.rotor, plan.rotor
    if spec is None or rotor is None:
        return RotorCheck(0, ("the plan has a schedule or paths, but not both",))
    if problem := next(_misshapen(plan, spec, rotor), None):
        return RotorCheck(0, (problem,))
    walker = _Walker(spec, drained_uplinks(plan.topology, spec.optics))
    names, problems, walked = spec.optics.tors, [], 0
    exposed: Counter[str] = Counter()
    for source, start, destination, group in _groups(rotor):
        paths = all_paths(group)
        walked += len(paths)
        flaws = (walker.flaw(source, start, destination, path) for path in paths)
        if flaw := _bucket_flaw(group, plan.selectors.count) or next(filter(None, flaws), None):
            problems.append(
                f"from {names[source]} to {names[destination]} in slice {start}: {flaw}"
            )
            if len(problems) == _MAX_PROBLEMS:
                break
        else:
            exposed.update(_single_points_of_failure(paths))
    warnings = (
        f"one failed {what} can cut all paths of a group, in {n:,} of them"
        for what, n in exposed.items()
    )
    return RotorCheck(walked, tuple(problems), tuple(warnings))


def _misshapen(plan: Plan, spec: RotorSpec, rotor: RotorPlan) -> Iterator[str]:
    topology, selectors = plan.topology, plan.selectors.count
    yield from spec_flaws(spec, topology)
    if len(rotor.groups) != len(spec.optics.tors):
        yield "the groups do not match the ToRs"
    for groups in rotor.groups:
        yield from group_flaws(spec.optics, groups)
    if selectors != len(rotor.boundaries) + 1:
        yield f"{len(rotor.boundaries) + 1} buckets have {selectors} selectors"
    if not all(low < high for low, high in pairwise((0, *rotor.boundaries, math.inf))):
        yield "the bucket boundaries do not rise"
    for name, own in rack_routes(topology).items():
        if plan.routes[name] != own:
            yield f"the routes of {name} are not those between hosts and their ToRs"


def _groups(rotor: RotorPlan) -> Iterator[tuple[int, int, int, PathGroup]]:
    for source, by_slice in enumerate(rotor.groups):
        for start, groups in enumerate(by_slice):
            for destination, group in enumerate(groups):
                if destination != source:
                    yield source, start, destination, group


def _bucket_flaw(group: PathGroup, buckets: int) -> str | None:
    firsts = [choice.first_bucket for choice in group.choices if choice.paths]
    if firsts[:1] != [0] or len(firsts) < len(group.choices):
        return "a bucket has no path"
    if any(low >= high for low, high in pairwise((*firsts, buckets))):
        return "the buckets are out of order"
    return None


def _single_points_of_failure(paths: list[RotorPath]) -> Iterator[str]:
    shortest = min(paths, key=len)
    if any(all(any(h.uplink == hop.uplink for h in p) for p in paths) for hop in shortest):
        yield "circuit switch"
    if any(all(any(h.tor == hop.tor for h in p) for p in paths) for hop in shortest[:-1]):
        yield "ToR"


class _Walker:
    def __init__(self, spec: RotorSpec, drained: Set[tuple[int, int]]) -> None:
        self._optics, self._drained = spec.optics, drained
        self._limit = spec.paths.hops_per_slice or MAX_HOPS

    def flaw(self, source: int, start: int, destination: int, path: RotorPath) -> str | None:
        names, schedule = self._optics.tors, self._optics.schedule
        tors, uplinks = len(names), schedule.uplinks
        if len(path) > MAX_HOPS:
            return f"a path has more than {MAX_HOPS} hops"
        visited, here, arrived, in_slice = {source}, source, 0, 0
        for offset, uplink, tor in path:
            if not (0 <= uplink < uplinks and 0 <= tor < tors):
                return f"a hop from {names[here]} names an unknown uplink or ToR"
            in_slice = in_slice + 1 if offset == arrived else 1
            peers = schedule.peers[(start + offset) % len(schedule.peers)]
            if offset < arrived:
                why = f"is gone when the packet arrives in slice {start + arrived}"
            elif peers[here][uplink] != tor or peers[tor][uplink] != here:
                why = "is not in the schedule"
            elif in_slice > self._limit:
                why = f"would be hop {in_slice} of that slice, which has time for {self._limit}"
            elif (here, uplink) in self._drained or (tor, uplink) in self._drained:
                why = "is drained"
            elif tor in visited:
                why = "closes a loop"
            else:
                visited.add(tor)
                here, arrived = tor, offset
                continue
            circuit = f"{names[here]} to {names[tor]} on {self._optics.circuit_switches[uplink]}"
            return f"the circuit from {circuit} in slice {start + offset} {why}"
        return None if here == destination else f"a path ends at {names[here]}"
