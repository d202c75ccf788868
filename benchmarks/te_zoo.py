"""What the traffic-engineering benchmarks on Topology Zoo networks share."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure
from pecmp import te
from pecmp.formats import load_fabric
from pecmp.te.solvers.lp import solve_lp
from pecmp.te.solvers.problem import FlowProblem

ZOO = Path(__file__).parent.parent.parent / "shared/data/zoo"


@dataclass(frozen=True)
class Baseline:
    method: str
    seconds: float
    flow: float


class Case:
    def __init__(self, network: str, model: str, load: float) -> None:
        self.name = f"{network}, {model}"
        self.topology = load_fabric(ZOO / f"{network}.graphml", default_speed=10**10).topology
        self.demands = te.generate_demands(self.topology, model, load=load)

    def solve(self, solver: str) -> te.Solution:
        settings = te.Settings(objective=te.Objective.MAX_FLOW, solver=te.Solver(solver))
        return te.solve(self.topology, self.demands, settings, te.Runner(workers=0))

    def fastest_lp(self, like: te.Solution, methods: Sequence[str]) -> Baseline:
        """Each method is stopped once it has taken as long as the best so far."""
        best, rates = Baseline("", math.inf, 0), np.array([d.rate for d in like.demands])
        for method in methods:
            problem = FlowProblem(like.network.capacity, rates, like.candidates, carry_all=False)
            start = time.time()
            answer = solve_lp(problem, start + best.seconds, method)
            if (taken := time.time() - start) < best.seconds:
                best = Baseline(method, taken, problem.value(answer.flow))
        return best

    def figures(self, runs: Sequence[te.Solution], lp: Baseline) -> list[Figure]:
        solver, total = runs[0].settings.solver, runs[0].total_demand
        is_auto = solver is te.Solver.AUTO
        # Only auto's bound is part of its method.
        times = [run.seconds["solve"] + is_auto * run.seconds["bound"] for run in runs]
        what, beside = f"{self.name}: `{solver}`", f"HiGHS {lp.method}"
        carried, optimum = [100 * runs[0].total_flow / total], [100 * lp.flow / total]
        most_time, least_flow = (0.2, 0.995) if is_auto else (None, None)
        return [
            Figure(f"{what}, time", beside, "s", times, [lp.seconds], at_most=most_time),
            Figure(f"{what}, demand carried", beside, "%", carried, optimum, at_least=least_flow),
        ]


def auto_beside_lp(*cases: tuple[str, str, float]) -> list[Figure]:
    """Each case is a network, a traffic model and a load."""
    figures = []
    for network, model, load in cases if ZOO.exists() else ():
        case = Case(network, model, load)
        auto = [case.solve("auto") for _ in range(2)]
        figures += case.figures(auto, case.fastest_lp(auto[0], ("pdlp", "ipx")))
    return figures
