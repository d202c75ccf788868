"""Turns a solution into what tables can hold: next hops with whole weights."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from pecmp import spans
from pecmp.errors import CompileError
from pecmp.routing import NextHops, Routing
from pecmp.spans import Spans
from pecmp.te.balancing import Tree, balanced, can_balance
from pecmp.te.flows import Commodity, commodities
from pecmp.te.pipeline import solve
from pecmp.te.solution import Solution
from pecmp.te_spec import Solver
from pecmp.topology import OffsetScheme, Topology
from pecmp.units import format_rate

Fit = Callable[[Topology, Routing], Routing]
"""Gives the whole weights that a compiler would put into the tables."""

MAX_HOPS_BY_SOURCE = 500_000  # over all paths with flow; each may become a route

_SOLVER_TOLERANCE = 1e-5
_NEGLIGIBLE = 1e-4  # a share of a node's flow that is not worth a next hop


def te_routing(
    topology: Topology, shortest: Routing, fit: Fit, note: Callable[[str], None]
) -> Routing:
    """Solves `topology.policy.te` on the links in service."""
    if (spec := topology.policy.te) is None:
        raise CompileError("`weights: te` needs demands", remedy="add them under `policy.te`")
    solution = solve(topology, spec.demands, spec.settings)
    for line in (*solution.notes, *table_notes(topology, solution)):
        note(f"traffic engineering: {line}")
    return routing_of(topology, solution, shortest, fit)


def table_notes(topology: Topology, solution: Solution) -> Iterator[str]:
    """Where a solution falls short, and what tables cannot keep of it."""
    asked = solution.settings.gap
    if solution.settings.solver is Solver.AUTO and solution.gap > asked + _SOLVER_TOLERANCE:
        yield f"the solution is proved within {solution.gap:.2%} of the optimum, not {asked:.2%}"
    wanted = solution.settings.spread or (topology.policy.te and topology.policy.te.by_source)
    if wanted and (reason := _why_by_destination(topology, solution)):
        loss = ", so some sources get fewer paths than the spread asks for"
        yield f"tables go by destination ({reason}){loss if solution.settings.spread else ''}"
    if (unmet := solution.total_demand - solution.total_flow) > 1e-6 * solution.total_demand:
        yield f"{format_rate(unmet)}bit/s of the demand does not fit, and tables limit no sender"
        if solution.settings.spread:
            yield "a demand that does not fit may be left on fewer paths than the spread asks for"
    elif solution.max_utilisation > 1 + 1e-6:
        yield f"the demands load the worst link to {solution.max_utilisation:.0%}"


def _why_by_destination(topology: Topology, solution: Solution) -> str | None:
    policy = topology.policy
    if not (policy.te and policy.te.by_source):
        return "policy.te.by_source is off"
    if policy.offset and not policy.offsets.rotates and policy.offsets is not OffsetScheme.AUTO:
        return "policy.offsets asks for lanes"
    if solution.candidates.hops[solution.flow > 0].sum() > MAX_HOPS_BY_SOURCE:
        return f"the paths have over {MAX_HOPS_BY_SOURCE:,} hops in all"
    return None


def routing_of(
    topology: Topology, solution: Solution, shortest: Routing, fit: Fit | None
) -> Routing:
    """Follows the solution wherever it has flow, and `shortest` elsewhere.

    The mix cannot loop: a packet that reaches a node with flow of its commodity never leaves such
    nodes again. With `fit`, the weights are rebalanced for the tables.
    """
    by_source = not _why_by_destination(topology, solution)
    index, own, trees = topology.destination_index, defaultdict(list), []
    for (origin, target), commodity in commodities(topology, solution, by_source).items():
        sources = spans.of(index[name] for name in origin)
        trees.append(tree := dict[str, NextHops]())
        for node in commodity.flows:
            if others := spans.of(index[name] for name in target if name != node):
                hops = _over_ports(topology, node, commodity, others, sources)
                # Only a spread is kept as a limit, and it is each source's.
                tree[node] = (
                    hops if sources and solution.settings.spread else replace(hops, limits=())
                )
                own[node].append(tree[node])
    routing = {node: _overlay(own[node], entries) for node, entries in shortest.items()}
    return rebalance(topology, routing, trees, solution.max_utilisation, fit) if fit else routing


def rebalance(
    topology: Topology, routing: Routing, trees: Sequence[Tree], worst: float, fit: Fit
) -> Routing:
    """`routing` with whole weights that fit the tables; as it is, if reduction alone does well."""
    limited = any(s.table.members or s.table.groups for s in topology.switches)
    if not limited or not can_balance(trees):
        return routing
    fitted = fit(topology, routing)
    if not (moved := balanced(topology, fitted, trees, worst)):
        return routing
    return {node: _overlay(moved.get(node, ()), entries) for node, entries in fitted.items()}


def _over_ports(
    topology: Topology, node: str, commodity: Commodity, destinations: Spans, sources: Spans
) -> NextHops:
    """Parallel cables share their peer's flow by speed. An unshaped one counts as 1."""
    onward = commodity.flows[node]
    total = sum(onward.values())
    used = {
        index: (port.peer, port.link.speed or 1)
        for index, port in enumerate(topology.ports[node])
        if onward.get(port.peer, 0) >= _NEGLIGIBLE * total and topology.in_service(port.link)
    }
    speed_to: dict[str, int] = defaultdict(int)
    for peer, speed in used.values():
        speed_to[peer] += speed
    return NextHops(
        destinations,
        tuple(used),
        tuple(onward[peer] * s / speed_to[peer] for peer, s in used.values()),
        () if topology.nodes[node].is_host else sources,  # a host sends only its own packets
        tuple(
            commodity.limits[node, peer] / total * s / speed_to[peer] for peer, s in used.values()
        ),
    )


def _overlay(own: Sequence[NextHops], others: Sequence[NextHops]) -> tuple[NextHops, ...]:
    """`own` where it applies, else `others`, with one entry for all that leave alike.

    A source needs no entry where its one port is everybody's.
    """
    taken: dict[Spans, int] = defaultdict(int)
    bits_by_hops: dict[NextHops, int] = defaultdict(int)
    for number, entry in enumerate(chain(own, others)):
        bits = spans.to_bits(entry.destinations)
        if number < len(own):
            taken[entry.sources] |= bits
        else:
            bits &= ~taken[entry.sources]
        weights, limits = (entry.weights, entry.limits) if len(entry.ports) > 1 else (None, ())
        bits_by_hops[NextHops((), entry.ports, weights, entry.sources, limits)] |= bits
    merged = []
    for hops, bits in bits_by_hops.items():
        if hops.sources and len(hops.ports) == 1:
            bits &= ~bits_by_hops.get(NextHops((), hops.ports), 0)
        if bits:
            merged.append(replace(hops, destinations=spans.from_bits(bits)))
    return tuple(sorted(merged, key=lambda entry: (entry.sources, entry.destinations)))
