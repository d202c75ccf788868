"""Turns a solution into next hops by destination.

Merging paths by destination can loop: A sends some of its traffic for D through B, and B some of
its own through A. But all flow toward one destination is a single commodity, so a cycle can be
subtracted from it: every source still delivers as much, and no link carries more. What remains is
acyclic, and switches that split in proportion to it reproduce it exactly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from pecmp import spans
from pecmp.errors import CompileError
from pecmp.routing import NextHops, Routing
from pecmp.te.rebalance import overlay, rebalance
from pecmp.te.solution import Solution
from pecmp.te.solver import solve
from pecmp.topology import Topology
from pecmp.units import format_rate

_Flows = dict[str, dict[str, float]]
"""Bit/s toward one target, by node and next node."""

_Target = tuple[str, ...]
"""Destinations that share their routes."""

_CRUMB = 1e-4  # a share of a node's flow that is not worth a next hop


def te_routing(
    topology: Topology, shortest: Routing, note: Callable[[str], None] = lambda line: None
) -> Routing:
    """Solves `topology.policy.te` on the links in service."""
    if (spec := topology.policy.te) is None:
        raise CompileError("`weights: te` needs demands", remedy="add them under `policy.te`")
    solution = solve(topology, spec.demands, spec.settings)
    for line in (*solution.notes, *table_notes(solution)):
        note(f"traffic engineering: {line}")
    return routing_of(topology, solution, shortest)


def table_notes(solution: Solution) -> Iterator[str]:
    """What tables cannot keep of a solution."""
    if solution.settings.spread:
        yield "tables go by destination, so some sources get fewer paths than the spread asks for"
    if (unmet := solution.total_demand - solution.total_flow) > 1e-6 * solution.total_demand:
        yield f"{format_rate(unmet)}bit/s of the demand does not fit, and tables limit no sender"
    elif solution.max_utilisation > 1 + 1e-6:
        yield f"the demands load the worst link to {solution.max_utilisation:.0%}"


def routing_of(
    topology: Topology, solution: Solution, shortest: Routing, *, balance: bool = True
) -> Routing:
    """Follows the solution wherever it has flow, and `shortest` elsewhere.

    The mix cannot loop: a packet that reaches a node with flow never leaves such nodes again.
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
    routing = {node: overlay(own[node], entries) for node, entries in shortest.items()}
    return rebalance(topology, routing, trees, solution.max_utilisation) if balance else routing


def destinations_of(topology: Topology, name: str) -> tuple[str, ...]:
    """Routes lead to hosts if there are any, so then a switch stands for the hosts on it."""
    if name in topology.destination_index:
        return (name,)
    peers = dict.fromkeys(port.peer for port in topology.ports[name])
    if hosts := tuple(peer for peer in peers if topology.nodes[peer].is_host):
        return hosts
    raise CompileError(
        f"a demand ends at {name}, but routes lead to hosts and {name} has none",
        remedy="name a host or a switch that has hosts",
    )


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
    least = _CRUMB * sum(onward.values())
    used = {
        index: (port.peer, port.link.speed or 1)
        for index, port in enumerate(topology.ports[node])
        if onward.get(port.peer, 0) >= least and topology.in_service(port.link)
    }
    speed_to: dict[str, int] = defaultdict(int)
    for peer, speed in used.values():
        speed_to[peer] += speed
    return tuple(used), tuple(onward[peer] * s / speed_to[peer] for peer, s in used.values())
