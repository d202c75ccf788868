"""Compiles a Topology into a Plan, by the compiler that `pecmp.kinds` has for it."""

from pecmp.heap import fewer_collections
from pecmp.kinds import kind_of
from pecmp.plan import Plan
from pecmp.routing import Routing
from pecmp.topology import Topology
from pecmp.weights import Algorithm

__all__ = ["compile_fabric"]


def compile_fabric(
    topology: Topology,
    previous: Plan | None = None,
    *,
    routing: Routing | None = None,
    reduction: Algorithm = Algorithm.OPTIMAL,
) -> Plan:
    """Raises CompileError if the selectors or the tables cannot hold the policy.

    Given the running plan as `previous`, flows keep their paths wherever the change allows.
    `routing` replaces the weight policy's result; `reduction` fits weights into tables.
    """
    kind = kind_of(topology)
    previous = previous if previous and kind_of(previous) is kind else None
    with fewer_collections():
        return kind.compile(topology, previous, routing, reduction)
