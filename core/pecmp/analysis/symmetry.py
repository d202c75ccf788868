"""Proves that a flow and its replies share a path, for every hash value and offset selector.

Taking a port is a condition on a hash: "under selector s, the residue is one of these". A path is
shared if the conditions for taking it one way are the conditions for taking it back. The test is
sufficient, not necessary: where it fails, hosts use the policy that needs no shared path.
"""

from collections.abc import Hashable
from functools import cache

from pecmp.analysis.graph import RepathRows
from pecmp.plan import Plan
from pecmp.table import Matrix, shortest_period

Unmatched = frozenset[int]  # conditions met one way only: positive forward, negative back
Exits = dict[str, tuple[str, str, int]]  # by port: peer, its port, and the condition or 0 for none


class Symmetry:
    def __init__(self, plan: Plan, rows: RepathRows) -> None:
        self._plan, self._rows = plan, rows
        self._numbers: dict[Hashable, int] = {}
        self._patterns: dict[tuple[int, int], int] = {}
        self._exits: dict[tuple[str, int], Exits] = {}
        self._proved = plan.once(_proved_pairs)

    def holds(self, source: str, destination: str) -> bool:
        if (destination, source) in self._proved or (source, destination) in self._proved:
            return True
        there, home = self._plan.seen_from(source), self._plan.seen_from(destination)
        backs = cache(lambda node: self._exits_toward(home, node, source))
        pending: list[tuple[str, Unmatched]] = [(source, frozenset())]
        seen = {*pending, (destination, frozenset[int]())}
        while pending:
            node, unmatched = pending.pop()
            exits = self._exits_toward(there, node, destination)
            if node == destination or not exits:
                return False
            for peer, peer_port, forth in exits.values():
                back = backs(peer).get(peer_port)
                if back is None:
                    return False
                state = peer, _match(_match(unmatched, forth), -back[2])
                if state not in seen:
                    seen.add(state)
                    pending.append(state)
        self._proved.add((source, destination))
        return True

    def _exits_toward(self, plan: Plan, node: str, end: str) -> Exits:
        route = plan.route(node, end)
        if route is None:
            return {}
        if (node, id(route.matrix)) not in self._exits:
            self._exits[node, id(route.matrix)] = self._exits_of(node, route.matrix)
        return self._exits[node, id(route.matrix)]

    def _exits_of(self, node: str, matrix: Matrix) -> Exits:
        """Empty if the choice depends on a hash that differs between the two directions."""
        topology, used = self._plan.topology, self._rows.ports(matrix)
        spec, exits = topology.nodes[node].hash, {}
        if len(used) == 1 or (spec.symmetric and not spec.flow_label):
            for index in used:
                condition = self._number((spec, self._pattern(matrix, index))) if used[1:] else 0
                name, peer, peer_port, _ = topology.ports[node][index]
                exits[name] = peer, peer_port, condition
        return exits

    def _pattern(self, matrix: Matrix, port: int) -> int:
        if (id(matrix), port) not in self._patterns:
            rows = map(matrix.row, self._rows.reachable)
            columns = tuple(shortest_period(tuple(own == port for own in row)) for row in rows)
            self._patterns[id(matrix), port] = self._number(columns)
        return self._patterns[id(matrix), port]

    def _number(self, value: Hashable) -> int:
        return self._numbers.setdefault(value, len(self._numbers) + 1)


def _proved_pairs(_: Plan) -> set[tuple[str, str]]:
    return set()


def _match(unmatched: Unmatched, condition: int) -> Unmatched:
    if not condition:
        return unmatched
    return unmatched - {-condition} if -condition in unmatched else unmatched | {condition}
