"""What the exporters share."""

from collections.abc import Iterable

from pecmp.errors import InputError, PecmpError
from pecmp.kinds import kind_of
from pecmp.plan import Plan
from pecmp.table import NodeTable
from pecmp.te_spec import BY_DESTINATION
from pecmp.verify import verify


class ExportError(PecmpError):
    """The device cannot hold the plan, or the plan does not keep its guarantees there."""


def switch_tables(plan: Plan, switches: Iterable[str] = ()) -> list[NodeTable]:
    """The tables of the switches named, or of all."""
    topology = plan.topology
    if not kind_of(topology).hop_by_hop:
        cause = "a fabric with a schedule forwards by time slice, which fixed routes cannot do"
        raise ExportError(cause, remedy="run it with pecmp switchemu")
    if plan.by_source:
        cause = "the plan routes by source as well as destination, which this export cannot express"
        raise ExportError(cause, remedy=BY_DESTINATION)
    names = list(dict.fromkeys(switches)) or [switch.name for switch in topology.switches]
    for name in names:
        if topology.node(name).is_host:
            raise InputError.of(f"{name} is a host", "name a switch; hosts run pecmp agent")
    return [plan.table(name) for name in names]


def require_verified(plan: Plan, what: str) -> None:
    report = verify(plan)
    if not report.ok:
        raise ExportError(f"{what} does not keep its guarantees: {report.failures[0]}")
