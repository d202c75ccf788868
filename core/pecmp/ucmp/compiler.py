"""Compiles a rotor network into a Plan whose selectors are flow-size buckets."""

from dataclasses import replace

import numpy as np

from pecmp.compiler import codes
from pecmp.errors import CompileError
from pecmp.plan import Plan
from pecmp.selectors import SelectorField, Selectors
from pecmp.topology import SelectorSpec, Topology
from pecmp.ucmp.circuits import Circuits
from pecmp.ucmp.limits import MAX_PLAN_GROUPS
from pecmp.ucmp.model import RotorPlan, RotorSpec
from pecmp.ucmp.racks import drained_uplinks, rack_routes
from pecmp.ucmp.sanity import spec_flaws
from pecmp.ucmp.tables import make_tables
from pecmp.ucmp.tuning import rotor_of, with_alpha


def compile_rotor(topology: Topology, previous: Plan | None = None) -> Plan:
    spec = rotor_of(topology)
    _check(topology, spec)
    if previous and previous.rotor and with_alpha(previous.topology, spec.alpha) == topology:
        return replace(previous, topology=topology)  # α moves only the hosts' thresholds
    room = bucket_limit(topology.selector)
    rotor, buckets = make_tables(_circuits_in_service(topology, spec), spec.paths, room)
    _check_reach(spec, rotor)
    banks = codes.assign(topology.selector, len(buckets))
    selectors = Selectors(SelectorField.DSCP, banks, successors=((),))
    note = buckets.merging_note()
    return Plan(topology, selectors, rack_routes(topology), (note,) if note else (), rotor=rotor)


def bucket_limit(selector: SelectorSpec) -> int:
    """The first bucket is unmarked; each of the others takes a code point in both banks."""
    return 1 + codes.room(selector)


def _circuits_in_service(topology: Topology, spec: RotorSpec) -> Circuits:
    schedule = spec.optics.schedule
    failed = np.zeros((schedule.tors, schedule.uplinks), dtype=bool)
    for tor, uplink in drained_uplinks(topology, spec.optics):
        failed[tor, uplink] = True
    return Circuits.of(schedule, spec.paths.hops_per_slice).without(failed)


def _check(topology: Topology, spec: RotorSpec) -> None:
    if flaw := next(spec_flaws(spec, topology), None):
        raise CompileError(f"the rotor network is malformed: {flaw}")
    if topology.selector.field is not SelectorField.DSCP:
        raise CompileError("flow-size buckets travel in DSCP", remedy="remove selector.field")
    schedule = spec.optics.schedule
    if (groups := schedule.slices * schedule.tors * (schedule.tors - 1)) > MAX_PLAN_GROUPS:
        raise CompileError(
            f"the schedule has {groups:,} groups and a plan holds {MAX_PLAN_GROUPS:,}",
            remedy="use fewer ToRs or more uplinks, or study it with `pecmp ucmp paths`",
        )
    for host in topology.hosts:
        if not any(topology.in_service(port.link) for port in topology.ports[host.name]):
            raise CompileError(
                f"{host.name} would be cut off", remedy="undrain its ToR and its link"
            )


def _check_reach(spec: RotorSpec, rotor: RotorPlan) -> None:
    tors = spec.optics.tors
    for source, by_slice in zip(tors, rotor.groups, strict=True):
        for groups in by_slice:
            for destination, group in zip(tors, groups, strict=True):
                if source != destination and not group.choices:
                    raise CompileError(
                        f"{spec.paths.routing} routing has no path from {source} to {destination}",
                        remedy="undrain a link or a circuit switch, or raise max_hops",
                    )
