"""Turns a request into a verified version, or refuses it. Slow: call it in a thread."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp.verify import verify, verify_rollout
from pecmp_controller.changes.addresses import refuse_renumbering
from pecmp_controller.changes.outage import Outage
from pecmp_controller.drains import (
    LinkKey,
    Part,
    carry_drains,
    drained_names,
    drained_parts,
    name_some,
    part_names,
    set_links_drained,
    set_parts_drained,
)
from pecmp_controller.versions import Origin, Version, VersionRecord, Waves

REHEARSING_HOSTS = 100

_FAILURES_SHOWN = 3


@dataclass(frozen=True)
class VersionRequest:
    """What the next version should be."""

    source: Topology | Plan  # a topology is compiled
    fresh: bool = False  # without regard to the paths that flows have now
    links_down: frozenset[LinkKey] = frozenset()
    notes: tuple[str, ...] = ()  # for the operator
    auto_drained: frozenset[Part] = frozenset()  # which drains the controller may undo
    urgent: bool = False  # no host may stop it by refusing its table

    @property
    def topology(self) -> Topology:
        return self.source.topology if isinstance(self.source, Plan) else self.source

    def keeping(self, parts: frozenset[Part], automatic: frozenset[Part]) -> "VersionRequest":
        """With `parts` drained too. A plan that uses any of them is compiled anew."""
        if not (lacking := parts - drained_parts(self.topology)):
            return self
        return replace(
            self,
            source=set_parts_drained(self.topology, lacking, True),
            notes=(*self.notes, f"stays drained: {name_some(part_names(self.topology, lacking))}"),
            auto_drained=self.auto_drained | (lacking & automatic),
        )


def make_version(
    request: VersionRequest, outage: Outage | None, number: int, origin: Origin
) -> Version | None:
    """None if the running version meets the request already. Without an outage, none runs."""
    source, running = request.source, outage.running if outage else None
    if running:
        refuse_renumbering(running.plan.topology, request.topology)
    if isinstance(source, Plan):
        plan, bypassed = source, frozenset[str]()
    elif outage:
        topology = set_links_drained(source, request.links_down, True)
        previous = None if request.fresh else outage.running.plan
        plan, bypassed = outage.compile_around(topology, partial(_compile, previous=previous))
    else:
        plan, bypassed = compile_fabric(source), frozenset()
    # Draining a link that has no carrier changes no table, but must be remembered.
    wanted = plan.digest, request.links_down, request.auto_drained, bypassed
    if running and wanted == (
        running.digest,
        running.links_down,
        running.auto_drained,
        running.bypassed,
    ):
        return None
    _require(verify(plan, single_points=False).failures, "the plan does not verify")
    if outage:
        outage.refuse_stranding(plan.topology)
    bank, waves = 0, Waves()
    if running:
        way = verify_rollout(running.plan, plan)
        _require(way.failures, "the way from the running plan is not safe")
        bank, waves = 1 - running.bank, way.waves if len(way.waves) > 1 else ()
    compiled = not isinstance(source, Plan)
    if running and plan is running.plan:
        compiled = running.compiled
    record = VersionRecord(number, bank, plan.digest, compiled, request.links_down, waves, origin)
    version = Version.of(
        replace(record, auto_drained=request.auto_drained, bypassed=bypassed), plan
    )
    if running and plan.topology.is_drained_form_of(running.plan.topology):
        unrehearsed = version.hosts if request.urgent else _all_but_a_sample(plan.topology)
        version = replace(version, unrehearsed=unrehearsed)
    return outage.freeze(version) if outage else version


def request_again(record: VersionRecord, plan: Plan) -> VersionRequest:
    """Compiles an earlier version anew, so that flows keep their paths, if that loses nothing."""
    with suppress(PecmpError):
        if record.compiled or compile_fabric(plan.topology).digest == plan.digest:
            return VersionRequest(record.intent_of(plan))
    return VersionRequest(plan)


def refuse_undraining(running: Topology, plan: Plan) -> None:
    """A plan file is used as it is, so drains cannot be carried into it."""
    needed = drained_names(carry_drains(running, plan.topology))
    if lost := set(needed) - set(drained_names(plan.topology)):
        raise PecmpError(
            f"the plan would put traffic on what is drained ({name_some(lost)})",
            remedy="undrain that first, or apply the fabric file instead",
        )


def _all_but_a_sample(topology: Topology) -> frozenset[str]:
    """A drain gives a host no new interface or address, so a few can try it out for all."""
    hosts = [host.name for host in topology.hosts]
    sample = hosts[:: ceil(len(hosts) / REHEARSING_HOSTS) or 1]
    return frozenset(hosts).difference(sample, topology.beside_drains)


def _compile(topology: Topology, previous: Plan | None) -> Plan:
    # Compiling depends on the plan before, so only topologies tell whether anything is new.
    if previous and topology == previous.topology:
        return previous
    return compile_fabric(topology, previous=previous)


def _require(failures: Sequence[object], complaint: str) -> None:
    if failures:
        shown = "".join(f"\n  {failure}" for failure in failures[:_FAILURES_SHOWN])
        raise PecmpError(f"{complaint}, so nothing was changed:{shown}")
