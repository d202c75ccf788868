"""What a Topology, a Plan and a NodeTable hold about a rotor network, and how large it may be.

In a rotor network, circuit switches rewire the racks in every time slice. `pecmp.ucmp` routes it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from pecmp.errors import InputError, Problem
from pecmp.packet import Prefix

MAX_HOPS = 16
# Room in a frame between ToRs for the source route, beyond the hosts' MTU.
SOURCE_ROUTE_BYTES = 32 + 7 * MAX_HOPS

# What the UCMP paper (SIGCOMM 2024) simulates.
PAPER_SLICE_NS = 50_000
PAPER_SPEED = 100 * 10**9

MAX_TORS = 1024
MAX_UPLINKS = 64  # so that a set of circuit switches fits one machine word
MAX_SLICES = 1024
MAX_GROUPS = 2**25  # 1,024 ToRs with 32 uplinks
MAX_PATHS = 64  # of KSP, and of latency relaxation
MAX_TIES = 1024
MIN_ALPHA, MAX_ALPHA = 1e-3, 1e6
MIN_EMULATED_SLICE_NS = 10**6
MAX_EMULATED_CIRCUITS = 8192  # of one ToR in a cycle, so that its report fits in a beacon


@dataclass(frozen=True, slots=True)
class Schedule:
    """One cycle of circuits. Uplink k of every ToR is plugged into circuit switch k."""

    peers: tuple[tuple[tuple[int, ...], ...], ...]  # [slice][ToR][uplink]; the ToR itself if idle

    @property
    def slices(self) -> int:
        return len(self.peers)

    @property
    def tors(self) -> int:
        return len(self.peers[0])

    @property
    def uplinks(self) -> int:
        return len(self.peers[0][0])

    def peer(self, slice_: int, tor: int, uplink: int) -> int:
        """Slices may be counted on past the end of the cycle."""
        return self.peers[slice_ % len(self.peers)][tor][uplink]


class RotorRouting(StrEnum):
    UCMP = "ucmp"
    DIRECT = "direct"
    VLB = "vlb"
    KSP = "ksp"


@dataclass(frozen=True, slots=True)
class PathPolicy:
    """Which paths a group holds."""

    routing: RotorRouting = RotorRouting.UCMP
    k: int = 1  # for KSP
    relax: int = 0  # two-hop paths over which a group may spread long flows
    max_ties: int = 64  # paths kept of one hop count
    max_hops: int = MAX_HOPS
    hops_per_slice: int | None = None  # None where a slice is long enough for any path


@dataclass(frozen=True, slots=True)
class Optics:
    """The circuits, their nodes and their timing: all that is independent of routing."""

    schedule: Schedule
    tors: tuple[str, ...]  # in the schedule's order
    circuit_switches: tuple[str, ...]  # by uplink
    slice_ns: int
    reconfiguration_ns: int  # the dark start of each slice
    speed: int  # of a circuit, bit/s


@dataclass(frozen=True, slots=True)
class RotorSpec:
    optics: Optics
    alpha: float = 0.5  # the weight of hops against latency
    paths: PathPolicy = PathPolicy()


class Hop(NamedTuple):
    offset: int  # the slice in which to send, counted from the path's starting slice
    uplink: int
    tor: int  # the circuit's far end


RotorPath = tuple[Hop, ...]


class Choice(NamedTuple):
    """The paths for the buckets from `first_bucket` up to the next choice's."""

    first_bucket: int
    paths: tuple[RotorPath, ...]  # the flow hash picks one


class PathGroup(NamedTuple):
    """A ToR's paths to one destination from one starting slice."""

    choices: tuple[Choice, ...] = ()
    backups: tuple[RotorPath, ...] = ()  # for when the chosen paths have failed
    relaxed: tuple[RotorPath, ...] = ()  # see RotorPlan.boundaries


TorGroups = tuple[tuple[PathGroup, ...], ...]
"""By starting slice and destination ToR."""


@dataclass(frozen=True, slots=True)
class RotorPlan:
    """Nothing here depends on α. A flow's selector is its bucket."""

    # Where buckets 1, 2, ... begin, as α × size / speed in slices. A relaxed path serves the
    # buckets in which this term, for its two hops, is at least its latency.
    boundaries: tuple[float, ...]
    groups: tuple[TorGroups, ...]  # by source ToR


@dataclass(frozen=True, slots=True)
class RotorTable:
    """A ToR's or a circuit switch's share of a rotor plan. The latter needs only `optics`."""

    optics: Optics
    racks: tuple[tuple[Prefix, ...], ...] = ()  # by ToR
    boundaries: tuple[float, ...] = ()
    groups: TorGroups = ()
    spray: bool = False  # pick among paths for each packet, not for each flow


def optics_of(
    schedule: Schedule, slice_ns: int = PAPER_SLICE_NS, dark_ns: int = 0, speed: int = PAPER_SPEED
) -> Optics:
    """With ToRs and circuit switches numbered from 0, as in a schedule file."""
    tors = tuple(f"tor{number}" for number in range(schedule.tors))
    switches = tuple(f"ocs{number}" for number in range(schedule.uplinks))
    return Optics(schedule, tors, switches, slice_ns, dark_ns, speed)


def byte_thresholds(spec: RotorSpec, boundaries: tuple[float, ...]) -> tuple[int, ...]:
    """A flow that has sent `thresholds[i]` bytes or more is past bucket i."""
    bytes_per_slice = spec.optics.speed * spec.optics.slice_ns / 8e9
    return tuple(min(math.ceil(b * bytes_per_slice / spec.alpha), 2**63) for b in boundaries)


class Candidates(NamedTuple):
    paths: Sequence[RotorPath]  # the flow hash picks one
    backup: bool = False  # the bucket's own paths have all failed


def latency(path: RotorPath) -> int:
    """In slices, the first and the last included."""
    return path[-1].offset + 1


def all_paths(group: PathGroup) -> list[RotorPath]:
    chosen = (path for choice in group.choices for path in choice.paths)
    return list(dict.fromkeys((*chosen, *group.backups, *group.relaxed)))


def candidates(
    group: PathGroup,
    bucket: int,
    boundaries: Sequence[float],
    works: Callable[[RotorPath], bool] | None = None,
) -> Candidates:
    """The bucket's paths or, if none of them works, the cheapest of the group's others."""
    weight = boundaries[bucket - 1] if bucket else 0
    paths = next((c.paths for c in reversed(group.choices) if c.first_bucket <= bucket), ())
    if group.relaxed and paths and len(paths[0]) <= 2:
        paths += tuple(p for p in group.relaxed if latency(p) <= 2 * weight and p not in paths)
    if works is None:
        return Candidates(paths)
    if working := list(filter(works, paths)):
        return Candidates(working)
    costs = {p: (latency(p) + len(p) * weight, len(p)) for p in all_paths(group) if works(p)}
    cheapest = min(costs.values(), default=None)
    return Candidates([path for path, cost in costs.items() if cost == cheapest], backup=True)


def size_problem(tors: int, uplinks: int, slices: int) -> Problem | None:
    for what, count, least, most in (
        ("ToRs", tors, 2, MAX_TORS),
        ("uplinks", uplinks, 1, MAX_UPLINKS),
        ("slices", slices, 1, MAX_SLICES),
    ):
        if not least <= count <= most:
            return Problem(f"a schedule cannot have {count} {what}", f"use {least} to {most}")
    if (groups := slices * tors * (tors - 1)) > MAX_GROUPS:
        cause = f"{tors} ToRs and {slices} slices make {groups:,} groups, over {MAX_GROUPS:,}"
        return Problem(cause, "use fewer ToRs, or more uplinks for a shorter cycle")
    return None


def check_emulable(optics: Optics) -> None:
    if optics.slice_ns < MIN_EMULATED_SLICE_NS:
        remedy = "raise schedule.slice, and lower its speed by the same factor"
        raise InputError.of("the emulator cannot keep slices under 1ms", remedy)
    if optics.schedule.slices * optics.schedule.uplinks > MAX_EMULATED_CIRCUITS:
        cause = f"the emulator keeps up to {MAX_EMULATED_CIRCUITS} circuits of a ToR"
        raise InputError.of(cause, "use fewer slices")
