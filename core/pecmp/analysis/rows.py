"""The part of a plan's matrices that re-pathed flows can use."""

from pecmp.plan import Plan
from pecmp.table import Matrix


class OffsetRows:
    def __init__(self, plan: Plan) -> None:
        self._selectors = plan.selectors
        self._ports: dict[int, tuple[int, ...]] = {}
        reached = list(plan.selectors.start)
        for selector in reached:
            reached += (t for t in plan.selectors.successors[selector] if t not in reached)
        # What a connection can come to carry, and the moves that it can make, each pair once.
        self.reachable = sorted(reached)
        self.moves = sorted(
            {(min(s, t), max(s, t)) for s in reached for t in plan.selectors.successors[s]}
        )

    def ports(self, matrix: Matrix) -> tuple[int, ...]:
        """Every port that some offset selector, 0 included, takes for some hash."""
        if id(matrix) not in self._ports:
            rows = {matrix.row_index(selector) for selector in self._selectors.offsets}
            self._ports[id(matrix)] = tuple(sorted({p for row in rows for p in matrix.rows[row]}))
        return self._ports[id(matrix)]
