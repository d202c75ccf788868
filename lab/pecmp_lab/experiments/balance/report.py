"""Compares the schemes seed by seed, and says what the differences show."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, geometric_mean, stdev
from typing import NamedTuple

from scipy.special import stdtrit

from pecmp_lab.experiments.balance.trials import STEP, Trial
from pecmp_lab.experiments.comparison import ECMP, PECMP, RANDOM, percentile
from pecmp_lab.experiments.result import Cdf, Headline, Lines, Result, Table, show

PLB = "plain PLB"
BASELINES = ECMP, PLB, RANDOM
QUANTILES = {"median": 0.5, "p99": 0.99, "last flow": 1.0}
MARGIN = 1.05  # without one, equal tails would fail one run in fifteen by chance
MAX_DELAY = 0.05  # seconds; if one flow in a hundred starts later, the times are the machine's

Case = tuple[str, float]  # a distribution of sizes, and a load


@dataclass
class Runs:
    """One scheme's trials, by seed."""

    long: list[Trial] = field(default_factory=list)
    drawn: dict[Case, list[Trial]] = field(default_factory=dict)

    @property
    def trials(self) -> list[Trial]:
        return [*self.long, *(trial for own in self.drawn.values() for trial in own)]

    @property
    def settled(self) -> float:
        """The long flows' mean throughput in the last third."""
        return fmean(rate for own in self.long for rate in own.rates[-len(own.rates) // 3 :])

    def total(self, count: str) -> int:
        return round(math.fsum(getattr(trial, count) for trial in self.trials))

    def times(self, figure: str, *cases: Case) -> list[float]:
        """By seed. Several cases, or by default all, give their geometric mean."""
        by_case = (
            [percentile([t for _, t in own.finished], QUANTILES[figure]) or 0 for own in trials]
            for trials in (self.drawn[case] for case in cases or self.drawn)
        )
        return list(map(geometric_mean, zip(*by_case, strict=True)))


class Ratio(NamedTuple):
    """The geometric mean of paired ratios, and its 95% confidence interval by Student's t."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, ours: Sequence[float], theirs: Sequence[float]) -> "Ratio":
        logs = [math.log(a / b) for a, b in zip(ours, theirs, strict=True)]
        margin = stdtrit(len(logs) - 1, 0.975) * stdev(logs) / math.sqrt(len(logs))
        return cls(*(math.exp(fmean(logs) + step) for step in (0, -margin, margin)))

    def __str__(self) -> str:
        return f"{self.mean:.2f} ({self.low:.2f} to {self.high:.2f})"

    @property
    def finding(self) -> str:
        return "a gain" if self.high < 1 else "a loss" if self.low > 1 else "no clear difference"


def report(runs: Mapping[str, Runs], line_rate: int, setup: Mapping[str, str]) -> Result:
    ours = runs[PECMP]
    tail = {other: Ratio.of(ours.times("p99"), runs[other].times("p99")) for other in BASELINES}
    same = {s: own.total("same_path") / max(1, own.total("changes")) for s, own in runs.items()}
    faults = list(_faults(runs, tail))
    findings = (f"{tail[other]} times that of {other}, {tail[other].finding}" for other in tail)
    return Result(
        title="Load balancing: flows that share a path move on ECN marks",
        summary=(
            f"P-ECMP's p99 completion time, with its 95% interval, was {'; '.join(findings)}. "
            f"{same[PECMP]:.0%} of its moves led onto the same path, and {same[PLB]:.0%} of PLB's."
            + "".join(f" Failed: {fault}." for fault in faults)
        ),
        headlines=[
            Headline("p99, over plain PLB's", str(tail[PLB]), detail=tail[PLB].finding),
            Headline(
                "Moves onto the same path", same[PECMP], "%", f"{PLB}: {show(same[PLB], '%')}"
            ),
            Headline(
                "Long flows, of line rate",
                ours.settled / line_rate,
                "%",
                f"{ECMP}: {show(runs[ECMP].settled / line_rate, '%')}",
            ),
        ],
        sections=[*_completion(runs), *_long_flows(runs)],
        setup=setup,
        data={scheme: _data(own) for scheme, own in runs.items()},
        ok=not faults,
    )


def _faults(runs: Mapping[str, Runs], tail: Mapping[str, Ratio]) -> Iterator[str]:
    delays = [delay for own in runs.values() for trial in own.trials for delay in trial.delays]
    if (late := percentile(delays, 0.99) or 0) > MAX_DELAY:
        yield f"the machine was too busy, and flows started {show(late, 's')} late"
    for scheme in (PLB, RANDOM, PECMP):
        if not runs[scheme].total("repaths"):
            yield f"no flow moved on congestion under {scheme}"
    if runs[PECMP].total("same_path"):
        yield "P-ECMP moved a flow onto the same path"
    for other, ratio in tail.items():
        if ratio.low > MARGIN:
            yield f"the tail was longer than under {other}"


def _completion(runs: Mapping[str, Runs]) -> Iterator[Table | Cdf]:
    ours = runs[PECMP]
    for name in dict.fromkeys(name for name, _ in ours.drawn):
        cases = [case for case in ours.drawn if case[0] == name]
        yield Table(
            f"P-ECMP's completion times over each baseline's, {name} sizes",
            ["load", "baseline", *QUANTILES],
            [_ratios(ours, other, runs[other], case) for case in cases for other in BASELINES],
            {"load": "%"},
            "Paired by seed, with 95% confidence intervals. Below 1 is a gain.",
        )
        yield Table(
            f"Completion times and moves, {name} sizes",
            ["load", "scheme", *QUANTILES, "re-paths", "changes seen", "onto the same path"],
            [_row(scheme, own, case) for case in cases for scheme, own in runs.items()],
            {"load": "%", **dict.fromkeys(QUANTILES, "s")},
            "Times are geometric means over the seeds. A change is a marking that the flow had not"
            " used before, after congestion or a timeout.",
        )
        times = {
            scheme: [seconds for trial in own.drawn[cases[-1]] for _, seconds in trial.finished]
            for scheme, own in runs.items()
        }
        yield Cdf(f"{name} sizes at {cases[-1][1]:.0%} load", times, "Completion time", log=True)


def _ratios(ours: Runs, baseline: str, theirs: Runs, case: Case) -> list[str | float]:
    ratios = (Ratio.of(ours.times(f, case), theirs.times(f, case)) for f in QUANTILES)
    return [case[1], baseline, *map(str, ratios)]


def _row(scheme: str, own: Runs, case: Case) -> list[str | float]:
    totals = map(Runs(drawn={case: own.drawn[case]}).total, ("repaths", "changes", "same_path"))
    return [case[1], scheme, *(geometric_mean(own.times(f, case)) for f in QUANTILES), *totals]


def _long_flows(runs: Mapping[str, Runs]) -> Iterator[Table | Lines]:
    yield Table(
        "Long flows",
        ["scheme", "settled throughput", "re-paths for each start"],
        [[s, own.settled, round(fmean(t.repaths for t in own.long), 1)] for s, own in runs.items()],
        {"settled throughput": "bit/s"},
    )
    throughput = {
        scheme: [
            ((number + 0.5) * STEP, fmean(step))
            for number, step in enumerate(zip(*(trial.rates for trial in own.long), strict=True))
        ]
        for scheme, own in runs.items()
    }
    yield Lines("Throughput of all long flows, mean of the starts", throughput, "Goodput", "bit/s")


def _data(own: Runs) -> dict[str, object]:
    finished: dict[str, list[tuple[int, float]]] = {}
    for (name, _), trials in own.drawn.items():
        finished.setdefault(name, []).extend(flow for trial in trials for flow in trial.finished)
    return {
        "rates": [trial.rates for trial in own.long],
        "finished": finished,
        "cases": [
            {"sizes": case[0], "load": case[1], **{f: own.times(f, case) for f in QUANTILES}}
            for case in own.drawn
        ],
        **{count: own.total(count) for count in ("repaths", "changes", "same_path")},
    }
