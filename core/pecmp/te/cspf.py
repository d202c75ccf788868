"""CSPF, the baseline: demands reserve capacity one at a time and are never moved again."""

import numpy as np

from pecmp.te.problem import Answer, FlowProblem
from pecmp.te.repair import feasible
from pecmp.te.runner import Runner
from pecmp.te.spec import Settings

_REPORT_EVERY = 2000


def solve_cspf(problem: FlowProblem, settings: Settings, runner: Runner) -> Answer:
    """Largest first, a demand takes its shortest path with room for all of it.

    If it has none, it takes what is left on each path in turn. With `carry_all`, whatever still
    has no place overloads the path that the demand uses most.
    """
    spare, flow = problem.capacity.copy(), np.zeros(len(problem.paths))
    first, limit = [*problem.first_path.tolist(), len(flow)], problem.limit.tolist()

    def room(path: int) -> float:
        return float(min(limit[path], spare[problem.paths[path]].min()))

    for done, demand in enumerate(np.argsort(-problem.demand, kind="stable").tolist()):
        if done % _REPORT_EVERY == 0:
            runner.progress("placing demands", done, len(problem.demand))
            if runner.expired:
                break
        left, paths = float(problem.demand[demand]), range(first[demand], first[demand + 1])
        whole = next(([path] for path in paths if room(path) >= left), None)
        for path in whole or paths:
            flow[path] = taken = min(left, room(path))
            spare[problem.paths[path]] -= taken
            left -= taken
    return Answer(feasible(problem, flow), np.zeros(len(spare)))
