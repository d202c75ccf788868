"""Cheap steps that make a flow feasible or better. All paths move at once."""

import numpy as np

from pecmp.te.network import Floats
from pecmp.te.problem import FlowProblem

_ROUNDS = 12
_FULL = 1e-9  # an edge with this share of its capacity left is full
_NOT_WORTH_A_ROUND = 1e-4  # of the total flow


def feasible(problem: FlowProblem, flow: Floats) -> Floats:
    """A flow near `flow` that meets every constraint, without a solver's tolerances."""
    owner = problem.paths.owner
    flow = np.clip(np.nan_to_num(flow), 0, problem.limit)
    flow *= _fitting(problem.demand, problem.by_demand(flow))[owner]
    if not problem.carry_all:
        return flow * problem.paths.smallest(_fitting(problem.capacity, problem.load(flow)))
    missing = problem.demand - problem.by_demand(flow)
    # Rounding errors are not worth a path of their own.
    missing[missing < 1e-12 * problem.demand] = 0
    return flow + problem.in_order(-flow, missing, problem.limit - flow)


def refill(problem: FlowProblem, flow: Floats) -> Floats:
    """Offers left-over capacity to the demand that is not yet carried."""
    flow = flow.copy()
    for _ in range(_ROUNDS):
        spare = _spare(problem.capacity, problem.load(flow))
        missing = np.maximum(problem.demand - problem.by_demand(flow), 0)
        room = np.clip(problem.limit - flow, 0, problem.paths.smallest(spare))
        extra = _admitted(problem, problem.in_order(problem.paths.hops, missing, room), spare)
        flow += extra
        if extra.sum() <= _NOT_WORTH_A_ROUND * flow.sum():
            break
    return flow


def shorten(problem: FlowProblem, flow: Floats) -> Floats:
    """Takes flow off detours that the objective does not need. The worst edge gets no worse."""
    paths, flow = problem.paths, flow.copy()
    ceiling = problem.capacity * (problem.load(flow) / problem.capacity).max(initial=0)
    detour = paths.hops > paths.hops[problem.first_path][paths.owner]
    for _ in range(_ROUNDS):
        spare = _spare(ceiling, problem.load(flow))
        astray = problem.by_demand(flow * detour)
        room = np.clip(problem.limit - flow, 0, paths.smallest(spare)) * ~detour
        wanted = room * _fitting(astray, problem.by_demand(room))[paths.owner]
        moved = _admitted(problem, wanted, spare)
        kept = 1 - _fitting(problem.by_demand(moved), astray)
        kept[kept < 1e-12] = 0
        flow = np.where(detour, flow * kept[paths.owner], flow + moved)
        if moved.sum() <= 10 * _NOT_WORTH_A_ROUND * flow.sum():
            break
    return flow


def _admitted(problem: FlowProblem, wanted: Floats, spare: Floats) -> Floats:
    """Each edge shares what it can spare in proportion, and a path gets its worst share."""
    return wanted * problem.paths.smallest(_fitting(spare, problem.load(wanted)))


def _spare(capacity: Floats, load: Floats) -> Floats:
    return np.where(load < capacity * (1 - _FULL), capacity - load, 0.0)


def _fitting(room: Floats, amount: Floats) -> Floats:
    """The share of each amount that fits."""
    return np.divide(room, amount, out=np.ones(len(room)), where=amount > room)
