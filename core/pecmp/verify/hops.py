"""Checks that hop selectors name the shortest paths: each selector one, and each path some."""

from collections import defaultdict

from pecmp.plan import Plan
from pecmp.table import Matrix
from pecmp.verify.distances import Distances


class HopCheck:
    """Sends all hop selectors down the paths at once, as a bit mask that splits at each choice."""

    def __init__(self, plan: Plan, cabled: Distances) -> None:
        self._plan, self._cabled = plan, cabled
        self._all = sum(1 << selector for selector in plan.selectors.hops)
        self._masks: dict[int, dict[int | None, int]] = {}
        self._destination = ""
        self._seen: set[tuple[str, int]] = set()
        self._splits: dict[str, tuple[dict[int | None, int], set[int]]] = {}

    def aim_at(self, destination: str) -> None:
        self._destination, self._seen, self._splits = destination, set(), {}

    def problem(self, source: str) -> str | None:
        pending: list[tuple[tuple[str, ...], int]] = [((source,), self._all)]
        while pending:
            path, selectors = pending.pop()
            node = path[-1]
            masks, shortest = self._split(node)
            taken = {port: own for port, mask in masks.items() if (own := mask & selectors)}
            if taken.keys() != shortest:
                return self._describe(path, taken, shortest)
            for port in shortest:
                state = self._plan.topology.ports[node][port].peer, taken[port]
                if state[0] != self._destination and state not in self._seen:
                    self._seen.add(state)
                    pending.append(((*path, state[0]), state[1]))
        return None

    def _split(self, node: str) -> tuple[dict[int | None, int], set[int]]:
        if node not in self._splits:
            route = self._plan.route(node, self._destination)
            unrouted: dict[int | None, int] = {None: self._all}
            masks = self._masks_of(route.matrix) if route else unrouted
            self._splits[node] = masks, self._cabled.next_ports(node)
        return self._splits[node]

    def _masks_of(self, matrix: Matrix) -> dict[int | None, int]:
        """The selectors that take each port; None collects those whose row leaves a choice."""
        if id(matrix) not in self._masks:
            port_of = [row[0] if len(set(row)) == 1 else None for row in matrix.rows]
            masks: dict[int | None, int] = defaultdict(int)
            for selector in self._plan.selectors.hops:
                masks[port_of[matrix.row_index(selector)]] |= 1 << selector
            self._masks[id(matrix)] = masks
        return self._masks[id(matrix)]

    def _describe(
        self, path: tuple[str, ...], taken: dict[int | None, int], shortest: set[int]
    ) -> str:
        ports, start = self._plan.topology.ports[path[-1]], " > ".join(path)
        toward = f"toward {self._destination}"
        for port, selectors in taken.items():
            if port not in shortest:
                selector = (selectors & -selectors).bit_length() - 1
                fate = "names no one port" if port is None else f"strays to {ports[port].peer}"
                return f"hop selector {selector} {fate} after {start}, {toward}"
        missed = ports[min(port for port in shortest if port not in taken)]
        return f"no hop selector takes {start} > {missed.peer} (port {missed.name}), {toward}"
