"""From a fabric and demands to a checked solution."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from operator import itemgetter

import numpy as np

from pecmp.errors import InputError, PecmpError
from pecmp.te.candidates import find_paths
from pecmp.te.network import Ends, Floats, Network, Paths, ends_of
from pecmp.te.solution import Solution, violations
from pecmp.te.solvers.heuristics import solve_cspf, solve_pop
from pecmp.te.solvers.lp import WORTH_A_WORKER, solve_lp
from pecmp.te.solvers.prices import Effort, solve_by_prices
from pecmp.te.solvers.problem import Answer, FlowProblem, feasible, refill, shorten
from pecmp.te.workers import Runner
from pecmp.te_spec import MAX_DEMANDS, MAX_RATE, Demand, Objective, Settings, Solver
from pecmp.topology import Topology
from pecmp.units import format_rate

# Sizes are in hops over all paths, which are the LP's non-zeros.
_AUTO_EXACT_UP_TO = 100_000
_AUTO_FALLS_BACK_UP_TO = 2_000_000
# Times √size, in steps of pricing the whole problem. The LP takes about as long as 0.65 × √size.
_AUTO_STEPS = 0.2


def solve(
    topology: Topology,
    demands: Iterable[Demand],
    settings: Settings | None = None,
    runner: Runner | None = None,
) -> Solution:
    """Splits `demands` over paths through the links in service.

    When the runner's time is up, the result is the best flow so far, feasible and with its bound.
    """
    if runner is None:
        with Runner() as runner:
            return solve(topology, demands, settings, runner)
    settings, demands, clock = settings or Settings(), tuple(demands), _Clock()
    with clock.phase("paths"):
        wanted, notes = _by_pair(topology, demands)
        network = Network.of(topology, {d.src for d in wanted} | {d.dst for d in wanted})
        src, dst = ends_of(network, wanted)
        paths = find_paths(network, src, dst, settings.paths, settings.k, runner)
        routable = np.bincount(paths.owner, minlength=len(wanted)) > 0
        routed, unroutable = (tuple(compress(wanted, x.tolist())) for x in (routable, ~routable))
        problem = FlowProblem(
            network.capacity,
            np.array([demand.rate for demand in routed]),
            replace(paths, owner=(np.cumsum(routable) - 1)[paths.owner]),
            settings.objective is not Objective.MAX_FLOW,
            settings.spread,
        )
    flow, bound, timed_out = np.zeros(0), 0.0, False
    if routed:
        with clock.phase("solve"):
            if settings.solver is Solver.NCFLOW:
                routed_ends = src[routable], dst[routable]
                problem, answer = _ncflow(problem, network, routed_ends, settings, runner)
            else:
                answer = _SOLVERS[settings.solver](problem, settings, runner)
            timed_out = runner.expired
            flow = _finish(problem, answer.flow, settings, timed_out)
        with clock.phase("bound"):
            bound = _bound(problem, problem.value(flow), answer.prices, settings, runner)
    if settings.objective is Objective.CONCURRENT_FLOW:
        flow, bound = flow / max(1, problem.value(flow)), 1 / max(1, bound)
    if unroutable:
        notes.append(_unroutable_note(unroutable, settings))
    solution = Solution(
        settings, routed, unroutable, bound, timed_out, tuple(notes), clock.seconds,
        network, problem.paths, flow,
    )  # fmt: skip
    with clock.phase("check"):
        if faults := list(violations(topology, demands, solution)):
            raise PecmpError(f"{settings.solver} gave an infeasible answer: {'; '.join(faults)}")
    return solution


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start


def _by_pair(topology: Topology, demands: tuple[Demand, ...]) -> tuple[list[Demand], list[str]]:
    if len(demands) > MAX_DEMANDS:
        raise InputError.of(f"there are over {MAX_DEMANDS:,} demands", "merge or drop small ones")
    if _are_tidy(topology, demands):
        return list(demands), []
    pairs: dict[tuple[str, str], Demand] = {}
    known, repeats, local = topology.nodes, 0, 0.0
    for src, dst, rate in demands:
        if src not in known or dst not in known:
            topology.node(src), topology.node(dst)  # raises, with a suggestion
        if not 0 <= rate <= MAX_RATE:
            cause = f"the demand from {src} to {dst} is {rate}"
            raise InputError.of(cause, f"give bit/s from 0 to {MAX_RATE:g}")
        if src == dst:
            local += rate
        elif rate and (earlier := pairs.get((src, dst))):
            pairs[src, dst], repeats = Demand(src, dst, earlier.rate + rate), repeats + 1
        elif rate:
            pairs[src, dst] = Demand(src, dst, float(rate))
    notes = [f"added up the demands that repeat a pair ({repeats:,})"] if repeats else []
    if local:
        notes.append(f"left out {format_rate(local)}bit/s from nodes to themselves")
    return list(pairs.values()), notes


def _are_tidy(topology: Topology, demands: tuple[Demand, ...]) -> bool:
    """Whether there is nothing to refuse, drop or merge. It is far quicker than doing so."""
    if set(map(type, demands)) != {Demand}:
        return False
    src, dst, rates = (list(map(itemgetter(field), demands)) for field in range(3))
    number = {name: place for place, name in enumerate(topology.nodes)}
    if set(map(type, rates)) != {float} or not number.keys() >= {*src, *dst}:
        return False
    a, b = (np.fromiter(map(number.__getitem__, end), np.intp, len(end)) for end in (src, dst))
    rate, pairs = np.array(rates), np.sort(a * len(number) + b)
    return bool(((rate > 0) & (rate <= MAX_RATE) & (a != b)).all() and np.diff(pairs).all())


def _unroutable_note(unroutable: tuple[Demand, ...], settings: Settings) -> str:
    some = ", ".join(f"{demand.src} to {demand.dst}" for demand in unroutable[:3])
    total = format_rate(sum(demand.rate for demand in unroutable))
    return (
        f"unroutable: no {settings.paths} path serves {len(unroutable)} of the demands "
        f"({total}bit/s): {some}{' and others' if len(unroutable) > 3 else ''}"
    )


def _lp(problem: FlowProblem, settings: Settings, runner: Runner) -> Answer:
    heavy = len(problem.paths.edges) > WORTH_A_WORKER
    tasks = [(replace(problem), runner.deadline)]  # a copy, without the cached arrays
    if answers := dict(runner.map("solving the LP", solve_lp, tasks, 1, heavy=heavy)):
        return answers[0]
    return Answer(feasible(problem, np.zeros(len(problem.paths))), np.zeros(len(problem.capacity)))


def _auto(problem: FlowProblem, settings: Settings, runner: Runner) -> Answer:
    size = len(problem.paths.edges)
    if size <= _AUTO_EXACT_UP_TO:
        return _lp(problem, settings, runner)
    effort = Effort(_AUTO_STEPS * size**1.5) if size <= _AUTO_FALLS_BACK_UP_TO else None
    answer = solve_by_prices(problem, settings.gap, runner, "pricing links", effort)
    gap = problem.gap(problem.value(answer.flow), problem.bound(answer.prices))
    if gap <= settings.gap or not effort:
        return answer
    exact = _lp(problem, settings, runner)
    return answer if runner.expired else exact


_SOLVERS = {
    Solver.AUTO: _auto,
    Solver.LP: _lp,
    Solver.POP: solve_pop,
    Solver.CSPF: solve_cspf,
}


def _ncflow(
    problem: FlowProblem, network: Network, ends: Ends, settings: Settings, runner: Runner
) -> tuple[FlowProblem, Answer]:
    """NCFlow makes paths of its own. They join the candidates, so that the bound covers them."""
    from pecmp.te.solvers.ncflow import contract, find_clusters, solve_ncflow  # loads NetworkX

    parts = contract(network, find_clusters(network, settings.clusters), settings, runner)
    own, flow = solve_ncflow(network, ends, problem.demand, parts, runner)
    order = np.argsort(np.append(problem.paths.owner, own.owner), kind="stable")
    flow = np.append(np.zeros(len(problem.paths)), flow)[order]
    problem = replace(problem, paths=Paths.join([problem.paths, own]))
    return problem, Answer(feasible(problem, flow), np.zeros(len(problem.capacity)))


def _finish(problem: FlowProblem, flow: Floats, settings: Settings, timed_out: bool) -> Floats:
    if timed_out:
        return flow if problem.carry_all else refill(problem, flow)
    return flow if settings.solver is Solver.NCFLOW else shorten(problem, flow)


def _bound(
    problem: FlowProblem, value: float, prices: Floats, settings: Settings, runner: Runner
) -> float:
    """From the solver's own prices. The heuristics have poor ones or none, so they get help."""
    tightest = max if problem.carry_all else min
    bound = tightest(problem.bound(prices), problem.bound(1 / problem.capacity))
    heuristic = settings.solver not in (Solver.AUTO, Solver.LP)
    if heuristic and problem.gap(value, bound) > settings.gap and not runner.expired:
        prices = solve_by_prices(problem, settings.gap, runner, "bounding the optimum").prices
        bound = tightest(bound, problem.bound(prices))
    return bound
