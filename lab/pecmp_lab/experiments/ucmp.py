"""Routes a rotor network by flow size, beside direct circuits, VLB and shortest paths."""

import asyncio
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pecmp.formats import load_fabric, parse_fabric
from pecmp.rotor import PAPER_SLICE_NS, RotorRouting, RotorSpec
from pecmp.topology import Topology
from pecmp.ucmp.fabric import rotor_of, with_routing
from pecmp.units import format_rate
from pecmp_lab import running_lab
from pecmp_lab.experiments.result import Bars, Cdf, Headline, Options, Result, Table
from pecmp_lab.experiments.rotor_traffic import SHORT_FLOW_BYTES, Tally, long_flows, short_flows
from pecmp_lab.lab import Lab
from pecmp_lab.node import Node

FABRIC = "schedule: {tors: 8, uplinks: 2, slice: 20ms, speed: 10M, alpha: 0.5}"
ROUTINGS = {
    "UCMP": RotorRouting.UCMP,
    "direct": RotorRouting.DIRECT,
    "VLB": RotorRouting.VLB,
    "KSP": RotorRouting.KSP,
}
CONGESTION_CONTROL = "reno"  # every kernel has it


@dataclass(frozen=True)
class _Load:
    short_flows: int
    gap: float  # seconds between them
    long_flow_bytes: int
    mixed: bool


@dataclass(frozen=True)
class _Trial:
    short_times: list[float]
    short: Tally
    long_times: list[float]
    long: Tally
    mixed_times: list[float]


async def run(options: Options) -> Result:
    loaded = load_fabric(options.fabric) if options.fabric else parse_fabric(FABRIC, "rotor.yaml")
    topology = loaded.topology
    spec = rotor_of(topology)
    slice_seconds = spec.optics.slice_ns / 1e9
    circuit_bytes = round(spec.optics.speed * slice_seconds / 8)
    count, circuits = (40, 16) if options.quick else (120, 40)
    load = _Load(count, slice_seconds, circuits * circuit_bytes, mixed=not options.quick)
    sysctls = {"net.ipv4.tcp_congestion_control": CONGESTION_CONTROL}
    trials = {}
    async with running_lab(topology, datapath="scapy", sysctls=sysctls) as lab:
        for name, routing in ROUTINGS.items():
            options.progress(f"routing by {name}")
            async with lab.operator() as operator:
                await operator.apply(with_routing(topology, routing, spec.paths.k))
            trials[name] = await _trial(lab, _one_host_per_rack(lab, topology), load, options.seed)
            await _until_drained(lab, spec.optics.schedule.slices * slice_seconds)
    return _report(spec, load, trials)


def _one_host_per_rack(lab: Lab, topology: Topology) -> list[Node]:
    return [lab[subnet.hosts[0]] for subnet in topology.subnets]


async def _trial(lab: Lab, hosts: Sequence[Node], load: _Load, seed: int) -> _Trial:
    before = await Tally.of(lab)
    short_times = await short_flows(hosts, load.short_flows, load.gap, seed)
    between, started = await Tally.of(lab), time.monotonic()
    async with long_flows(hosts, load.long_flow_bytes) as transfers:
        await asyncio.gather(*(transfer.finish() for transfer in transfers))
    long_times = [transfer.flows[0].times[-1] - started for transfer in transfers]
    after, mixed_times = await Tally.of(lab), []
    if load.mixed:
        async with long_flows(hosts, None) as transfers:
            await asyncio.gather(*(t.progress(size=load.long_flow_bytes // 4) for t in transfers))
            mixed_times = await short_flows(hosts, load.short_flows, load.gap, seed)
    return _Trial(short_times, between - before, long_times, after - between, mixed_times)


async def _until_drained(lab: Lab, cycle: float) -> None:
    """Packets that ToRs still hold must not count toward the next routing."""
    sent = None
    while sent != (sent := (await Tally.of(lab)).events["sent_packets"]):
        await asyncio.sleep(cycle)


def _report(spec: RotorSpec, load: _Load, trials: Mapping[str, _Trial]) -> Result:
    median = {name: statistics.median(trial.short_times) for name, trial in trials.items()}
    hops = {name: trial.long.hops_per_byte for name, trial in trials.items()}
    dilation = spec.optics.slice_ns / PAPER_SLICE_NS
    times = {name: trial.short_times for name, trial in trials.items()}
    mixed = {name: trial.mixed_times for name, trial in trials.items()}
    sections: list[Table | Cdf | Bars] = [
        _short_table(trials),
        Cdf("Short flows, alone", times, "Completion time"),
        _long_table(trials),
        Bars("Hops of long flows", list(hops), {"per byte": list(hops.values())}, "Hops"),
    ]
    if load.mixed:
        sections.insert(2, Cdf("Short flows, beside long ones", mixed, "Completion time", log=True))
    ms = {name: f"{seconds * 1000:.0f} ms" for name, seconds in median.items()}
    return Result(
        "UCMP in a rotor network",
        f"The median short flow took {ms['UCMP']} under UCMP, {ms['direct']} over direct circuits "
        f"and {ms['VLB']} under VLB. Long flows made {hops['UCMP']:.2f} hops per byte under UCMP "
        f"and {hops['KSP']:.2f} on shortest paths. Time is dilated {dilation:g} times.",
        sections,
        [
            Headline("Short flow", median["UCMP"], "s", f"direct {ms['direct']}, VLB {ms['VLB']}"),
            Headline("Hops of a long flow", round(hops["UCMP"], 2), "", f"KSP {hops['KSP']:.2f}"),
        ],
        _setup(spec, load, dilation),
        {"time_dilation": dilation, "routings": {n: _figures(t) for n, t in trials.items()}},
        ok=median["UCMP"] < min(median["direct"], median["VLB"]) and hops["UCMP"] < hops["KSP"],
    )


def _figures(trial: _Trial) -> dict[str, object]:
    return {
        "short_flow_seconds": trial.short_times,
        "short_flow_seconds_beside_long": trial.mixed_times,
        "short_flow_slices_waited": trial.short.per_packet("waited_slices"),
        "long_flow_seconds": trial.long_times,
        "long_flow_hops": trial.long.hops_per_byte,
    }


def _short_table(trials: Mapping[str, _Trial]) -> Table:
    columns = ("routing", "median", "slowest", "median beside long flows", "slices waited", "hops")
    rows = [
        (
            name,
            statistics.median(trial.short_times),
            max(trial.short_times),
            statistics.median(trial.mixed_times) if trial.mixed_times else None,
            round(trial.short.per_packet("waited_slices"), 2),
            round(trial.short.hops_per_byte, 2),
        )
        for name, trial in trials.items()
    ]
    caption = "Times run from the SYN to the last byte. Slices are per packet and hops per byte."
    return Table("Short flows", columns, rows, dict.fromkeys(columns[1:4], "s"), caption)


def _long_table(trials: Mapping[str, _Trial]) -> Table:
    columns = (
        "routing",
        "hops",
        "median time",
        "re-routes per packet",
        "drops",
        "emulator late by",
    )
    rows = [
        (
            name,
            round(trial.long.hops_per_byte, 2),
            statistics.median(trial.long_times),
            round(trial.long.per_packet("reroutes"), 2),
            trial.long.events["drops"],
            trial.long.events["late_microseconds"] / 1e6 / trial.long.events["sent_packets"],
        )
        for name, trial in trials.items()
    ]
    caption = "Hops are per byte, from a flow's first, with its ACKs. Lateness is a mean per hop."
    return Table("Long flows", columns, rows, {columns[2]: "s", columns[5]: "s"}, caption)


def _setup(spec: RotorSpec, load: _Load, dilation: float) -> dict[str, str | float]:
    optics, schedule = spec.optics, spec.optics.schedule
    real = f"{PAPER_SLICE_NS / 1000:g} µs slices at {format_rate(optics.speed * dilation)}"
    return {
        "network": f"{schedule.tors} ToRs, {schedule.uplinks} uplinks, {schedule.slices} slices",
        "circuits": f"{optics.slice_ns / 1e6:g} ms slices at {format_rate(optics.speed)}",
        "time dilation": f"{dilation:g} times, for {real}; TCP's timers are not dilated",
        "datapath": "scapy",
        "congestion control": CONGESTION_CONTROL,
        "α": spec.alpha,
        "k of KSP": spec.paths.k,
        "short flows": f"{load.short_flows} fetches of {SHORT_FLOW_BYTES:,} B between random racks",
        "long flows": f"{load.long_flow_bytes:,} B from each rack to the next",
    }
