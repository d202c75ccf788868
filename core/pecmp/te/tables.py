"""Turns a solution into what tables can hold: next hops by destination, with whole weights.

Merging paths by destination can loop: A sends some of its traffic for D through B, and B some of
its own through A. But all flow toward one destination is a single commodity, so a cycle can be
subtracted from it: every source still delivers as much, and no link carries more. What remains is
acyclic, and switches that split in proportion to it reproduce it exactly.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from pecmp import spans
from pecmp.errors import CompileError
from pecmp.routing import NextHops, Routing
from pecmp.te.network import Floats
from pecmp.te.pipeline import solve
from pecmp.te.solution import Solution
from pecmp.te_spec import Solver
from pecmp.topology import Topology
from pecmp.units import format_rate

Fit = Callable[[Topology, Routing], Routing]
"""Gives the whole weights that a compiler would put into the tables."""

_Flows = dict[str, dict[str, float]]
"""Bit/s toward one target, by node and next node."""

_Target = tuple[str, ...]
"""Destinations that share their routes."""

_SOLVER_TOLERANCE = 1e-5
_NEGLIGIBLE = 1e-4  # a share of a node's flow that is not worth a next hop

Tree = Mapping[str, NextHops]
"""Each node's wanted flows toward one target, in bit/s."""

_GOOD_ENOUGH = 1.01  # the worst link, over the solution's
_SWEEPS = 6
_MAX_CELLS = 200_000_000  # groups times ports; a sweep works on a matrix of this size in all


def te_routing(
    topology: Topology, shortest: Routing, fit: Fit, note: Callable[[str], None]
) -> Routing:
    """Solves `topology.policy.te` on the links in service."""
    if (spec := topology.policy.te) is None:
        raise CompileError("`weights: te` needs demands", remedy="add them under `policy.te`")
    solution = solve(topology, spec.demands, spec.settings)
    for line in (*solution.notes, *table_notes(solution)):
        note(f"traffic engineering: {line}")
    return routing_of(topology, solution, shortest, fit)


def table_notes(solution: Solution) -> Iterator[str]:
    """Where a solution falls short, and what tables cannot keep of it."""
    asked = solution.settings.gap
    if solution.settings.solver is Solver.AUTO and solution.gap > asked + _SOLVER_TOLERANCE:
        yield f"the solution is proved within {solution.gap:.2%} of the optimum, not {asked:.2%}"
    if solution.settings.spread:
        yield "tables go by destination, so some sources get fewer paths than the spread asks for"
    if (unmet := solution.total_demand - solution.total_flow) > 1e-6 * solution.total_demand:
        yield f"{format_rate(unmet)}bit/s of the demand does not fit, and tables limit no sender"
    elif solution.max_utilisation > 1 + 1e-6:
        yield f"the demands load the worst link to {solution.max_utilisation:.0%}"


def routing_of(
    topology: Topology, solution: Solution, shortest: Routing, fit: Fit | None
) -> Routing:
    """Follows the solution wherever it has flow, and `shortest` elsewhere.

    The mix cannot loop: a packet that reaches a node with flow never leaves such nodes again.
    With `fit`, the weights are rebalanced for the tables.
    """
    own: dict[str, list[NextHops]] = defaultdict(list)
    trees = []
    for target, flows in _flows_by_target(topology, solution).items():
        _cancel_cycles(flows)
        trees.append(tree := dict[str, NextHops]())
        for node, onward in flows.items():
            if others := spans.of(topology.destination_index[n] for n in target if n != node):
                tree[node] = NextHops(others, *_over_ports(topology, node, onward))
                own[node].append(tree[node])
    routing = {node: _overlay(own[node], entries) for node, entries in shortest.items()}
    return rebalance(topology, routing, trees, solution.max_utilisation, fit) if fit else routing


def destinations_of(topology: Topology, name: str) -> tuple[str, ...]:
    """Routes lead to hosts if there are any, so then a switch stands for the hosts on it."""
    if name in topology.destination_index:
        return (name,)
    peers = dict.fromkeys(port.peer for port in topology.ports[name])
    if hosts := tuple(peer for peer in peers if topology.nodes[peer].is_host):
        return hosts
    cause = f"a demand ends at {name}, but routes lead to hosts and {name} has none"
    raise CompileError(cause, remedy="name a host or a switch that has hosts")


def _flows_by_target(topology: Topology, solution: Solution) -> Mapping[_Target, _Flows]:
    """A switch's hosts that have one cable are one target, reached when the switch is."""
    racks: dict[str, list[str]] = defaultdict(list)
    arrival = {name: name for name in topology.destination_index}
    for host in topology.hosts:
        if len(ports := topology.ports[host.name]) == 1:
            arrival[host.name] = ports[0].peer
    for name, node in arrival.items():
        racks[node].append(name)

    merged: dict[str, _Flows] = defaultdict(lambda: defaultdict(lambda: defaultdict(float)))
    for dst, loads in _loads_by_destination(solution):
        hosts = destinations_of(topology, dst)
        for end in dict.fromkeys(arrival[host] for host in hosts):
            share = sum(arrival[host] == end for host in hosts) / len(hosts)
            hops = dict(loads)
            if end != dst and topology.nodes[end].is_host:  # one more hop, by one of several cables
                if not any(map(topology.in_service, topology.links_between(dst, end))):
                    continue
                hops[dst, end] = sum(load for (_, b), load in loads.items() if b == dst)
            for (a, b), load in hops.items():
                if a != end:
                    merged[end][a][b] += load * share
    return {tuple(racks[end]): flows for end, flows in merged.items()}


def _loads_by_destination(solution: Solution) -> Iterator[tuple[str, dict[tuple[str, str], float]]]:
    network, paths = solution.network, solution.candidates
    ends = np.array([network.index[demand.dst] for demand in solution.demands], int)[paths.owner]
    for end in np.unique(ends[solution.flow > 0]):
        chosen = np.flatnonzero((ends == end) & (solution.flow > 0))
        own = paths.take(chosen)
        load = np.bincount(own.edges, np.repeat(solution.flow[chosen], own.hops))
        loaded = np.flatnonzero(load).tolist()
        yield network.names[end], {solution.links[edge][:2]: float(load[edge]) for edge in loaded}


def _cancel_cycles(flows: _Flows) -> None:
    """Cycles of two go first: they are by far the most, and need no search."""
    for a, onward in flows.items():
        for b in [b for b in onward if a in flows.get(b, ())]:
            _subtract(flows, [a, b, a])
    while True:
        try:
            TopologicalSorter(flows).prepare()
        except CycleError as error:
            _subtract(flows, error.args[1][::-1])
        else:
            break
    # A node whose flow was lost to rounding beside a far larger one must not be a dead end.
    while dead := {node for node, onward in flows.items() if not onward}:
        for node in dead:
            del flows[node]
        for onward in flows.values():
            for node in dead & onward.keys():
                del onward[node]


def _subtract(flows: _Flows, cycle: list[str]) -> None:
    least = min(flows[a][b] for a, b in pairwise(cycle))
    for a, b in pairwise(cycle):
        if flows[a][b] <= least * (1 + 1e-12):
            del flows[a][b]
        else:
            flows[a][b] -= least


def _over_ports(
    topology: Topology, node: str, onward: Mapping[str, float]
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Parallel cables share their peer's flow by speed. An unshaped one counts as 1."""
    least = _NEGLIGIBLE * sum(onward.values())
    used = {
        index: (port.peer, port.link.speed or 1)
        for index, port in enumerate(topology.ports[node])
        if onward.get(port.peer, 0) >= least and topology.in_service(port.link)
    }
    speed_to: dict[str, int] = defaultdict(int)
    for peer, speed in used.values():
        speed_to[peer] += speed
    return tuple(used), tuple(onward[peer] * s / speed_to[peer] for peer, s in used.values())


@dataclass
class _Group:
    wanted: NextHops
    cables: list[int]
    peers: list[str]
    slots: Floats
    entering: float  # the traffic that starts here
    movable: bool  # a group that shares its table entries with another must stay like it


def rebalance(
    topology: Topology, routing: Routing, trees: Sequence[Tree], worst: float, fit: Fit
) -> Routing:
    """`routing` with whole weights that fit the tables; as it is, if reduction alone does well.

    Reduction fits each group alone. A link carries the errors of all groups that use it, and of
    those upstream, and among a thousand links some are unlucky. So slots then move within their
    groups, one at a time, away from links that are above the solution's worst. Groups never grow,
    and use only next hops that the solution has, so they still fit and cannot loop.
    """
    limited = any(s.table.members or s.table.groups for s in topology.switches)
    cells = sum(map(len, trees)) * 2 * len(topology.links)
    if not limited or not 0 < cells <= _MAX_CELLS:
        return routing
    fitted = fit(topology, routing)
    balancer = _Balancer(topology, fitted, trees, worst)
    if balancer.is_good_enough():
        return routing
    for _ in range(_SWEEPS):
        if not balancer.sweep() or balancer.is_good_enough():
            break
    moved = balancer.next_hops()
    return {node: _overlay(moved[node], entries) for node, entries in fitted.items()}


def _overlay(own: Sequence[NextHops], others: Sequence[NextHops]) -> tuple[NextHops, ...]:
    """`own` where it applies, else `others`, with one entry for all that leave alike."""
    taken = spans.to_bits(spans.merge(span for entry in own for span in entry.destinations))
    bits_by_hops: dict[tuple[tuple[int, ...], tuple[float, ...] | None], int] = defaultdict(int)
    for entries, mask in ((own, taken), (others, ~taken)):
        for entry in entries:
            weights = entry.weights if len(entry.ports) > 1 else None
            bits_by_hops[entry.ports, weights] |= spans.to_bits(entry.destinations) & mask
    merged = (NextHops(spans.from_bits(bits), *hops) for hops, bits in bits_by_hops.items() if bits)
    return tuple(sorted(merged, key=lambda entry: entry.destinations))


class _Balancer:
    def __init__(
        self, topology: Topology, fitted: Routing, trees: Sequence[Tree], worst: float
    ) -> None:
        self._topology, self._fitted = topology, fitted
        cables = [(node, i) for node, ports in topology.ports.items() for i in range(len(ports))]
        self._cable = {cable: number for number, cable in enumerate(cables)}
        speeds = np.array([topology.ports[node][i].link.speed or np.inf for node, i in cables])
        self._per_bit = 1 / (speeds * worst)  # loads are counted so that the solution's worst is 1
        self._uses = Counter((n, e.ports, e.weights) for n, own in fitted.items() for e in own)
        self._trees = [self._groups(tree) for tree in trees]
        self._load = np.zeros(len(cables))
        for groups in self._trees:
            footprint = self._footprints(groups)
            self._load += sum(group.entering * footprint[node] for node, group in groups.items())

    def is_good_enough(self) -> bool:
        return bool(self._load.max() <= _GOOD_ENOUGH)

    def sweep(self) -> bool:
        """Visits every group, upstream first, and says whether any slot moved."""
        moved = False
        for groups in self._trees:
            footprint, traffic = self._footprints(groups), defaultdict[str, float](float)
            for node, group in groups.items():
                per_slot = (traffic[node] + group.entering) / group.slots.sum()
                if group.movable and per_slot > 0:
                    moved |= self._improve(group, per_slot * self._by_port(group, footprint))
                for peer, slots in zip(group.peers, group.slots, strict=True):
                    traffic[peer] += per_slot * slots
        return moved

    def next_hops(self) -> Mapping[str, list[NextHops]]:
        own = defaultdict(list)
        for node, group in (item for groups in self._trees for item in groups.items()):
            used = np.flatnonzero(group.slots)
            ports = tuple(group.wanted.ports[i] for i in used)
            own[node].append(
                NextHops(group.wanted.destinations, ports, tuple(group.slots[used].tolist()))
            )
        return own

    def _groups(self, tree: Tree) -> dict[str, _Group]:
        """Upstream first."""
        groups, arriving = {}, defaultdict[str, float](float)
        ports = self._topology.ports
        peers = {node: [ports[node][port].peer for port in tree[node].ports] for node in tree}
        for node in reversed(list(TopologicalSorter(peers).static_order())):
            if not (wanted := tree.get(node)):
                continue
            flows, first = wanted.weights or (), wanted.destinations[0][0]
            fitted = next(e for e in self._fitted[node] if spans.contains(e.destinations, first))
            uses = self._uses[node, fitted.ports, fitted.weights]
            is_alone = fitted.destinations == wanted.destinations and uses == 1
            slots = dict(zip(fitted.ports, fitted.weights or (), strict=True))
            groups[node] = _Group(
                wanted,
                [self._cable[node, port] for port in wanted.ports],
                peers[node],
                np.array([slots.get(port, 0) for port in wanted.ports], float),
                max(0, sum(flows) - arriving[node]),
                len(wanted.ports) > 1 and is_alone,
            )
            for peer, flow in zip(peers[node], flows, strict=True):
                arriving[peer] += flow
        return groups

    def _footprints(self, groups: Mapping[str, _Group]) -> dict[str, Floats]:
        """The load on every cable of one bit/s that is at each node."""
        footprint: dict[str, Floats] = {}
        for node, group in reversed(list(groups.items())):
            footprint[node] = group.slots @ self._by_port(group, footprint) / group.slots.sum()
        return footprint

    def _by_port(self, group: _Group, footprint: Mapping[str, Floats]) -> Floats:
        nothing = np.zeros(len(self._per_bit))
        loads = np.array([footprint.get(peer, nothing) for peer in group.peers])
        loads[np.arange(len(loads)), group.cables] += self._per_bit[group.cables]
        return loads

    def _improve(self, group: _Group, by_slot: Floats) -> bool:
        """Takes the slot that does most harm and puts it where it does least, while that helps."""
        touched = np.flatnonzero(by_slot.any(axis=0))
        by_slot, load, moved = by_slot[:, touched], self._load[touched], False
        while harm := _harm(load):
            old = np.where(group.slots > 0, _harm(load - by_slot), np.inf).argmin()
            harms = _harm(load - by_slot[old] + by_slot)
            if harms[new := harms.argmin()] > 0.9999 * harm:
                break
            load += by_slot[new] - by_slot[old]
            group.slots[old] -= 1
            group.slots[new] += 1
            moved = True
        self._load[touched] = load
        return moved


def _harm(load: Floats) -> Floats:
    excess = np.maximum(load - 1, 0)
    return np.asarray((excess * excess * excess).sum(axis=-1))
