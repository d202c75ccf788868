"""Two quick ways to a feasible flow.

POP solves random parts of the problem apart. In CSPF, the baseline, demands reserve capacity one at
a time and are never moved again.
"""

import heapq

import numpy as np

from pecmp.te.network import Floats, Ints, runs
from pecmp.te.solvers.lp import WORTH_A_WORKER, solve_lp
from pecmp.te.solvers.problem import Answer, FlowProblem, feasible
from pecmp.te.workers import Runner
from pecmp.te_spec import Settings, UpTo

_REPORT_EVERY = 2000
_DEMANDS_PER_EDGE = 3  # in each partition; with fewer, too many edges' shares go unused


def solve_pop(problem: FlowProblem, settings: Settings, runner: Runner) -> Answer:
    """Deals the demands at random into sub-problems that each get a share of every link."""
    owner, demand = split_demands(problem.demand, settings.split)
    count = min(_partitions(problem, demand, settings), len(owner))
    # Pieces of one demand stay side by side in the shuffled deck, so they are dealt apart.
    shuffled = np.random.default_rng(settings.seed).permutation(len(problem.demand))
    deck = np.argsort(shuffled[owner], kind="stable")
    hands = [deck[number::count] for number in range(count)]
    tasks = ((problem.part(owner[h], demand[h], 1 / count), runner.deadline) for h in hands)
    heavy = len(problem.paths.edges) > WORTH_A_WORKER
    answers = dict(runner.map("solving partitions", solve_lp, tasks, count, heavy=heavy))

    flow, prices = np.zeros(len(problem.paths)), np.zeros(len(problem.capacity))
    path_count = np.bincount(problem.paths.owner)
    for number in sorted(answers):  # in a fixed order, so that the sums never vary
        own = owner[hands[number]]
        np.add.at(flow, runs(problem.first_path[own], path_count[own]), answers[number].flow)
        prices += answers[number].prices / count
    return Answer(feasible(problem, flow), prices)


def _partitions(problem: FlowProblem, pieces: Floats, settings: Settings) -> int:
    """The default is only a most. Unequal demands count as fewer, as the large ones decide."""
    if not isinstance(settings.partitions, UpTo):
        return settings.partitions
    as_if_equal = pieces.sum() ** 2 / (pieces @ pieces)
    each = _DEMANDS_PER_EDGE * len(problem.capacity)
    if problem.carry_all:  # where one unlucky partition sets the worst edge
        each *= 2
    return max(1, min(int(as_if_equal / each), int(settings.partitions)))


def split_demands(demand: Floats, extra: float) -> tuple[Ints, Floats]:
    """Halves the largest piece until there are `extra` more per demand. Returns owners, sizes."""
    heap = list(zip((-demand).tolist(), range(len(demand)), strict=True))
    heapq.heapify(heap)
    for _ in range(int(extra * len(demand))):
        size, owner = heap[0]
        heapq.heapreplace(heap, (size / 2, owner))
        heapq.heappush(heap, (size / 2, owner))
    sizes, owners = zip(*heap, strict=True)
    return np.array(owners), -np.array(sizes)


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
