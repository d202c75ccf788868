"""What a Topology, a Plan and a NodeTable hold about a rotor network."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from pecmp.packet import Prefix

MAX_HOPS = 16
# Room in a frame between ToRs for the source route, beyond the hosts' MTU.
SOURCE_ROUTE_BYTES = 32 + 7 * MAX_HOPS

# What the paper simulates.
PAPER_SLICE_NS = 50_000
PAPER_SPEED = 100 * 10**9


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


def tor_names(count: int) -> tuple[str, ...]:
    """Numbered from 0, as in a schedule file."""
    return tuple(f"tor{number}" for number in range(count))


def circuit_switch_names(count: int) -> tuple[str, ...]:
    return tuple(f"ocs{number}" for number in range(count))


def byte_thresholds(spec: RotorSpec, boundaries: tuple[float, ...]) -> tuple[int, ...]:
    """A flow that has sent `thresholds[i]` bytes or more is past bucket i."""
    bytes_per_slice = spec.optics.speed * spec.optics.slice_ns / 8e9
    return tuple(min(math.ceil(b * bytes_per_slice / spec.alpha), 2**63) for b in boundaries)
