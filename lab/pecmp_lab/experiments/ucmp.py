"""Routes a rotor network by flow size, beside direct circuits, VLB and shortest paths."""

import asyncio
import math
import random
import statistics
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Self

from pecmp.formats import load_fabric, parse_fabric
from pecmp.rotor import PAPER_SLICE_NS, RotorRouting, RotorSpec
from pecmp.topology import Topology
from pecmp.ucmp.fabric import rotor_of, with_routing
from pecmp.units import format_rate
from pecmp_lab.experiments.result import Bars, Cdf, Headline, Options, Result, Table
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.processes.node import Node
from pecmp_lab.workloads import Bulk

FABRIC = "schedule: {tors: 8, uplinks: 2, slice: 20ms, speed: 10M, alpha: 0.5}"
ROUTINGS = {
    "UCMP": RotorRouting.UCMP,
    "direct": RotorRouting.DIRECT,
    "VLB": RotorRouting.VLB,
    "KSP": RotorRouting.KSP,
}
CONGESTION_CONTROL = "reno"  # every kernel has it
SHORT_FLOW_BYTES = 4096
_PATIENCE = 30.0


@dataclass(frozen=True)
class TorCounters:
    """The ToRs' counters, summed. Subtract two to get what happened between them."""

    packets: Counter[tuple[int, int]]  # delivered, by bucket and hops
    bytes: Counter[tuple[int, int]]
    events: Counter[str]  # waited_slices, reroutes, backup_packets, drops, ...

    @classmethod
    async def of(cls, lab: Lab) -> Self:
        counters = cls(Counter(), Counter(), Counter())
        delivered = {"delivered_packets": counters.packets, "delivered_bytes": counters.bytes}
        for sample in (await lab.metrics("switchemu")).samples:
            name = sample.name.removeprefix("pecmp_rotor_").removesuffix("_total")
            if name in delivered:
                key = int(sample.labels["bucket"]), int(sample.labels["hops"])
                delivered[name][key] += int(sample.value)
            elif name == "late_seconds":
                counters.events["late_microseconds"] += int(sample.value * 1e6)
            elif sample.name.startswith("pecmp_rotor_"):
                counters.events[name] += int(sample.value)
        return counters

    def __sub__(self, earlier: Self) -> Self:
        return type(self)(
            self.packets - earlier.packets, self.bytes - earlier.bytes, self.events - earlier.events
        )

    @property
    def hops_per_byte(self) -> float:
        return sum(hops * size for (_, hops), size in self.bytes.items()) / self.bytes.total()

    def per_packet(self, event: str) -> float:
        return self.events[event] / self.packets.total()


@dataclass(frozen=True)
class _Load:
    short_flows: int
    gap: float  # seconds between them
    long_flow_bytes: int
    mixed: bool


@dataclass(frozen=True)
class _Trial:
    short_times: list[float]
    short: TorCounters
    long_times: list[float]
    long: TorCounters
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
            await _until_queues_empty(lab, spec.optics.schedule.slices * slice_seconds)
    return _report(spec, load, trials)


def _one_host_per_rack(lab: Lab, topology: Topology) -> list[Node]:
    return [lab[subnet.hosts[0]] for subnet in topology.subnets]


async def _trial(lab: Lab, hosts: Sequence[Node], load: _Load, seed: int) -> _Trial:
    before = await TorCounters.of(lab)
    short_times = await _short_flows(hosts, load.short_flows, load.gap, seed)
    between, started = await TorCounters.of(lab), time.monotonic()
    async with _long_flows(hosts, load.long_flow_bytes) as transfers:
        await asyncio.gather(*(transfer.finish() for transfer in transfers))
    long_times = [transfer.flows[0].times[-1] - started for transfer in transfers]
    after, mixed_times = await TorCounters.of(lab), []
    if load.mixed:
        async with _long_flows(hosts, None) as transfers:
            await asyncio.gather(*(t.progress(size=load.long_flow_bytes // 4) for t in transfers))
            mixed_times = await _short_flows(hosts, load.short_flows, load.gap, seed)
    return _Trial(short_times, between - before, long_times, after - between, mixed_times)


async def _short_flows(hosts: Sequence[Node], count: int, gap: float, seed: int) -> list[float]:
    """Fetches between random hosts, each on a new connection, `gap` seconds apart on average.

    Returns their completion times, from the SYN to the last byte.
    """
    generator = random.Random(seed)
    servers = {host: await host.start_server(_answer) for host in hosts}
    ports = {host: server.sockets[0].getsockname()[1] for host, server in servers.items()}
    fetches = []
    for _ in range(count):
        await asyncio.sleep(generator.expovariate(1 / gap))
        client, target = generator.sample(hosts, 2)
        fetches.append(asyncio.create_task(_fetch(client, target.ipv4, ports[target])))
    try:
        return await asyncio.gather(*fetches)
    finally:
        for server in servers.values():
            server.close()


@asynccontextmanager
async def _long_flows(hosts: Sequence[Node], size: int | None) -> AsyncIterator[list[Bulk]]:
    """Every host sends to the next."""
    async with AsyncExitStack() as stack:
        pairs = zip(hosts, [*hosts[1:], hosts[0]], strict=True)
        yield [await stack.enter_async_context(Bulk(*pair, size=size)) for pair in pairs]


async def _answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        if await reader.read(1):
            writer.write(bytes(SHORT_FLOW_BYTES))
    writer.close()


async def _fetch(client: Node, address: str, port: int) -> float:
    started = time.monotonic()
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE):
            reader, writer = await client.open_connection(address, port)
            try:
                writer.write(b"?")
                await reader.readexactly(SHORT_FLOW_BYTES)
                return time.monotonic() - started
            finally:
                writer.close()
    return math.inf


async def _until_queues_empty(lab: Lab, cycle: float) -> None:
    """Packets that ToRs still hold must not count toward the next routing."""
    sent = None
    while sent != (sent := (await TorCounters.of(lab)).events["sent_packets"]):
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
