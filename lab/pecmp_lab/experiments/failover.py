"""A leaf drops every packet in silence: plain ECMP, random re-pathing, P-ECMP and path health.

All four run the same traffic with the same minimum RTO. What they lose and where they go is
observed on the wire, so no figure rests on what an agent says of itself.
"""

import asyncio
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from pecmp.clos import Clos
from pecmp.compiler import compile_fabric
from pecmp.errors import CompileError, InputError
from pecmp.packet import TCP, Packet
from pecmp.paths import trace
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_lab.bpf.flow_records import FlowRecord
from pecmp_lab.doctor import require_lab_support
from pecmp_lab.experiments.comparison import ECMP, HEALTH, PECMP, RANDOM, fabric, variant
from pecmp_lab.experiments.failover_report import Hit, Trial, report
from pecmp_lab.experiments.result import (
    Options,
    Result,
)
from pecmp_lab.faults import Blackhole
from pecmp_lab.lab import running_lab
from pecmp_lab.observing.recorder import Journey
from pecmp_lab.workloads import Connection, Datagrams, RequestResponse

_SAMPLED_FLOWS = 256
_GRACE = 15.0
_IN_FLIGHT = 0.002  # shorter than any timeout, so nothing that was lost returns within it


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
    streams: int = 32  # of UDP
    datagram_rate: float = 25


async def run(options: Options) -> Result:
    topology = fabric(options, "leaf-spine", Clos(leaves_per_pod=4))
    faulty = _choose_switch(compile_fabric(variant(topology, ECMP)), options.seed)
    return await compare(topology, faulty, options)


async def compare(topology: Topology, faulty: str, options: Options) -> Result:
    """Black-holes `faulty` under each scheme, with traffic from the first host to the last."""
    plans = {scheme: compile_fabric(variant(topology, scheme)) for scheme in (ECMP, RANDOM, PECMP)}
    try:
        if options.datapath != "scapy":  # which could not carry the probes
            plans[HEALTH] = compile_fabric(variant(topology, HEALTH))
    except CompileError as error:
        options.progress(f"leaving {HEALTH} out: {error.cause}")
    require_lab_support()
    scenario = _Scenario(faulty, options.datapath)
    if options.quick:
        scenario = replace(scenario, connections=64, before=0.3, after=1.0)
    if options.datapath == "scapy":  # it forwards a few hundred packets a second
        scenario = replace(scenario, connections=32, think=2.0, min_rto=0.2, before=4.0, after=8.0)
        scenario = replace(scenario, datagram_rate=0.25)
    trials = {}
    for number, (scheme, plan) in enumerate(plans.items(), start=1):
        options.progress(f"[{number}/{len(plans)}] {scheme}")
        trials[scheme] = await _trial(plan, scenario, options.progress)
    setup = {
        "fabric": topology.name,
        "datapath": scenario.datapath,
        "traffic": f"{scenario.connections} TCP connections over IPv6, each echoing "
        f"{scenario.size} bytes every {scenario.think * 1e3:g} ms, and {scenario.streams} UDP "
        f"streams of {scenario.datagram_rate:g} datagrams a second",
        "minimum RTO": f"{scenario.min_rto * 1e3:g} ms in every run",
        "fault": f"{faulty} drops all that it receives, with its links up",
    }
    return report(topology, faulty, trials, setup)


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


async def _trial(plan: Plan, scenario: _Scenario, say: Callable[[str], None]) -> Trial:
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
        udp = Datagrams(source, target, scenario.streams, version=6, rate=scenario.datagram_rate)
        async with load, udp:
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
    hits = {flow: _hit(plan, flow, victims, journeys) for flow in load.flows if flow not in spared}
    stuck = {flow for flow, hit in hits.items() if math.isinf(hit.recovery)}
    start = fault.time - scenario.before
    rates = load.throughput(start, fault.time + scenario.after, scenario.think)
    trial = Trial(
        scenario.connections,
        list(hits.values()),
        [(at - scenario.before, rate) for at, rate in rates],
        [math.inf if flow in stuck else flow.slowest_request(fault.time) for flow in load.flows],
        sum(drop.packets for flow in udp.flows for drop in victims.get(flow.packet, ())),
    )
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
) -> Hit:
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
    return Hit(recovered - dropped, repaths, path_at(dropped), path_at(recovered))
