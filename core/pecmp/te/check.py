"""Checks a solution against the fabric and the demands, with none of the solvers' arithmetic."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pecmp.te.network import Floats
from pecmp.te.solution import Solution
from pecmp.te.spec import Demand, Objective
from pecmp.topology import Topology

TOLERANCE = 1e-9  # relative; for rounding only


def violations(topology: Topology, demands: Iterable[Demand], solution: Solution) -> Iterator[str]:
    """Says what is infeasible, once for each kind of fault."""
    asked: dict[tuple[str, str], float] = defaultdict(float)
    for src, dst, rate in demands:
        if rate and src != dst:
            asked[src, dst] += rate
    answered = (*solution.demands, *solution.unroutable)
    if len(answered) != len(asked) or any(asked[d.src, d.dst] != d.rate for d in answered):
        yield "the demands are not those that were asked for"
    if not solution.demands:
        return
    if not (np.isfinite(solution.flow) & (solution.flow >= 0)).all():
        yield "a flow is negative or not a number"
    speeds: Counter[frozenset[str]] = Counter()
    for link in filter(topology.in_service, topology.links):
        speeds[frozenset((link.a, link.b))] += link.speed or 0
    capacity = np.array([speeds[frozenset(link[:2])] for link in solution.links], float)
    yield from _broken_paths(topology, solution)
    yield from _overloads(solution, capacity)
    yield from _wrong_amounts(solution, capacity)


def _broken_paths(topology: Topology, solution: Solution) -> Iterator[str]:
    network, paths = solution.network, solution.candidates
    tails, heads = (ends.astype(np.int32)[paths.edges] for ends in (network.tail, network.head))
    first, last = paths.starts[:-1], paths.starts[1:] - 1
    ends = np.array([(network.index[d.src], network.index[d.dst]) for d in solution.demands])
    if (np.column_stack([tails[first], heads[last]]) != ends[paths.owner]).any():
        yield "a path does not join its demand's ends"
    goes_on = np.ones(len(heads), bool)
    goes_on[last] = False
    if (goes_on[:-1] & (heads[:-1] != tails[1:])).any():
        yield "a path has a gap"
    is_host = np.array([topology.nodes[name].is_host for name in network.names])
    if (goes_on & is_host[heads]).any():
        yield "a path passes through a host"


def _overloads(solution: Solution, capacity: Floats) -> Iterator[str]:
    may_overload = solution.settings.objective is Objective.MIN_MLU
    for link, most in zip(solution.links, capacity, strict=True):
        if link.load and not most:
            yield f"no link in service leads from {link.src} to {link.dst}"
            return
        if link.load > most * (1 + TOLERANCE) and not may_overload:
            yield f"{link.src} to {link.dst} carries {link.load:g} of {most:g} bit/s"
            return


def _wrong_amounts(solution: Solution, capacity: Floats) -> Iterator[str]:
    paths, settings = solution.candidates, solution.settings
    rates = np.array([demand.rate for demand in solution.demands])
    carried = np.array(solution.carried)
    if (carried > rates * (1 + TOLERANCE)).any():
        yield "a pair gets more than its demand"
    if settings.objective is Objective.MIN_MLU and (carried < rates * (1 - TOLERANCE)).any():
        yield "a pair gets less than its demand"
    if settings.spread:
        width = np.minimum.reduceat(capacity[paths.edges], paths.starts[:-1])
        most = rates / (settings.spread * np.bincount(paths.owner, width))
        if (solution.flow > most[paths.owner] * width * (1 + TOLERANCE)).any():
            yield "a path carries more than the spread allows"
