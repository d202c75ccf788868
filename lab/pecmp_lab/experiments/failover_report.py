"""What a failover run has found under each scheme, and whether that is what pecmp promises."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pecmp.topology import Topology
from pecmp_lab.experiments.comparison import ECMP, HEALTH, PECMP, RANDOM, percentile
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

_MOST_REPATHS_SHOWN = 5
# What each headline must reach. The margins are for a small run on a busy machine.
_FEWER_HIT, _FEWER_DATAGRAMS_LOST, _AT_ONCE = 3, 10, 0.8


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
    slowest: Sequence[float]  # each connection's slowest request since the fault
    datagrams_lost: int

    @property
    def recovered(self) -> list[Hit]:
        return [hit for hit in self.hits if math.isfinite(hit.recovery)]

    @property
    def at_once(self) -> int:
        return sum(hit.repaths == 1 for hit in self.recovered)

    @property
    def share_at_once(self) -> float:
        return self.at_once / max(1, len(self.hits))

    def recovery(self, share: float) -> float | None:
        """The time by which that share of the connections hit had recovered."""
        return percentile([hit.recovery for hit in self.hits], share)


def report(
    topology: Topology, faulty: str, trials: Mapping[str, Trial], setup: Mapping[str, Cell]
) -> Result:
    plain, by_chance, ours = trials[ECMP], trials[RANDOM], trials[PECMP]
    example = next((hit for hit in ours.recovered if faulty in hit.before), Hit(0, 0, (), ()))
    claims = _claims(trials)
    return Result(
        title=f"Failover: {faulty} drops every packet, and no link goes down",
        summary=_summary(trials),
        headlines=[headline for headline, _ in claims],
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
                "What each connection noticed",
                {scheme: trial.slowest for scheme, trial in trials.items()},
                "Its slowest request since the fault",
                y_label="Connections",
                log=True,
            ),
            _repaths({RANDOM: by_chance, PECMP: ours}),
        ],
        setup=setup,
        data={scheme: _figures(trial) for scheme, trial in trials.items()},
        ok=all(holds for _, holds in claims) and bool(plain.hits) and not plain.recovered,
    )


def _claims(trials: Mapping[str, Trial]) -> list[tuple[Headline, bool]]:
    """Each headline, and whether it shows what it should."""
    by_chance, ours, claims = trials[RANDOM], trials[PECMP], []
    if guided := trials.get(HEALTH):
        hit, lost = len(guided.hits), guided.datagrams_lost
        claims += [
            (
                Headline("Connections hit", hit, "", f"timeouts alone: {len(ours.hits)}"),
                _FEWER_HIT * hit <= len(ours.hits) and len(guided.recovered) == hit,
            ),
            (
                Headline("Datagrams lost", lost, "", f"timeouts alone: {ours.datagrams_lost}"),
                _FEWER_DATAGRAMS_LOST * lost <= ours.datagrams_lost,
            ),
        ]
    share, baseline = ours.share_at_once, by_chance.share_at_once
    label = "Recovered with one re-path, by timeouts alone"
    headline = Headline(label, share, "%", f"{RANDOM}: {baseline:.0%}")
    holds = share >= max(_AT_ONCE, baseline) and len(ours.recovered) == len(ours.hits)
    return [*claims, (headline, holds)]


def _summary(trials: Mapping[str, Trial]) -> str:
    plain, by_chance, ours = trials[ECMP], trials[RANDOM], trials[PECMP]
    text = (
        f"With P-ECMP's timeouts alone, {len(ours.recovered)} of the {len(ours.hits)} connections "
        f"hit recovered, {ours.at_once} of them with one re-path. With random re-pathing, "
        f"{len(by_chance.recovered)} of {len(by_chance.hits)} did, {by_chance.at_once} with "
        f"one. With plain ECMP, {len(plain.recovered)} of {len(plain.hits)} did."
    )
    if guided := trials.get(HEALTH):
        spared = guided.connections - len(guided.hits)
        return (
            f"With path health, {spared} of {guided.connections} connections lost nothing. {text}"
        )
    return text


def _table(trials: Mapping[str, Trial]) -> Table:
    def row(scheme: str, trial: Trial) -> list[Cell]:
        most = max((hit.repaths for hit in trial.recovered), default=None)
        counts = len(trial.hits), len(trial.recovered), trial.at_once
        return [scheme, *counts, most, trial.recovery(0.5), trial.recovery(1), trial.datagrams_lost]

    times = "median recovery", "slowest recovery"
    return Table(
        f"{trials[PECMP].connections} TCP connections in each run",
        ("", "hit", "recovered", "with one re-path", "most re-paths", *times, "datagrams lost"),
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
        "datagrams_lost": trial.datagrams_lost,
    }
