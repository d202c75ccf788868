"""What a plan costs in a switch's ECMP table."""

from dataclasses import dataclass

from pecmp.plan import Plan
from pecmp.selectors import BANKS
from pecmp.topology import TableLimits


@dataclass(frozen=True, slots=True)
class TableCost:
    groups: int
    members: int

    def shortfalls(self, limits: TableLimits) -> list[str]:
        pairs = ("groups", self.groups, limits.groups), ("members", self.members, limits.members)
        return [
            f"needs {used} {what} and holds {limit}, {used - limit} too few"
            for what, used, limit in pairs
            if limit is not None and used > limit
        ]


def table_cost(plan: Plan, switch: str, banks: int = len(BANKS)) -> TableCost:
    """Identical rows are one group, and a route with a single next hop needs none."""
    matrices = {id(route.matrix): route.matrix for route in plan.all_routes(switch)}.values()
    groups = {row for m in matrices if len(m.rows) > 1 or len(m.rows[0]) > 1 for row in m.rows}
    return TableCost(banks * len(groups), banks * sum(map(len, groups)))


def overflows(plan: Plan) -> list[str]:
    """A sentence for each limit that the plan exceeds, with both banks filled."""
    return [
        f"{switch.name} {shortfall}"
        for switch in plan.topology.switches
        if switch.table != TableLimits()
        for shortfall in table_cost(plan, switch.name).shortfalls(switch.table)
    ]
