"""NCFlow: max-flow on a contracted network, then within each cluster, then reconciled.

All demands from one cluster to another form a bundle, and a *lane* is a bundle's way across the
clusters: one path on the contracted network and one edge at each border. The feasibility rule
gives a bundle one lane per iteration, so clusters that solve alone cannot disagree on where its
flow crosses. A bundle between two single nodes has nothing to disagree on and gets all its lanes.
A *leg* is the part of a demand or a lane that one cluster must carry.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pecmp.te.clusters import Contraction, Path
from pecmp.te.lp import WORTH_A_WORKER, pack
from pecmp.te.network import Floats, Ints, Network, Paths
from pecmp.te.runner import Runner

MAX_ITERATIONS = 6
_WORTH_ANOTHER_ITERATION = 0.01  # the last one's share of the flow so far
_NOTHING = 1e-9  # as a share of a demand or a capacity

_Packing = tuple[Sequence[Sequence[int]], Sequence[float]]
"""The rows that each variable counts against, and the room in each row."""


def solve_ncflow(
    network: Network, ends: tuple[Ints, Ints], demand: Floats, parts: Contraction, runner: Runner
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
    lane: int | None


@dataclass
class _Lane:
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
        ends: tuple[Ints, Ints],
        parts: Contraction,
        spare: Floats,
        unmet: Floats,
        number: int,
        runner: Runner,
    ) -> None:
        self._network, (self._src, self._dst), self._parts = network, ends, parts
        self._spare, self._unmet, self._number, self._runner = spare, unmet, number, runner
        self._lanes: list[_Lane] = []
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
        for number, lane in enumerate(self._lanes):
            self._add_legs(number, lane)
        self._max_cluster_flow()
        for demand, leg in local.items():
            yield from ((demand, path, flow) for path, flow in self._routed[leg].items())

        carried = [sum(self._routed[leg].values()) for leg in range(len(self._legs))]
        self._min_path_end_to_end(carried)
        for lane, position, flow in self._source_target_max(carried):
            yield from self._stitch(lane, position, flow)

    def _max_aggregate_flow(self, bundles: dict[tuple[int, int], Ints]) -> None:
        """Step 1. Each iteration takes the roomiest border edges and each bundle's next path."""
        border = {p: int(e[self._spare[e].argmax()]) for p, e in self._parts.crossing.items()}
        size = np.bincount(self._parts.cluster_of)
        lanes, columns, room = [], [], self._spare.tolist()
        for (home, goal), demands in bundles.items():
            ways = ([border[hop] for hop in path] for path in self._parts.across[home, goal])
            usable = [way for way in ways if all(room[edge] for edge in way)]
            if usable and size[home] + size[goal] > 2:
                usable = [usable[self._number % len(usable)]]
            lanes += [_Lane(demands, way) for way in usable]
            columns += [[*way, len(room)] for way in usable]
            room.append(self._unmet[demands].sum())
        for _, flows in self._solve("between clusters", [(columns, room)]):
            for lane, flow in zip(lanes, flows, strict=True):
                lane.flow = flow
        self._lanes = [lane for lane in lanes if lane.flow > 0]

    def _add_leg(self, start: int, end: int, wanted: float, lane: int | None) -> int:
        self._legs.append(_Leg((int(start), int(end)), wanted, lane))
        return len(self._legs) - 1

    def _add_legs(self, number: int, lane: _Lane) -> None:
        exits, entries = self._network.tail[lane.borders], self._network.head[lane.borders]
        unmet = self._unmet[lane.demands]

        def by_node(nodes: Ints) -> tuple[Iterable[tuple[int, float]], Ints]:
            distinct, which = np.unique(nodes, return_inverse=True)
            return zip(distinct.tolist(), np.bincount(which, unmet).tolist(), strict=True), which

        sources, which = by_node(self._src[lane.demands])
        legs = [self._add_leg(node, exits[0], wanted, number) for node, wanted in sources]
        lane.first_legs = [legs[i] for i in which]
        transits = zip(entries[:-1], exits[1:], strict=True)
        lane.transit_legs = [self._add_leg(a, b, lane.flow, number) for a, b in transits]
        targets, which = by_node(self._dst[lane.demands])
        legs = [self._add_leg(entries[-1], node, wanted, number) for node, wanted in targets]
        lane.last_legs = [legs[i] for i in which]

    def _max_cluster_flow(self) -> None:
        """Step 2, in parallel. No lane gets more in a cluster than step 1 gave it."""
        legs_in = defaultdict(list)
        for number, leg in enumerate(self._legs):
            legs_in[self._parts.cluster_of[leg.ends[0]]].append(number)
        variables, packings = [], []
        for legs in legs_in.values():
            own, columns, room, lane_rows = [], [], self._spare.tolist(), dict[int, int]()
            for number in legs:
                ends, wanted, lane = self._legs[number]
                rows = [len(room)]
                room.append(wanted)
                if lane is not None:
                    if lane not in lane_rows:
                        lane_rows[lane] = len(room)
                        room.append(self._lanes[lane].flow)
                    rows.append(lane_rows[lane])
                own += [(number, path) for path in self._parts.inside[ends]]
                columns += [[*path, *rows] for path in self._parts.inside[ends]]
            variables.append(own)
            packings.append((columns, room))
        for cluster, flows in self._solve("within clusters", packings):
            for (number, path), flow in zip(variables[cluster], flows, strict=True):
                if flow > _NOTHING * self._legs[number].wanted:
                    self._routed[number][path] = flow

    def _min_path_end_to_end(self, carried: Sequence[float]) -> None:
        """Step 3. A lane carries what its tightest cluster does."""
        for lane in self._lanes:
            ends = (
                sum(carried[n] for n in set(legs)) for legs in (lane.first_legs, lane.last_legs)
            )
            lane.flow = min(*ends, *(carried[leg] for leg in lane.transit_legs))

    def _source_target_max(self, carried: Sequence[float]) -> Iterator[tuple[_Lane, int, float]]:
        """Step 4, in parallel. Matches what sources can send with what targets can receive."""
        lanes_from = defaultdict(list)
        for lane in self._lanes:
            if lane.flow > 0:
                lanes_from[self._parts.cluster_of[self._src[lane.demands[0]]]].append(lane)
        groups, packings = list(lanes_from.values()), []
        for lanes in groups:
            columns, room = [], list[float]()
            for lane in lanes:
                legs = dict.fromkeys([*lane.first_legs, *lane.last_legs])
                lane_row = len(room)
                row = {leg: number for number, leg in enumerate(legs, start=lane_row + 1)}
                room += [lane.flow, *(carried[leg] for leg in legs)]
                for own_row, ends in enumerate(zip(lane.first_legs, lane.last_legs, strict=True)):
                    columns.append([lane_row, row[ends[0]], row[ends[1]], len(room) + own_row])
                room += self._unmet[lane.demands].tolist()
            packings.append((columns, room))
        for group, flows in self._solve("end to end", packings):
            places = ((lane, i) for lane in groups[group] for i in range(len(lane.demands)))
            yield from ((*place, flow) for place, flow in zip(places, flows, strict=True) if flow)

    def _stitch(self, lane: _Lane, position: int, flow: float) -> Iterator[tuple[int, Path, float]]:
        """Draws one demand's flow from its legs' paths and joins them at the borders."""
        demand = int(lane.demands[position])
        numbers = (lane.first_legs[position], *lane.transit_legs, lane.last_legs[position])
        legs, crumb = [self._routed[number] for number in numbers], _NOTHING * flow
        while flow > crumb and all(legs):
            parts = [next(iter(leg)) for leg in legs]
            amount = min(flow, *(leg[part] for leg, part in zip(legs, parts, strict=True)))
            for leg, part in zip(legs, parts, strict=True):
                leg[part] -= amount
                if leg[part] <= crumb:
                    del leg[part]
            path = parts[0]
            for edge, part in zip(lane.borders, parts[1:], strict=True):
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
