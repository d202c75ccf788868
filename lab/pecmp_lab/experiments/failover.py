"""A leaf drops every packet in silence: plain ECMP, random re-pathing and P-ECMP.

All three run the same connections with the same minimum RTO. What they lose and where they go is
observed on the wire, so no figure rests on what an agent says of itself.
"""

import asyncio
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

from pecmp.clos import Clos
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.packet import TCP, Packet
from pecmp.paths import trace
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_lab.bpf.flow_records import FlowRecord
from pecmp_lab.doctor import require_lab_support
from pecmp_lab.experiments.comparison import ECMP, PECMP, RANDOM, fabric, percentile, variant
from pecmp_lab.experiments.result import (
    Bars,
    Cdf,
    Cell,
    FabricView,
    Fault,
    Headline,
    Lines,
    Options,
    Result,
    Table,
    show,
)
from pecmp_lab.faults import Blackhole
from pecmp_lab.lab import running_lab
from pecmp_lab.observing.recorder import Journey
from pecmp_lab.workloads import Connection, RequestResponse

_SAMPLED_FLOWS = 256
_GRACE = 15.0
_IN_FLIGHT = 0.002  # shorter than any timeout, so nothing that was lost returns within it
_MOST_REPATHS_SHOWN = 5


@dataclass(frozen=True)
class _Scenario:
    faulty: str
    datapath: str
    connections: int = 200
    before: float = 1.0  # seconds of traffic on each side of the fault
    after: float = 2.0
    think: float = 0.1
    min_rto: float = 0.005
    size: int = 1024


@dataclass(frozen=True)
class _Hit:
    """A connection that lost a packet to the fault."""

    recovery: float  # from that loss to its next completed echo; infinite if there was none
    repaths: int  # until it lost no more, by the end that needed more
    before: Sequence[str]
    after: Sequence[str]


@dataclass(frozen=True)
class _Trial:
    connections: int
    hits: Sequence[_Hit]
    throughput: Sequence[tuple[float, float]]  # the fault is at time 0

    @property
    def recovered(self) -> list[_Hit]:
        return [hit for hit in self.hits if math.isfinite(hit.recovery)]

    @property
    def at_once(self) -> int:
        return sum(hit.repaths == 1 for hit in self.recovered)

    def recovery(self, share: float) -> float | None:
        """The time by which that share of the connections hit had recovered."""
        return percentile([hit.recovery for hit in self.hits], share)


async def run(options: Options) -> Result:
    topology = fabric(options, "leaf-spine", Clos(leaves_per_pod=4))
    faulty = _choose_switch(compile_fabric(variant(topology, ECMP)), options.seed)
    return await compare(topology, faulty, options)


async def compare(topology: Topology, faulty: str, options: Options) -> Result:
    """Black-holes `faulty` under each scheme, with traffic from the first host to the last."""
    plans = {scheme: compile_fabric(variant(topology, scheme)) for scheme in (ECMP, RANDOM, PECMP)}
    require_lab_support()
    scenario = _Scenario(faulty, options.datapath)
    if options.quick:
        scenario = replace(scenario, connections=64, before=0.3, after=1.0)
    if options.datapath == "scapy":  # it forwards a few hundred packets a second
        scenario = replace(scenario, connections=32, think=2.0, min_rto=0.2, before=4.0, after=8.0)
    trials = {}
    for number, (scheme, plan) in enumerate(plans.items(), start=1):
        options.progress(f"[{number}/{len(plans)}] {scheme}")
        trials[scheme] = await _trial(plan, scenario, options.progress)
    setup = {
        "fabric": topology.name,
        "datapath": scenario.datapath,
        "traffic": f"{scenario.connections} TCP connections over IPv6, each echoing "
        f"{scenario.size} bytes every {scenario.think * 1e3:g} ms",
        "minimum RTO": f"{scenario.min_rto * 1e3:g} ms in every run",
        "fault": f"{faulty} drops all that it receives, with its links up",
    }
    return _report(topology, faulty, trials, setup)


def _choose_switch(plan: Plan, seed: int) -> str:
    """One that some flows between the first and the last host cross, and others do not."""
    topology = plan.topology
    crossings: Counter[str] = Counter()
    for port in range(_SAMPLED_FLOWS if len(topology.hosts) > 1 else 0):
        source, target = topology.hosts[0], topology.hosts[-1]
        crossings.update(trace(plan, Packet(source.ipv6, target.ipv6, TCP, 40000 + port, 80)).nodes)
    avoidable = sorted(name for name, count in crossings.items() if count < _SAMPLED_FLOWS)
    if not avoidable:
        cause = f"no switch between the first and last host of {topology.name} has a way round"
        raise InputError.of(cause, "use a fabric with at least two paths between them")
    leaves = [name for name in avoidable if topology.nodes[name].tier == 2]
    return random.Random(seed).choice(leaves or avoidable)


async def _trial(plan: Plan, scenario: _Scenario, say: Callable[[str], None]) -> _Trial:
    say(f"      starting {len(plan.topology.nodes)} nodes")
    async with running_lab(plan, datapath=scenario.datapath, min_rto=scenario.min_rto) as lab:
        source, target = lab.hosts[0], lab.hosts[-1]
        load = RequestResponse(
            source,
            target,
            scenario.connections,
            version=6,
            size=scenario.size,
            think=scenario.think,
            quick_ack=True,
        )
        async with load:
            await load.progress(size=2 * scenario.size)
            with lab.record_paths() as recorder:
                await asyncio.sleep(scenario.before)
                say(f"      {scenario.connections} connections run; black-holing {scenario.faulty}")
                fault = await lab.inject(Blackhole(scenario.faulty))
                await asyncio.sleep(scenario.after)
                victims = fault.victims()
                # Those hit last need their chance, as do all on a busy machine.
                spared = [flow for flow in load.flows if victims.keys().isdisjoint(_ways(flow))]
                can_move = plan.topology.policy.offset or _hashes_label(plan)
                with suppress(TimeoutError):
                    flows = load.flows if can_move else spared
                    await load.progress(flows, size=2 * scenario.size, timeout=_GRACE)
    journeys = recorder.journeys()
    hits = [_hit(plan, flow, victims, journeys) for flow in load.flows if flow not in spared]
    start = fault.time - scenario.before
    rates = load.throughput(start, fault.time + scenario.after, scenario.think)
    trial = _Trial(scenario.connections, hits, [(at - scenario.before, rate) for at, rate in rates])
    say(f"      {len(hits)} hit, {len(trial.recovered)} recovered")
    return trial


def _ways(flow: Connection) -> tuple[Packet, Packet]:
    return flow.packet, flow.packet.reply()


def _hashes_label(plan: Plan) -> bool:
    return plan.topology.switches[0].hash.flow_label


def _hit(
    plan: Plan,
    flow: Connection,
    victims: Mapping[Packet, list[FlowRecord]],
    journeys: Mapping[Packet, list[Journey]],
) -> _Hit:
    dropped = min(victims[way][0].first for way in _ways(flow) if way in victims)
    # An echo that was already on its way may still complete, so only a second one is proof.
    later = [moment for moment in flow.times if moment > dropped + _IN_FLIGHT]
    recovered = later[0] if len(later) > 1 else math.inf

    def steering(journey: Journey) -> object:
        packet = journey.packet
        return packet.flow_label if _hashes_label(plan) else plan.selectors.decode(packet)

    def moves_to_escape(way: Packet) -> int:
        """Moves made once this direction was clear, as Linux makes on duplicates, do not count."""
        losses = [drop.last for drop in victims.get(way, ()) if drop.first < recovered]
        if not losses:
            return 0
        moves = (new for old, new in pairwise(journeys[way]) if steering(old) != steering(new))
        return 1 + sum(dropped < new.first <= max(losses) for new in moves)

    def path_at(moment: float) -> tuple[str, ...]:
        return next((j.nodes for j in reversed(journeys[flow.packet]) if j.first <= moment), ())

    repaths = max(map(moves_to_escape, _ways(flow)))
    return _Hit(recovered - dropped, repaths, path_at(dropped), path_at(recovered))


def _report(
    topology: Topology, faulty: str, trials: Mapping[str, _Trial], setup: Mapping[str, Cell]
) -> Result:
    plain, by_chance, ours = trials[ECMP], trials[RANDOM], trials[PECMP]
    example = next((hit for hit in ours.recovered if faulty in hit.before), _Hit(0, 0, (), ()))
    return Result(
        title=f"Failover: {faulty} drops every packet, and no link goes down",
        summary=(
            f"With P-ECMP, {len(ours.recovered)} of the {len(ours.hits)} connections hit "
            f"recovered, {ours.at_once} of them with one re-path. With random re-pathing, "
            f"{len(by_chance.recovered)} of {len(by_chance.hits)} did, {by_chance.at_once} with "
            f"one. With plain ECMP, {len(plain.recovered)} of {len(plain.hits)} did."
        ),
        headlines=[
            _headline("Recovered with one re-path", ours, by_chance),
            Headline("Median recovery", ours.recovery(0.5), "s", _beside(by_chance.recovery(0.5))),
            Headline("Slowest recovery", ours.recovery(1), "s", _beside(by_chance.recovery(1))),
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
            _repaths({RANDOM: by_chance, PECMP: ours}),
        ],
        setup=setup,
        data={scheme: _figures(trial) for scheme, trial in trials.items()},
        ok=bool(ours.hits and plain.hits)
        and len(ours.recovered) == len(ours.hits)
        and not plain.recovered,
    )


def _headline(label: str, ours: _Trial, by_chance: _Trial) -> Headline:
    share, baseline = (trial.at_once / max(1, len(trial.hits)) for trial in (ours, by_chance))
    return Headline(label, share, "%", f"{RANDOM}: {baseline:.0%}")


def _beside(seconds: float | None) -> str:
    return f"{RANDOM}: {show(seconds, 's')}"


def _table(trials: Mapping[str, _Trial]) -> Table:
    def row(scheme: str, trial: _Trial) -> list[Cell]:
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


def _repaths(trials: Mapping[str, _Trial]) -> Bars:
    def shares(trial: _Trial) -> list[float]:
        counts = Counter(min(hit.repaths, _MOST_REPATHS_SHOWN) for hit in trial.recovered)
        return [counts[n] / max(1, len(trial.hits)) for n in range(1, _MOST_REPATHS_SHOWN + 1)]

    return Bars(
        "Re-paths until recovery",
        [*map(str, range(1, _MOST_REPATHS_SHOWN)), f"{_MOST_REPATHS_SHOWN} or more"],
        {scheme: shares(trial) for scheme, trial in trials.items()},
        "Connections hit",
        "%",
    )


def _figures(trial: _Trial) -> dict[str, object]:
    return {
        "connections": trial.connections,
        "hit": len(trial.hits),
        "recovered": len(trial.recovered),
        "repaths": [hit.repaths for hit in trial.recovered],
        "recovery_seconds": [hit.recovery for hit in trial.recovered],
    }
