"""Turns a wish into a verified plan, or refuses it. Slow: call it in a thread."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp.verify import verify, verify_rollout
from pecmp_controller.addresses import refuse_renumbering
from pecmp_controller.drains import Part, carry_drains, drained_names, set_links_drained
from pecmp_controller.release import Release
from pecmp_controller.rollout import name_some
from pecmp_controller.store import LinkKey, Origin, Record, Waves

_FAILURES_SHOWN = 3


@dataclass(frozen=True)
class Wish:
    source: Topology | Plan  # a topology is compiled
    fresh: bool = False  # without regard to the paths that flows have now
    links_down: frozenset[LinkKey] = frozenset()
    notes: tuple[str, ...] = ()  # for the operator
    auto_drained: frozenset[Part] = frozenset()  # which drains the controller may undo


def make_release(
    wish: Wish, running: Release | None, number: int, origin: Origin
) -> Release | None:
    """None if the running plan grants the wish already."""
    source = wish.source
    if running:
        topology = source.topology if isinstance(source, Plan) else source
        refuse_renumbering(running.plan.topology, topology)
    plan = source if isinstance(source, Plan) else _compile(source, wish, running)
    # Draining a link that has no carrier changes no table, but must be remembered.
    if running and (plan.digest, wish.links_down, wish.auto_drained) == (
        running.record.digest,
        running.record.links_down,
        running.record.auto_drained,
    ):
        return None
    _require(verify(plan).failures, "the plan does not verify")
    bank, waves = 0, Waves()
    if running:
        way = verify_rollout(running.plan, plan)
        _require(way.failures, "the way from the running plan is not safe")
        bank, waves = 1 - running.record.bank, way.waves if len(way.waves) > 1 else ()
    compiled = not isinstance(source, Plan)
    if running and plan is running.plan:
        compiled = running.record.compiled
    record = Record(number, bank, plan.digest, compiled, wish.links_down, waves, origin)
    return Release.make(replace(record, auto_drained=wish.auto_drained), plan)


def wish_again(record: Record, plan: Plan) -> Wish:
    """Compiles an earlier version anew, so that flows keep their paths, if that loses nothing."""
    with suppress(PecmpError):
        if record.compiled or compile_fabric(plan.topology).digest == plan.digest:
            return Wish(set_links_drained(plan.topology, record.links_down, False))
    return Wish(plan)


def refuse_undraining(running: Topology, plan: Plan) -> None:
    """A plan file is used as it is, so drains cannot be carried into it."""
    needed = drained_names(carry_drains(running, plan.topology))
    if lost := set(needed) - set(drained_names(plan.topology)):
        raise PecmpError(
            f"the plan would put traffic on what is drained ({name_some(lost)})",
            remedy="undrain that first, or apply the fabric file instead",
        )


def _compile(intent: Topology, wish: Wish, running: Release | None) -> Plan:
    topology = set_links_drained(intent, wish.links_down, True)
    if running is None or wish.fresh:
        return compile_fabric(topology)
    # Compiling depends on the plan before, so only topologies tell whether anything is new.
    if topology == running.plan.topology:
        return running.plan
    return compile_fabric(topology, previous=running.plan)


def _require(failures: Sequence[object], complaint: str) -> None:
    if failures:
        shown = "".join(f"\n  {failure}" for failure in failures[:_FAILURES_SHOWN])
        raise PecmpError(f"{complaint}, so nothing was changed:{shown}")
