"""Proves that a flow and its replies share a path, for every hash value and offset selector.

Taking a port is a condition on a hash: "under selector s, the residue is one of these". A path is
shared if the conditions for taking it one way are the conditions for taking it back. The test is
sufficient, not necessary: where it fails, hosts use the policy that needs no shared path.
"""

from collections.abc import Hashable

from pecmp.analysis.rows import OffsetRows
from pecmp.plan import Plan
from pecmp.table import Matrix, shortest_period

Unmatched = frozenset[int]  # conditions met one way only: positive forward, negative back


class Symmetry:
    def __init__(self, plan: Plan, rows: OffsetRows) -> None:
        self._plan, self._rows = plan, rows
        self._numbers: dict[Hashable, int] = {}
        self._conditions: dict[tuple[str, int, int], int | None] = {}
        self._patterns: dict[tuple[int, int], int] = {}
        self._port_indexes: dict[str, dict[str, int]] = {}

    def holds(self, source: str, destination: str) -> bool:
        pending: list[tuple[str, Unmatched]] = [(source, frozenset())]
        seen = set(pending)
        while pending:
            node, unmatched = pending.pop()
            if node == destination:
                if unmatched:
                    return False
                continue
            route = self._plan.route(node, destination)
            if route is None:
                return False
            for index in self._rows.ports(route.matrix):
                port = self._plan.topology.ports[node][index]
                forth = self._condition(node, route.matrix, index)
                back = self._condition_back(port.peer, port.peer_port, source)
                if forth is None or back is None:
                    return False
                state = port.peer, _match(_match(unmatched, forth), -back)
                if state not in seen:
                    seen.add(state)
                    pending.append(state)
        return True

    def _condition_back(self, node: str, port: str, source: str) -> int | None:
        if node not in self._port_indexes:
            ports = enumerate(self._plan.topology.ports[node])
            self._port_indexes[node] = {own.name: index for index, own in ports}
        route = self._plan.route(node, source)
        if route is None:
            return None
        return self._condition(node, route.matrix, self._port_indexes[node][port])

    def _condition(self, node: str, matrix: Matrix, port: int) -> int | None:
        """A number for the condition: 0 if it always holds, None if it cannot be matched."""
        ports = self._rows.ports(matrix)
        if len(ports) == 1:
            return 0 if ports[0] == port else None
        key = node, id(matrix), port
        if key not in self._conditions:
            spec = self._plan.topology.nodes[node].hash
            usable = spec.symmetric and not spec.flow_label
            condition = self._number((spec, self._pattern(matrix, port)))
            self._conditions[key] = condition if usable else None
        return self._conditions[key]

    def _pattern(self, matrix: Matrix, port: int) -> int:
        if (id(matrix), port) not in self._patterns:
            rows = map(matrix.row, self._rows.reachable)
            columns = tuple(shortest_period(tuple(own == port for own in row)) for row in rows)
            self._patterns[id(matrix), port] = self._number(columns)
        return self._patterns[id(matrix), port]

    def _number(self, value: Hashable) -> int:
        return self._numbers.setdefault(value, len(self._numbers) + 1)


def _match(unmatched: Unmatched, condition: int) -> Unmatched:
    if not condition:
        return unmatched
    return unmatched - {-condition} if -condition in unmatched else unmatched | {condition}
