"""Loads a schedule or a rotor fabric for analysis, and describes single groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike

import numpy as np

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.text import read_text
from pecmp.topology import SelectorSpec
from pecmp.ucmp.buckets import envelope
from pecmp.ucmp.circuits import Circuits
from pecmp.ucmp.groups import all_groups
from pecmp.ucmp.model import (
    PAPER_SLICE_NS,
    PAPER_SPEED,
    Optics,
    RotorRouting,
    RotorSpec,
    byte_thresholds,
    circuit_switch_names,
    tor_names,
)
from pecmp.ucmp.reader import looks_like_schedule, parse_schedule


@dataclass(frozen=True, slots=True)
class GroupMember:
    start: int
    role: str  # "path", "backup" or "relaxed"
    tors: tuple[str, ...]
    circuit_switches: tuple[str, ...]
    slices: tuple[int, ...]  # in which each hop is made, counted on past the end of the cycle
    latency: int  # slices
    from_bytes: int | None  # the flow size from which it is the cheapest, if it ever is


def load_rotor(path: str | PathLike[str]) -> tuple[RotorSpec, SelectorSpec]:
    """A bare schedule gets the paper's slice length and speed, and all code points."""
    text = read_text(path)
    if looks_like_schedule(text):
        schedule = parse_schedule(text, str(path)).schedule
        names = tor_names(schedule.tors), circuit_switch_names(schedule.uplinks)
        return RotorSpec(Optics(schedule, *names, PAPER_SLICE_NS, 0, PAPER_SPEED)), SelectorSpec()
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
