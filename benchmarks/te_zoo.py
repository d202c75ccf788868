"""What the traffic-engineering benchmarks on Topology Zoo networks share."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure
from pecmp import te
from pecmp.errors import PecmpError
from pecmp.formats import load_fabric
from pecmp.te.solvers.lp import Options, solve_lp
from pecmp.te.solvers.problem import FlowProblem, refill

ZOO = Path(__file__).parent.parent.parent / "shared/data/zoo"
METHODS = "pdlp", "ipx"
TOLERANCES = 3e-2, 1e-2, 7e-3, 5e-3, 3e-3, 2e-3, 1e-3, 1e-4
GAP = te.Settings().gap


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

    def baselines(self, like: te.Solution) -> tuple[Baseline, Baseline]:
        """The fastest exact LP, and the fastest that comes within `auto`'s gap of it."""
        exact = Baseline("", math.inf, 0)
        for method in METHODS:
            exact = _faster_lp(like, {"solver": method}, exact, 0) or exact
        near = exact
        for method in METHODS:
            for tolerance in TOLERANCES:
                options = {"solver": method, "kkt_tolerance": tolerance, "run_crossover": "off"}
                if run := _faster_lp(like, options, near, (1 - GAP) * exact.flow):
                    near = run
                    break
        return exact, near

    def figures(self, runs: Sequence[te.Solution], exact: Baseline, near: Baseline) -> list[Figure]:
        solver, total = runs[0].settings.solver, runs[0].total_demand
        what, within = f"{self.name}: `{solver}`", f"HiGHS {near.method}, to {GAP:.1%}"
        exactly = f"HiGHS {exact.method}, exact"
        carried, optimum = [100 * runs[0].total_flow / total], [100 * exact.flow / total]
        if solver is not te.Solver.AUTO:  # only auto's bound is part of its method
            times = [run.seconds["solve"] for run in runs]
            return [
                Figure(f"{what}, time", within, "s", times, [near.seconds]),
                Figure(f"{what}, demand carried", exactly, "%", carried, optimum),
            ]
        times = [run.seconds["solve"] + run.seconds["bound"] for run in runs]
        whole = [sum(run.seconds.values()) for run in runs]
        theirs = [near.seconds + run.seconds["paths"] + run.seconds["check"] for run in runs]
        return [
            Figure(f"{what}, time", within, "s", times, [near.seconds], at_most=0.2),
            Figure(f"{what}, time with paths and check", within, "s", whole, theirs, at_most=0.1),
            Figure(f"{what}, time", exactly, "s", times, [exact.seconds]),
            Figure(f"{what}, demand carried", exactly, "%", carried, optimum, at_least=1 - GAP),
        ]


def _faster_lp(
    like: te.Solution, options: Options, best: Baseline, least: float
) -> Baseline | None:
    """A run that carries `least` in less time than the best so far, at which it is stopped."""
    rates = np.array([demand.rate for demand in like.demands])
    problem = FlowProblem(like.network.capacity, rates, like.candidates, carry_all=False)
    start = time.time()
    try:
        flow = solve_lp(problem, start + best.seconds, options).flow
    except PecmpError:  # HiGHS may refuse its own answer at a loose tolerance
        return None
    if problem.value(flow) < least:
        flow = refill(problem, flow)
    run = Baseline(str(options["solver"]), time.time() - start, problem.value(flow))
    return run if run.seconds < best.seconds and run.flow >= least else None


def auto_beside_lp(*cases: tuple[str, str, float]) -> list[Figure]:
    """Each case is a network, a traffic model and a load."""
    figures = []
    for network, model, load in cases if ZOO.exists() else ():
        case = Case(network, model, load)
        auto = [case.solve("auto") for _ in range(3)]
        figures += case.figures(auto, *case.baselines(auto[0]))
    return figures
