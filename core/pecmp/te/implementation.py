"""A solution as tables, and what the tables make of it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from pecmp.builder import with_own_seed
from pecmp.compiler import compile_fabric
from pecmp.compiler.shortest import shortest_routing
from pecmp.plan import Plan
from pecmp.te.loads import CableUse, compare_loads
from pecmp.te.routing import routing_of, table_notes
from pecmp.te.solution import Solution
from pecmp.te.spec import TeSpec
from pecmp.topology import Topology, WeightPolicy
from pecmp.verify import PlanReport, verify
from pecmp.weights import Algorithm


@dataclass(frozen=True)
class Implementation:
    plan: Plan
    cables: tuple[CableUse, ...]

    @property
    def max_utilisation(self) -> float:
        return max((cable.implemented for cable in self.cables), default=0.0)

    @property
    def max_ecmp_utilisation(self) -> float:
        return max((cable.ecmp for cable in self.cables), default=0.0)

    @cached_property
    def report(self) -> PlanReport:
        """What the verifier proves of the plan."""
        return verify(self.plan)


def implement(
    topology: Topology, solution: Solution, *, reduction: Algorithm = Algorithm.OPTIMAL
) -> Implementation:
    """Compiles as `weights: te` would, but from a solution that is at hand.

    Another `reduction` gives that algorithm's own result, without rebalancing.
    """
    if topology.policy.weights is not WeightPolicy.TE:
        sharing = Counter(switch.hash for switch in topology.switches)
        switches = (
            replace(s, hash=with_own_seed(s.hash, s.name)) if sharing[s.hash] > 1 else s
            for s in topology.switches
        )
        topology = replace(topology, switches=tuple(switches))
    spec = TeSpec((*solution.demands, *solution.unroutable), solution.settings)
    topology = replace(topology, policy=replace(topology.policy, weights=WeightPolicy.TE, te=spec))
    shortest = shortest_routing(topology)
    routing = routing_of(topology, solution, shortest, balance=reduction is Algorithm.OPTIMAL)
    plan = compile_fabric(topology, routing=routing, reduction=reduction)
    plan = replace(plan, notes=(*table_notes(solution), *plan.notes))
    return Implementation(plan, tuple(compare_loads(solution, plan, shortest)))
