"""Solves by putting a price on each edge.

The path LP has a variable per path, but its dual has only one per edge. Given prices, each demand
picks its paths alone; what is hard is that the choice jumps. So demands choose softly, with odds
that fall exponentially in a path's price. The dual is then smooth, its gradient is capacity less
load, and L-BFGS minimises it at the cost of two sparse products a step. Lowering the temperature
of the choice leads to the LP's optimum, and `FlowProblem.bound` says when that is near enough.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from pecmp.te.network import Bools, Floats, Paths
from pecmp.te.solvers.problem import Answer, FlowProblem, feasible, refill
from pecmp.te.workers import Runner

_FIRST_TEMPERATURE = 0.04  # in units of a typical path's price
_COOLING = 0.25
_COOL_AT = 0.15  # the share of the gap that is regret
_STAGES, _STEPS, _MORE_STEPS = 20, 25, 5
_SAMPLE_PER_EDGE = 8
_WATCH_FROM = 0.75  # of a full edge's load
_NO_OPTION = -1e12  # the score of padding; finite, so that differences stay numbers
_NO_ODDS = -60.0  # exp() is slow where it underflows
_NEGLIGIBLE = 1e-3  # the share of its limit below which a path is not worth using
_STEP_OVERHEAD = 15_000  # in hops: what a step costs however small the problem is


class Effort:
    """Says when to give up. It counts hops visited, not seconds, so that answers never vary."""

    def __init__(self, budget: float = math.inf) -> None:
        self._budget, self._spent, self._last_gap = budget, 0.0, math.inf
        self.gave_up = False

    def spend(self, cost: float, gap: float, wanted: float) -> None:
        """After a stage. The gap stalls if, at its last rate, it would not close within budget."""
        self._spent += cost
        rate = min(1, gap / self._last_gap)
        self._last_gap = gap if gap > wanted else math.inf  # more edges may then be watched
        if gap > wanted and self._spent > self._budget / 3:
            stages_left = (self._budget - self._spent) / cost
            self.gave_up = stages_left < 1 or gap * rate**stages_left > 2 * wanted


def solve_by_prices(
    problem: FlowProblem, gap: float, runner: Runner, stage: str, effort: Effort | None = None
) -> Answer:
    """A feasible flow, within `gap` of its bound unless time, effort or the stages run out.

    A sample of the demands shows which edges may be bottlenecks, and only those are watched. If
    the answer overloads another, it is watched too and the search goes on.
    """
    runner.progress(stage, 0, None)
    effort = effort or Effort()
    with threadpool_limits(1):  # BLAS threads only spin on vectors this short
        few = _sample(problem, _SAMPLE_PER_EDGE * len(problem.capacity))
        market, temperature = _Market(few), _FIRST_TEMPERATURE
        prices = 1 / problem.capacity if problem.carry_all else np.zeros(len(problem.capacity))
        prices = market.settle(prices, temperature, 2 * _STEPS, runner)
        use = few.load(market.wanted(prices, temperature)) / problem.capacity
        watched = (prices > 0) | (use > _WATCH_FROM * (use.max() if problem.carry_all else 1))
        temperature *= _COOLING
        while True:
            merged = _Merged(problem, watched)
            start = merged.narrow_prices(prices)
            answer, temperature = _anneal(merged.problem, start, temperature, gap, runner, effort)
            flow, prices = merged.whole_flow(answer.flow), merged.whole_prices(answer.prices)
            full = merged.problem.value(answer.flow) if problem.carry_all else 1
            use = problem.load(flow) / problem.capacity
            overloads = (use[~watched] > full * (1 + 1e-9)).any()
            if runner.expired or effort.gave_up or not overloads:
                return Answer(feasible(problem, flow), prices)
            watched |= use > _WATCH_FROM * full


def _anneal(
    problem: FlowProblem,
    prices: Floats,
    temperature: float,
    gap: float,
    runner: Runner,
    effort: Effort,
) -> tuple[Answer, float]:
    """The best flow and the best prices seen, and the last temperature."""
    market, better = _Market(problem), -1 if problem.carry_all else 1
    best_flow, best_prices, best_bound = None, prices, problem.bound(prices)
    for number in range(_STAGES):
        steps = _STEPS + _MORE_STEPS * number
        prices = market.settle(prices, temperature, steps, runner)
        wanted = market.wanted(prices, temperature)
        flow = feasible(problem, wanted * (wanted > _NEGLIGIBLE * problem.limit))
        flow = flow if problem.carry_all else refill(problem, flow)
        best_flow = flow if best_flow is None else _best_mix(problem, best_flow, flow)
        if better * (bound := problem.bound(prices)) < better * best_bound:
            best_prices, best_bound = prices, bound
        reached = problem.gap(problem.value(best_flow), best_bound)
        effort.spend(steps * (len(problem.paths.edges) + _STEP_OVERHEAD), reached, gap)
        if runner.expired or effort.gave_up or reached <= gap:
            break
        # Cooling makes the dual harder to minimise, so it waits until softness is what costs.
        regret = problem.gap(_value_at_prices(problem, wanted, prices), bound)
        if regret >= _COOL_AT * problem.gap(problem.value(flow), bound):
            temperature *= _COOLING
    assert best_flow is not None
    return Answer(best_flow, best_prices), temperature


def _value_at_prices(problem: FlowProblem, flow: Floats, prices: Floats) -> float:
    """The value of a flow that may pay for overloads. Choices that are not soft reach the bound."""
    paid, worth = float(problem.load(flow) @ prices), float(problem.capacity @ prices)
    return paid / worth if problem.carry_all else worth + float(flow.sum()) - paid


def _best_mix(problem: FlowProblem, old: Floats, new: Floats) -> Floats:
    """Two flows seldom share their worst edge, so a mix can beat both. Totals gain nothing so."""
    if not problem.carry_all:
        return max(old, new, key=problem.value)
    mixes = np.linspace(0, 1, 11)
    loads = np.outer(1 - mixes, problem.load(old)) + np.outer(mixes, problem.load(new))
    mix = float(mixes[(loads / problem.capacity).max(axis=1).argmin()])
    return (1 - mix) * old + mix * new


class _Market:
    """The smoothed dual, with total demand as the unit of flow.

    Demands are the columns of a table and their paths its rows. The last row is the option to
    send nothing, which gains 0 where sending gains 1; `carry_all` has no such option.
    """

    def __init__(self, problem: FlowProblem) -> None:
        self._problem = problem
        owner, count = problem.paths.owner, len(problem.demand)
        self._cells = problem.rank * count + owner
        self._blank = np.full((problem.rank.max() + 2, count), _NO_OPTION)
        self._blank[-1] = _NO_OPTION if problem.carry_all else 0
        self._most = np.ones_like(self._blank)
        self._most.flat[self._cells] = problem.limit / problem.demand[owner]
        self._weight = problem.demand / problem.demand.sum()
        self._path_weight = self._weight[owner]
        self._capacity = problem.capacity / problem.demand.sum()

    def settle(self, prices: Floats, temperature: float, steps: int, runner: Runner) -> Floats:
        """Prices at which the soft choices come closer to fitting."""
        problem, worth_at_start = self._problem, 1.0
        if problem.carry_all:
            # Only ratios of prices matter here. Make the mean demand's cheapest path cost 1.
            cheapest = np.minimum.reduceat(problem.incidence @ prices, problem.first_path)
            prices = prices / (cheapest @ self._weight or prices.max())
            worth_at_start = prices @ self._capacity
        scale = np.sqrt(temperature / self._capacity)  # evens out the curvature

        def dual(scaled: Floats) -> tuple[float, Floats]:
            shares, surplus = self._choose(scaled * scale, temperature)
            rent, slope = (scaled * scale) @ self._capacity, 1.0
            if problem.carry_all:  # the dual of minimising half the utilisation squared
                rent, slope = (rent / worth_at_start) ** 2 / 2, rent / worth_at_start**2
            load = problem.load(shares * self._path_weight)
            return surplus + rent, (slope * self._capacity - load) * scale

        def stop_in_time(_: object) -> None:
            if runner.expired:
                raise StopIteration

        result = minimize(
            dual,
            prices / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.inf),
            callback=stop_in_time,
            options={"maxiter": steps, "maxfun": 2 * steps, "maxcor": 20, "ftol": 0, "gtol": 0},
        )
        return np.asarray(result.x * scale) if result.x.any() else prices

    def wanted(self, prices: Floats, temperature: float) -> Floats:
        """The flow of the soft choices, which may overload edges."""
        shares, _ = self._choose(prices, temperature)
        return shares * self._problem.demand[self._problem.paths.owner]

    def _choose(self, prices: Floats, temperature: float) -> tuple[Floats, float]:
        """Each path's share of its demand, and what the demands gain in all."""
        gain = (not self._problem.carry_all) - self._problem.incidence @ prices
        score = self._blank.copy()
        score.reshape(-1)[self._cells] = gain / temperature
        shares, surplus = self._capped(score) if self._problem.spread else _softmax(score)
        return shares.reshape(-1)[self._cells], temperature * float(surplus @ self._weight)

    def _capped(self, score: Floats) -> tuple[Floats, Floats]:
        """Softmax in which an option that wants more than its limit leaves the rest to others."""
        capped = np.zeros(score.shape, bool)
        while True:
            left = np.maximum(1 - (self._most * capped).sum(axis=0), 1e-300)
            shares, level = _softmax(np.where(capped, _NO_OPTION, score))
            shares *= left
            over = ~capped & (shares > self._most * (1 + 1e-9))
            if not over.any():
                break
            capped |= over
        fixed = (capped * self._most * (score - np.log(self._most))).sum(axis=0)
        return np.where(capped, self._most, shares), fixed + left * (level - np.log(left))


def _softmax(score: Floats) -> tuple[Floats, Floats]:
    """Each column's shares and its log-sum-exp. Overwrites `score`."""
    top = score.max(axis=0)
    score -= top
    odds = np.exp(np.maximum(score, _NO_ODDS, out=score), out=score)
    total = odds.sum(axis=0)
    odds /= total
    return odds, top + np.log(total)


def _sample(problem: FlowProblem, count: int) -> FlowProblem:
    """At most `count` demands, drawn in proportion to their size, that stand for all."""
    if len(problem.demand) <= count:
        return problem
    order = np.random.default_rng(0).permutation(len(problem.demand))
    ends = np.cumsum(problem.demand[order])
    step = ends[-1] / count
    drawn = order[np.searchsorted(ends, (np.arange(count) + 0.5) * step)]
    owners, times = np.unique(drawn, return_counts=True)
    return problem.part(owners, times * step, 1)


class _Merged:
    """The problem with only its `watched` edges, and one more that stands for all the rest.

    Few edges of a WAN are bottlenecks. Demands whose paths cross the same ones are alike, so they
    become one demand. A spread tells them apart again; then nothing is merged.
    """

    def __init__(self, whole: FlowProblem, watched: Bools) -> None:
        self._whole = whole
        self._watched = watched | bool(whole.spread)
        self._group = np.arange(len(whole.demand))
        self.problem = whole
        if whole.spread:
            return
        _, examples, self._group = np.unique(
            self._signatures(), return_index=True, return_inverse=True
        )
        paths = whole.paths.of_owners(examples)
        kept = watched[paths.edges]
        kept[paths.starts[:-1]] = True  # no path may be empty
        renumbered = np.where(watched, np.cumsum(watched) - 1, watched.sum())
        hops = np.add.reduceat(kept, paths.starts[:-1], dtype=np.intp)
        never_full = 2 * max(whole.capacity.sum(), whole.demand.sum())
        self.problem = FlowProblem(
            np.append(whole.capacity[watched], never_full),
            np.bincount(self._group, whole.demand).astype(float),
            Paths.of_lengths(paths.owner, hops, renumbered[paths.edges[kept]]),
            whole.carry_all,
        )

    def narrow_prices(self, prices: Floats) -> Floats:
        return np.append(prices[self._watched], 0)[: len(self.problem.capacity)]

    def whole_prices(self, prices: Floats) -> Floats:
        whole = np.zeros(len(self._watched))
        whole[self._watched] = prices[: self._watched.sum()]
        return whole

    def whole_flow(self, flow: Floats) -> Floats:
        """Each demand splits as its group does. Edges that are not watched may overflow."""
        owner = self._whole.paths.owner
        shares = flow / self.problem.demand[self.problem.paths.owner]
        alike = self.problem.first_path[self._group[owner]] + self._whole.rank
        return np.asarray(shares[alike] * self._whole.demand[owner])

    def _signatures(self) -> NDArray[np.uint64]:
        """A hash for each demand of the watched edges on its first path, its second, and so on."""
        whole, random = self._whole, np.random.default_rng(0)
        tags = random.integers(2**42, size=len(whole.capacity)) * self._watched
        by_path = (whole.incidence @ tags.astype(float)).astype(np.uint64) + np.uint64(1)
        by_rank = random.integers(2**64, size=whole.rank.max() + 1, dtype=np.uint64) | np.uint64(1)
        return np.add.reduceat(by_path * by_rank[whole.rank], whole.first_path)
