"""What differs between the kinds of fabric, and the one place that chooses among them.

A compiler or a verifier loads on first use, since the daemons need neither.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from pecmp.plan import Plan
from pecmp.routing import Routing
from pecmp.selectors import Selectors
from pecmp.topology import Topology

if TYPE_CHECKING:
    from pecmp.analysis.findings import PlanReport
    from pecmp.weights import Algorithm


class Kind(NamedTuple):
    compile: Callable[[Topology, Plan | None, Routing | None, "Algorithm"], Plan]
    verify: Callable[[Plan, bool], "PlanReport"]
    # Whether each switch picks the next hop from fixed routes, or the first ToR the whole path.
    hop_by_hop: bool
    hop_selectors: Callable[[Selectors], range] = lambda _: range(0)  # these name a path
    bucket_selectors: Callable[[Selectors], range] = lambda _: range(0)  # these, a flow's size


def _compile_ecmp(
    topology: Topology, previous: Plan | None, routing: Routing | None, reduction: "Algorithm"
) -> Plan:
    from pecmp.ecmp.compiler import compile_ecmp

    return compile_ecmp(topology, previous, routing, reduction)


def _verify_ecmp(plan: Plan, single_points: bool) -> "PlanReport":
    from pecmp.ecmp.verifier import verify_ecmp

    return verify_ecmp(plan, single_points)


def _compile_rotor(topology: Topology, previous: Plan | None, *_: object) -> Plan:
    from pecmp.ucmp.compiler import compile_rotor

    return compile_rotor(topology, previous)


def _verify_rotor(plan: Plan, _: bool) -> "PlanReport":
    from pecmp.ucmp.verifier import verify_rotor

    return verify_rotor(plan)


_ECMP = Kind(_compile_ecmp, _verify_ecmp, True, hop_selectors=lambda own: own.hops)
_ROTOR = Kind(_compile_rotor, _verify_rotor, False, bucket_selectors=lambda own: range(own.count))


def kind_of(fabric: Topology | Plan) -> Kind:
    return _ROTOR if fabric.rotor else _ECMP
