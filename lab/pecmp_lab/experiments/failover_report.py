"""Turns the failover trials into tables and figures."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from pecmp.topology import Topology
from pecmp_lab.experiments.result import (
    Bars,
    Cdf,
    Cell,
    FabricView,
    Fault,
    Headline,
    Lines,
    Result,
    Table,
)
from pecmp_lab.report.cells import show

ECMP, RANDOM, PECMP = "plain ECMP", "random re-pathing", "P-ECMP"
_MOST_REPATHS_SHOWN = 5


@dataclass(frozen=True)
class Hit:
    """A connection that lost a packet to the fault."""

    recovery: float  # from that loss to its next completed echo; infinite if there was none
    repaths: int  # until it lost no more, by the end that needed more
    before: Sequence[str]
    after: Sequence[str]


@dataclass(frozen=True)
class Trial:
    connections: int
    hits: Sequence[Hit]
    throughput: Sequence[tuple[float, float]]  # the fault is at time 0

    @property
    def recovered(self) -> list[Hit]:
        return [hit for hit in self.hits if math.isfinite(hit.recovery)]

    @property
    def at_once(self) -> int:
        return sum(hit.repaths == 1 for hit in self.recovered)

    def recovery(self, share: float) -> float | None:
        """The time by which that share of the connections hit had recovered."""
        times = sorted(hit.recovery for hit in self.hits)
        return times[math.ceil(share * len(times)) - 1] if times else None


def report(
    topology: Topology, faulty: str, trials: Mapping[str, Trial], setup: Mapping[str, Cell]
) -> Result:
    plain, random, ours = trials[ECMP], trials[RANDOM], trials[PECMP]
    example = next((hit for hit in ours.recovered if faulty in hit.before), Hit(0, 0, (), ()))
    return Result(
        title=f"Failover: {faulty} drops every packet, and no link goes down",
        summary=(
            f"With P-ECMP, {len(ours.recovered)} of the {len(ours.hits)} connections hit "
            f"recovered, {ours.at_once} of them with one re-path. With random re-pathing, "
            f"{len(random.recovered)} of {len(random.hits)} did, {random.at_once} with one. "
            f"With plain ECMP, {len(plain.recovered)} of {len(plain.hits)} did."
        ),
        headlines=[
            _headline("Recovered with one re-path", ours, random),
            Headline("Median recovery", ours.recovery(0.5), "s", _beside(random.recovery(0.5))),
            Headline("Slowest recovery", ours.recovery(1), "s", _beside(random.recovery(1))),
        ],
        sections=[
            _table(trials),
            FabricView(
                "One connection's path, before and after",
                topology,
                [Fault(faulty, label="black hole")],
                example.before,
                example.after,
            ),
            Lines(
                "Throughput of all connections",
                {scheme: trial.throughput for scheme, trial in trials.items()},
                "Echoed",
                "bit/s",
                x_label="Time since the fault",
                marks={"fault": 0},
            ),
            Cdf(
                "Recovery of the connections hit",
                {scheme: [hit.recovery for hit in t.hits] for scheme, t in trials.items()},
                "From the first lost packet to the next completed echo",
                y_label="Recovered",
                log=True,
            ),
            _repaths({RANDOM: random, PECMP: ours}),
        ],
        setup=setup,
        data={scheme: _figures(trial) for scheme, trial in trials.items()},
        ok=bool(ours.hits and plain.hits)
        and len(ours.recovered) == len(ours.hits)
        and not plain.recovered,
    )


def _headline(label: str, ours: Trial, random: Trial) -> Headline:
    share, baseline = (trial.at_once / max(1, len(trial.hits)) for trial in (ours, random))
    return Headline(label, share, "%", f"{RANDOM}: {baseline:.0%}")


def _beside(seconds: float | None) -> str:
    return f"{RANDOM}: {show(seconds, 's')}"


def _table(trials: Mapping[str, Trial]) -> Table:
    def row(scheme: str, trial: Trial) -> list[Cell]:
        repaths = [hit.repaths for hit in trial.recovered]
        counts = len(trial.hits), len(trial.recovered), trial.at_once
        spread = (round(fmean(repaths), 2), max(repaths)) if repaths else (None, None)
        return [scheme, *counts, *spread, trial.recovery(0.5), trial.recovery(1)]

    times = "median recovery", "slowest recovery"
    return Table(
        f"{trials[PECMP].connections} TCP connections in each run",
        ("", "hit", "recovered", "with one re-path", "mean re-paths", "most re-paths", *times),
        [row(scheme, trial) for scheme, trial in trials.items()],
        dict.fromkeys(times, "s"),
        "Random re-pathing is Linux's own: it redraws the IPv6 flow label at each timeout, and "
        "the switches hash it. Its two directions take unrelated paths, so more connections are "
        "hit.",
    )


def _repaths(trials: Mapping[str, Trial]) -> Bars:
    def shares(trial: Trial) -> list[float]:
        counts = Counter(min(hit.repaths, _MOST_REPATHS_SHOWN) for hit in trial.recovered)
        return [counts[n] / max(1, len(trial.hits)) for n in range(1, _MOST_REPATHS_SHOWN + 1)]

    return Bars(
        "Re-paths until recovery",
        [*map(str, range(1, _MOST_REPATHS_SHOWN)), f"{_MOST_REPATHS_SHOWN} or more"],
        {scheme: shares(trial) for scheme, trial in trials.items()},
        "Connections hit",
        "%",
    )


def _figures(trial: Trial) -> dict[str, object]:
    return {
        "connections": trial.connections,
        "hit": len(trial.hits),
        "recovered": len(trial.recovered),
        "repaths": [hit.repaths for hit in trial.recovered],
        "recovery_seconds": [hit.recovery for hit in trial.recovered],
    }
