"""POP: deal the demands at random into sub-problems that each get a share of every link."""

import heapq

import numpy as np

from pecmp.te.lp import WORTH_A_WORKER, solve_lp
from pecmp.te.network import Floats, Ints, runs
from pecmp.te.problem import Answer, FlowProblem
from pecmp.te.repair import feasible
from pecmp.te.runner import Runner
from pecmp.te.spec import Settings


def solve_pop(problem: FlowProblem, settings: Settings, runner: Runner) -> Answer:
    owner, demand = split_demands(problem.demand, settings.split)
    count = min(settings.partitions, len(owner))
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
