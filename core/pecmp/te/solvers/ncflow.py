"""NCFlow: max-flow on a network contracted into clusters, then within each, then reconciled.

All demands from one cluster to another form a bundle, and a *route* is a bundle's way across the
clusters: one path on the contracted network and one edge at each border. The feasibility rule
gives a bundle one route per iteration, so clusters that solve alone cannot disagree on where its
flow crosses. A bundle between two single nodes has nothing to disagree on and gets all its routes.
A *leg* is the part of a demand or a route that one cluster must carry.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple, TypeVar

import networkx as nx
import numpy as np

from pecmp.te.candidates import find_paths
from pecmp.te.network import Ends, Floats, Ints, Network, Paths
from pecmp.te.solvers.lp import WORTH_A_WORKER, pack
from pecmp.te.workers import Runner
from pecmp.te_spec import Settings

Pair = tuple[int, int]
Path = tuple[int, ...]
_Hop = TypeVar("_Hop")

MAX_ITERATIONS = 6
_WORTH_ANOTHER_ITERATION = 0.01  # the last one's share of the flow so far
_NOTHING = 1e-9  # as a share of a demand or a capacity

_Packing = tuple[Sequence[Sequence[int]], Sequence[float]]
"""The rows that each variable counts against, and the room in each row."""


@dataclass(frozen=True)
class Contraction:
    cluster_of: Ints  # by node
    inside: Mapping[Pair, Sequence[Path]]  # by pair of nodes of one cluster: paths of edges
    across: Mapping[Pair, Sequence[Sequence[Pair]]]  # by pair of clusters: paths of such pairs
    crossing: Mapping[Pair, Ints]  # by pair of adjacent clusters: the edges between them


def find_clusters(network: Network, count: int | None) -> Ints:
    """Each node's cluster, by greedy modularity on capacity. Every cluster is connected.

    Islands, and hosts that hang on two clusters, add to the `count`.
    """
    if count is not None and count >= len(network.names):
        return np.arange(len(network.names))
    graph = nx.Graph()
    graph.add_nodes_from(np.flatnonzero(network.forwards).tolist())
    graph.add_weighted_edges_from(
        (a, b, float(network.capacity[edge]))
        for a in list(graph)
        for b, edge in network.edges_from[a].items()
        if b in graph
    )
    # The NCFlow evaluation settled on about 3√N clusters for its Topology Zoo networks.
    count = min(count or max(1, min(round(3 * math.sqrt(len(graph))), len(graph) // 3)), len(graph))
    groups = [{node} for node in graph]
    if graph.number_of_edges():
        count = max(count, nx.number_connected_components(graph))
        groups = nx.community.greedy_modularity_communities(graph, "weight", 1, count, count)
    cluster_of = np.arange(len(network.names))  # a cluster is named after one of its nodes
    for group in groups:
        for part in nx.connected_components(graph.subgraph(group)):
            cluster_of[list(part)] = min(part)
    for host in np.flatnonzero(~network.forwards).tolist():
        if len(homes := {cluster_of[peer] for peer in network.edges_from[host]}) == 1:
            cluster_of[host] = homes.pop()
    return np.unique(cluster_of, return_inverse=True)[1]


def contract(network: Network, cluster_of: Ints, settings: Settings, runner: Runner) -> Contraction:
    def paths_of(
        graph: Network, pairs: Sequence[Pair], names: Sequence[_Hop]
    ) -> dict[Pair, list[tuple[_Hop, ...]]]:
        src, dst = np.array(pairs, np.intp).reshape(-1, 2).T
        paths = find_paths(graph, src, dst, settings.paths, settings.k, runner)
        found = defaultdict(list)
        for number, owner in enumerate(paths.owner.tolist()):
            found[pairs[owner]].append(tuple(names[edge] for edge in paths[number].tolist()))
        return found

    members = [np.flatnonzero(cluster_of == c).tolist() for c in range(cluster_of.max() + 1)]
    tails, heads = cluster_of[network.tail], cluster_of[network.head]
    own = np.flatnonzero(tails == heads)
    islands = Network(network.names, network.tier, network.tail[own], network.capacity[own])
    inside = paths_of(
        islands, [p for nodes in members for p in permutations(nodes, 2)], own.tolist()
    )
    inside |= {(node, node): [()] for node in range(len(cluster_of))}

    crossing = defaultdict(list)
    for edge in np.flatnonzero(tails != heads).tolist():
        crossing[int(tails[edge]), int(heads[edge])].append(edge)
    contracted = Network.of_links(
        tuple(map(str, range(len(members)))),
        np.array([network.tier[nodes].max() for nodes in members]),
        {(a, b): network.capacity[edges].sum() for (a, b), edges in crossing.items() if a < b},
    )
    hops = list(zip(contracted.tail.tolist(), contracted.head.tolist(), strict=True))
    across = paths_of(contracted, list(permutations(range(len(members)), 2)), hops)
    return Contraction(cluster_of, inside, across, {p: np.array(e) for p, e in crossing.items()})


def solve_ncflow(
    network: Network, ends: Ends, demand: Floats, parts: Contraction, runner: Runner
) -> tuple[Paths, Floats]:
    """The paths that carry flow, in no order, and their flows."""
    spare, unmet = network.capacity.copy(), demand.copy()
    carried: dict[tuple[int, Path], float] = defaultdict(float)
    for number in range(MAX_ITERATIONS):
        pieces = list(_Iteration(network, ends, parts, spare, unmet, number, runner).run())
        paths = Paths.of_lists((d for d, _, _ in pieces), [path for _, path, _ in pieces])
        flow = np.array([amount for _, _, amount in pieces])
        for owner, path, amount in pieces:
            carried[owner, path] += amount
        spare -= np.bincount(paths.edges, np.repeat(flow, paths.hops), len(spare))
        unmet -= np.bincount(paths.owner, flow, len(unmet))
        spare[spare < _NOTHING * network.capacity] = 0
        unmet[unmet < _NOTHING * demand] = 0
        little = flow.sum() <= _WORTH_ANOTHER_ITERATION * (demand - unmet).sum()
        if little or runner.expired or not unmet.any():
            break
    paths = Paths.of_lists((owner for owner, _ in carried), [path for _, path in carried])
    return paths, np.array(list(carried.values()))


class _Leg(NamedTuple):
    ends: tuple[int, int]
    wanted: float
    route: int | None


@dataclass
class _Route:
    demands: Ints
    borders: list[int]
    flow: float = 0.0
    first_legs: list[int] = field(default_factory=list)  # by demand
    transit_legs: list[int] = field(default_factory=list)
    last_legs: list[int] = field(default_factory=list)  # by demand


class _Iteration:
    def __init__(
        self,
        network: Network,
        ends: Ends,
        parts: Contraction,
        spare: Floats,
        unmet: Floats,
        number: int,
        runner: Runner,
    ) -> None:
        self._network, (self._src, self._dst), self._parts = network, ends, parts
        self._spare, self._unmet, self._number, self._runner = spare, unmet, number, runner
        self._routes: list[_Route] = []
        self._legs: list[_Leg] = []
        self._routed: dict[int, dict[Path, float]] = defaultdict(dict)  # by leg

    def run(self) -> Iterator[tuple[int, Path, float]]:
        """Yields a demand, a path and a flow."""
        home, goal = self._parts.cluster_of[self._src], self._parts.cluster_of[self._dst]
        bundles = defaultdict(list)
        for demand in np.flatnonzero((self._unmet > 0) & (home != goal)).tolist():
            bundles[home[demand], goal[demand]].append(demand)
        self._max_aggregate_flow({pair: np.array(own) for pair, own in bundles.items()})

        local = {
            demand: self._add_leg(self._src[demand], self._dst[demand], self._unmet[demand], None)
            for demand in np.flatnonzero((self._unmet > 0) & (home == goal)).tolist()
        }
        for number, route in enumerate(self._routes):
            self._add_legs(number, route)
        self._max_cluster_flow()
        for demand, leg in local.items():
            yield from ((demand, path, flow) for path, flow in self._routed[leg].items())

        carried = [sum(self._routed[leg].values()) for leg in range(len(self._legs))]
        self._min_path_end_to_end(carried)
        for route, position, flow in self._source_target_max(carried):
            yield from self._stitch(route, position, flow)

    def _max_aggregate_flow(self, bundles: dict[tuple[int, int], Ints]) -> None:
        """Step 1. Each iteration takes the roomiest border edges and each bundle's next path."""
        border = {p: int(e[self._spare[e].argmax()]) for p, e in self._parts.crossing.items()}
        size = np.bincount(self._parts.cluster_of)
        routes, columns, room = [], [], self._spare.tolist()
        for (home, goal), demands in bundles.items():
            ways = ([border[hop] for hop in path] for path in self._parts.across[home, goal])
            usable = [way for way in ways if all(room[edge] for edge in way)]
            if usable and size[home] + size[goal] > 2:
                usable = [usable[self._number % len(usable)]]
            routes += [_Route(demands, way) for way in usable]
            columns += [[*way, len(room)] for way in usable]
            room.append(self._unmet[demands].sum())
        for _, flows in self._solve("between clusters", [(columns, room)]):
            for route, flow in zip(routes, flows, strict=True):
                route.flow = flow
        self._routes = [route for route in routes if route.flow > 0]

    def _add_leg(self, start: int, end: int, wanted: float, route: int | None) -> int:
        self._legs.append(_Leg((int(start), int(end)), wanted, route))
        return len(self._legs) - 1

    def _add_legs(self, number: int, route: _Route) -> None:
        exits, entries = self._network.tail[route.borders], self._network.head[route.borders]
        unmet = self._unmet[route.demands]

        def by_node(nodes: Ints) -> tuple[Iterable[tuple[int, float]], Ints]:
            distinct, which = np.unique(nodes, return_inverse=True)
            return zip(distinct.tolist(), np.bincount(which, unmet).tolist(), strict=True), which

        sources, which = by_node(self._src[route.demands])
        legs = [self._add_leg(node, exits[0], wanted, number) for node, wanted in sources]
        route.first_legs = [legs[i] for i in which]
        transits = zip(entries[:-1], exits[1:], strict=True)
        route.transit_legs = [self._add_leg(a, b, route.flow, number) for a, b in transits]
        targets, which = by_node(self._dst[route.demands])
        legs = [self._add_leg(entries[-1], node, wanted, number) for node, wanted in targets]
        route.last_legs = [legs[i] for i in which]

    def _max_cluster_flow(self) -> None:
        """Step 2, in parallel. No route gets more in a cluster than step 1 gave it."""
        legs_in = defaultdict(list)
        for number, leg in enumerate(self._legs):
            legs_in[self._parts.cluster_of[leg.ends[0]]].append(number)
        variables, packings = [], []
        for legs in legs_in.values():
            own, columns, room, route_rows = [], [], self._spare.tolist(), dict[int, int]()
            for number in legs:
                ends, wanted, route = self._legs[number]
                rows = [len(room)]
                room.append(wanted)
                if route is not None:
                    if route not in route_rows:
                        route_rows[route] = len(room)
                        room.append(self._routes[route].flow)
                    rows.append(route_rows[route])
                own += [(number, path) for path in self._parts.inside[ends]]
                columns += [[*path, *rows] for path in self._parts.inside[ends]]
            variables.append(own)
            packings.append((columns, room))
        for cluster, flows in self._solve("within clusters", packings):
            for (number, path), flow in zip(variables[cluster], flows, strict=True):
                if flow > _NOTHING * self._legs[number].wanted:
                    self._routed[number][path] = flow

    def _min_path_end_to_end(self, carried: Sequence[float]) -> None:
        """Step 3. A route carries what its tightest cluster does."""
        for route in self._routes:
            ends = (
                sum(carried[n] for n in set(legs)) for legs in (route.first_legs, route.last_legs)
            )
            route.flow = min(*ends, *(carried[leg] for leg in route.transit_legs))

    def _source_target_max(self, carried: Sequence[float]) -> Iterator[tuple[_Route, int, float]]:
        """Step 4, in parallel. Matches what sources can send with what targets can receive."""
        routes_from = defaultdict(list)
        for route in self._routes:
            if route.flow > 0:
                routes_from[self._parts.cluster_of[self._src[route.demands[0]]]].append(route)
        groups, packings = list(routes_from.values()), []
        for routes in groups:
            columns, room = [], list[float]()
            for route in routes:
                legs = dict.fromkeys([*route.first_legs, *route.last_legs])
                route_row = len(room)
                row = {leg: number for number, leg in enumerate(legs, start=route_row + 1)}
                room += [route.flow, *(carried[leg] for leg in legs)]
                for own_row, ends in enumerate(zip(route.first_legs, route.last_legs, strict=True)):
                    columns.append([route_row, row[ends[0]], row[ends[1]], len(room) + own_row])
                room += self._unmet[route.demands].tolist()
            packings.append((columns, room))
        for group, flows in self._solve("end to end", packings):
            places = ((route, i) for route in groups[group] for i in range(len(route.demands)))
            yield from ((*place, flow) for place, flow in zip(places, flows, strict=True) if flow)

    def _stitch(
        self, route: _Route, position: int, flow: float
    ) -> Iterator[tuple[int, Path, float]]:
        """Draws one demand's flow from its legs' paths and joins them at the borders."""
        demand = int(route.demands[position])
        numbers = (route.first_legs[position], *route.transit_legs, route.last_legs[position])
        legs, negligible = [self._routed[number] for number in numbers], _NOTHING * flow
        while flow > negligible and all(legs):
            parts = [next(iter(leg)) for leg in legs]
            amount = min(flow, *(leg[part] for leg, part in zip(legs, parts, strict=True)))
            for leg, part in zip(legs, parts, strict=True):
                leg[part] -= amount
                if leg[part] <= negligible:
                    del leg[part]
            path = parts[0]
            for edge, part in zip(route.borders, parts[1:], strict=True):
                path += (edge, *part)
            flow -= amount
            yield demand, path, amount

    def _solve(self, where: str, packings: Sequence[_Packing]) -> list[tuple[int, list[float]]]:
        def task(columns: Sequence[Sequence[int]], room: Sequence[float]) -> tuple[object, ...]:
            rows = Paths.of_lists(range(len(columns)), columns)
            return rows.incidence(len(room)).T, np.array(room), runner.deadline

        runner, stage = self._runner, f"iteration {self._number + 1}, {where}"
        heavy = sum(len(column) for columns, _ in packings for column in columns) > WORTH_A_WORKER
        tasks = (task(*packing) for packing in packings)
        results = runner.map(stage, pack, tasks, len(packings), heavy=heavy)
        return sorted((number, flows.tolist()) for number, flows in results)
