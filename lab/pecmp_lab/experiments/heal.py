"""A switch drops every packet in silence, and the controller finds, drains and restores it.

The baseline is the same fabric without `auto_drain`, where each connection escapes by itself.
"""

import asyncio
import math
import random
import statistics
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace

from pecmp.clos import Clos
from pecmp.packet import TCP
from pecmp.topology import Topology
from pecmp_lab.experiments.comparison import avoidable, fabric, require_bpf, with_hop_rows
from pecmp_lab.experiments.result import Bars, Headline, Options, Result, Table
from pecmp_lab.faults import Blackhole
from pecmp_lab.faults.injection import ActiveFault
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.workloads import RequestResponse
from pecmp_proto.v1 import operator_pb2 as pb

_FABRIC = Clos(pods=2, racks_per_pod=2, leaves_per_pod=2, spines_per_plane=2)
_CONNECTIONS, _NEW_CONNECTIONS = 64, 200
_HOLD = 0.2
_PATIENCE = 30.0
_ALL_MOVED = (pb.PHASE_AWAITING_HOSTS, pb.PHASE_LINGERING, pb.PHASE_FREEING, pb.PHASE_IDLE)
_ALONE, _HEALING = "re-pathing alone", "auto-drain"


@dataclass
class _Trial:
    switch: str
    drained: list[str] = field(default_factory=list)
    to_drain: float = math.inf
    new_flows_hit: int = 0
    to_restore: float = math.inf


async def run(options: Options) -> Result:
    require_bpf(options)
    topology = fabric(options, "three-tier", _FABRIC)
    switches = avoidable(with_hop_rows(topology)[1])
    count = min(1 if options.quick else 5, len(switches))
    faulty = random.Random(options.seed).sample(switches, count)
    trials: dict[str, list[_Trial]] = {}
    for scheme in (_ALONE, _HEALING):
        options.progress(scheme)
        arguments = {"controller": [f"--restore-after={_HOLD}s"]}
        async with running_lab(_variant(topology, scheme), arguments=arguments) as lab:
            await _wait_for_broker(lab)
            trials[scheme] = [await _trial(lab, switch) for switch in faulty]
            async with lab.operator() as operator:
                history = await operator.history()
    return _report(topology, trials, history)


def _variant(topology: Topology, scheme: str) -> Topology:
    policy = replace(topology.policy, offset=True, hop=True, auto_drain=scheme == _HEALING)
    return replace(topology, policy=policy)


async def _trial(lab: Lab, switch: str) -> _Trial:
    trial, healing = _Trial(switch), lab.topology.policy.auto_drain
    async with RequestResponse(lab.hosts[0], lab.hosts[-1], _CONNECTIONS) as load:
        await load.progress()
        fault = await lab.inject(Blackhole(switch))
        if healing and (status := await _wait_for(lab, lambda status: bool(status.drained))):
            trial.to_drain, trial.drained = time.monotonic() - fault.time, list(status.drained)
        await load.progress(size=2 * load.size)
    trial.new_flows_hit = await _new_flows_hit(lab, fault)
    await lab.heal()
    repaired = time.monotonic()
    if trial.drained and await _wait_for(lab, lambda status: not status.drained):
        trial.to_restore = time.monotonic() - repaired
    await _wait_for(lab, lambda status: status.converged)
    return trial


async def _new_flows_hit(lab: Lab, fault: ActiveFault) -> int:
    async with RequestResponse(lab.hosts[0], lab.hosts[-1], _NEW_CONNECTIONS, think=0.2) as load:
        await load.progress()
    victims = {packet for packet in fault.victims() if packet.protocol == TCP}
    return sum(not victims.isdisjoint((flow.packet, flow.packet.reply())) for flow in load.flows)


async def _wait_for_broker(lab: Lab) -> None:
    names = "pecmp_agent_mqtt_connected", "pecmp_controller_mqtt_connected"
    deadline = time.monotonic() + _PATIENCE
    while "broker" in lab.daemons and time.monotonic() < deadline:
        samples = (await lab.metrics("agent", "controller")).samples
        if all(sample.value for sample in samples if sample.name in names):
            return
        await asyncio.sleep(0.05)


async def _wait_for(lab: Lab, condition: Callable[[pb.Status], bool]) -> pb.Status | None:
    """Until every host and switch uses a version that meets the condition."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE), lab.operator() as op, aclosing(op.watch()) as news:
            async for status in news:
                if status.phase in _ALL_MOVED and condition(status):
                    return status
    return None


def _report(topology: Topology, trials: dict[str, list[_Trial]], history: pb.History) -> Result:
    healed = trials[_HEALING]
    times = [trial.to_drain for trial in healed]
    hit = {scheme: sum(trial.new_flows_hit for trial in own) for scheme, own in trials.items()}
    median, total = statistics.median(times), _NEW_CONNECTIONS * len(healed)
    decisions = sorted((*history.versions, *history.refusals), key=lambda entry: entry.version)[1:]
    return Result(
        "Closing the loop",
        f"The controller drained {sum(map(math.isfinite, times))} of {len(times)} black-holed "
        f"switches. Of {total} connections opened afterwards, {hit[_HEALING]} met a fault; "
        f"without auto-drain, {hit[_ALONE]} did.",
        [
            Table(
                "Each fault",
                ("black hole", "drained", "fault to drain", "repair to restore"),
                [(t.switch, ", ".join(t.drained), t.to_drain, t.to_restore) for t in healed],
                {"fault to drain": "s", "repair to restore": "s"},
                "A drain counts once every host and switch uses the new version.",
            ),
            Bars(
                "New connections that met the fault",
                [trial.switch for trial in healed],
                {s: [t.new_flows_hit / _NEW_CONNECTIONS for t in own] for s, own in trials.items()},
                "Share",
                "%",
            ),
            Table(
                "The controller's record",
                ("action", "reason", "evidence"),
                [(entry.action, entry.reason, entry.evidence[0]) for entry in decisions],
            ),
        ],
        [
            Headline("Fault to drain", median, "s", f"the median of {len(times)}"),
            Headline("New connections hit", hit[_HEALING], detail=f"{hit[_ALONE]} without"),
        ],
        {
            "fabric": topology.name,
            "traffic": f"{_CONNECTIONS} TCP connections, each echoing every 50 ms",
            "clean before a restore": f"{_HOLD:g} s",
        },
        {"fault_to_drain": times, "new_connections_hit": hit},
        ok=hit[_HEALING] == 0 < hit[_ALONE]
        and all(math.isfinite(trial.to_restore) for trial in healed),
    )
