"""A switch fails under real FRR, wholly and for forwarded packets only: BGP, BFD and pecmp."""

import asyncio
import json
import math
import random
import statistics
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace

from pecmp.clos import Clos
from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp_lab.experiments.comparison import avoidable, fabric, with_hop_rows
from pecmp_lab.experiments.result import Bars, Headline, Options, Result, Table, show
from pecmp_lab.faults import Blackhole
from pecmp_lab.frr import routers
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.setup.ports import interface_indexes
from pecmp_lab.waiting import PATIENCE, LabTimeoutError
from pecmp_lab.workloads import RequestResponse
from pecmp_runtime.netlink import Netlink
from pecmp_runtime.netns import entered

ALONE, BFD, PECMP = "BGP alone", "BGP with BFD", "pecmp beside BGP"
WHOLE, FORWARDED = "drops everything", "drops forwarded packets"

_FABRIC = Clos(racks_per_pod=2, leaves_per_pod=4)
_PORT = 7000  # all that crosses the switch has it, and none of the switch's own packets
_CONNECTIONS = 100  # all miss one leaf of four once in 10^12 runs
_MIN_RTO = 0.2  # Linux's own, so that every scheme has the same TCP timers
_HOLD_TIME, _QUICK_HOLD_TIME = 9, 3


@dataclass(frozen=True)
class Trial:
    withdrawn: float | None  # seconds until routing left the switch; None if it was not needed
    stalls: Sequence[float]  # of each connection that lost a packet; infinite if it stayed stuck

    @property
    def stuck(self) -> int:
        return sum(map(math.isinf, self.stalls))

    @property
    def median(self) -> float:
        return statistics.median(self.stalls) if self.stalls else 0


@dataclass(frozen=True)
class _Scenario:
    faulty: str
    witness: str  # the switch before it, on the way from the first host to the last
    hold_time: int


async def run(options: Options) -> Result:
    if options.datapath != "bpf":
        raise InputError.of("this experiment runs on Linux routers", "leave --datapath out")
    topology = fabric(options, "leaf-spine", _FABRIC)
    topology = replace(topology, policy=replace(topology.policy, offset=True, auto_drain=False))
    scenario = _choose(topology, options)
    trials: dict[tuple[str, str], Trial] = {}
    async with running_lab(topology, routing="bgp", datapath="kernel") as lab:
        for scheme in (BFD, ALONE):
            trials |= await _break_twice(lab, scheme, scenario, options)
    async with running_lab(topology, routing="bgp", min_rto=_MIN_RTO) as lab:
        trials |= await _break_twice(lab, PECMP, scenario, options)
    setup = {
        "fabric": topology.name,
        "faulty switch": scenario.faulty,
        "traffic": f"{_CONNECTIONS} TCP connections, each with 10 requests a second",
        "timers": f"hold time {scenario.hold_time} s, BFD 3 × 300 ms, minimum RTO 200 ms",
    }
    return replace(report(trials), setup=setup)


def _choose(topology: Topology, options: Options) -> _Scenario:
    _, paths = with_hop_rows(topology)
    before = {name: path.nodes[n + 1] for path in paths for n, name in enumerate(path.nodes[2:-2])}
    candidates = [name for name in avoidable(paths) if name in before]
    if not candidates:
        cause = f"BGP has no way round any switch between the hosts of {topology.name}"
        raise InputError.of(cause, "use a fabric with two paths between the hosts' switches")
    faulty = random.Random(options.seed).choice(candidates)
    return _Scenario(faulty, before[faulty], _QUICK_HOLD_TIME if options.quick else _HOLD_TIME)


async def _break_twice(
    lab: Lab, scheme: str, scenario: _Scenario, options: Options
) -> dict[tuple[str, str], Trial]:
    await _set_timers(lab, scenario, bfd=scheme != ALONE)
    trials = {}
    for failure in (FORWARDED, WHOLE):  # in this order, BGP has no need to converge in between
        options.progress(f"{scheme}: {scenario.faulty} {failure}")
        trials[scheme, failure] = await _trial(lab, scenario, failure)
    return trials


async def _set_timers(lab: Lab, scenario: _Scenario, *, bfd: bool) -> None:
    """A session takes the shorter hold time of its two ends.

    BFD is turned off at both, since FRR 10 keeps a session down for as long as its BFD is.
    """
    router, group = lab[scenario.faulty], f"neighbor {routers.PEER_GROUP}"

    async def configure(name: str, *settings: str) -> None:
        lines = "configure", "router bgp", *settings, "end", "clear bgp *"
        await lab[name].run("vtysh", *(f"--command={line}" for line in lines))

    await routers.wait_converged(lab.record, lab.topology)
    if not bfd:
        switches = (switch.name for switch in lab.topology.switches)
        await asyncio.gather(*(configure(name, f"no {group} bfd") for name in switches))
    await configure(router.name, f"{group} timers {scenario.hold_time // 3} {scenario.hold_time}")

    async def ready() -> bool:
        shown = await router.run("vtysh", "--command=show bgp neighbors json")
        return all(
            peer["bgpState"] == "Established"
            and peer["bgpTimerHoldTimeMsecs"] == 1000 * scenario.hold_time
            and (not bfd or peer["peerBfdInfo"]["status"] == "Up")
            for peer in json.loads(shown.stdout).values()
        )

    deadline = time.monotonic() + PATIENCE
    while not await ready():
        if time.monotonic() > deadline:
            raise LabTimeoutError(f"the BGP sessions of {router.name} did not come back")
        await asyncio.sleep(0.5)
    await routers.wait_converged(lab.record, lab.topology)


async def _trial(lab: Lab, scenario: _Scenario, failure: str) -> Trial:
    source, target = lab.hosts[0], lab.hosts[-1]
    async with RequestResponse(source, target, _CONNECTIONS, port=_PORT, think=0.1) as load:
        await load.progress()
        port = _PORT if failure == FORWARDED else None
        fault = await lab.inject(Blackhole(scenario.faulty, port=port))
        # An echo that was already on its way may still arrive, so only a second one is proof.
        goals = {flow: flow.received + 2 * load.size for flow in load.flows}
        withdrawal = asyncio.create_task(_withdrawal(lab, scenario))
        # If a session has outlived its hold time, BGP is not going to act.
        patience = scenario.hold_time + 2 if failure == FORWARDED else PATIENCE
        try:
            with suppress(TimeoutError):
                await load.progress(size=2 * load.size, timeout=patience)
            end, noticed = time.monotonic(), withdrawal.done()
        finally:
            withdrawal.cancel()
        ports = {port for packet in fault.victims() for port in (packet.src_port, packet.dst_port)}
        stalls = [
            flow.longest_stall(fault.time, end) if flow.received >= goal else math.inf
            for flow, goal in goals.items()
            if flow.packet.src_port in ports
        ]
    await lab.heal()
    if noticed:
        return Trial(withdrawal.result() - fault.time, stalls)
    return Trial(math.inf if math.inf in stalls else None, stalls)


async def _withdrawal(lab: Lab, scenario: _Scenario) -> float:
    """When the witness's main table stopped leading to the faulty switch."""
    witness, indexes = lab[scenario.witness], interface_indexes(lab.topology)
    toward = {indexes[witness.name, p.name] for p in witness.ports if p.peer == scenario.faulty}
    with entered(witness.netns):
        kernel = Netlink()
    with closing(kernel):
        while (
            route := kernel.route_to(lab.topology.hosts[-1].ipv4)
        ) and toward & route.hops.keys():
            await asyncio.sleep(0.01)
    return time.monotonic()


def report(trials: Mapping[tuple[str, str], Trial]) -> Result:
    schemes, failures = (ALONE, BFD, PECMP), (WHOLE, FORWARDED)
    rows = [
        [failure, scheme, trial.withdrawn, len(trial.stalls), trial.stuck, trial.median]
        for failure in failures
        for scheme in schemes
        for trial in [trials[scheme, failure]]
    ]
    whole = {scheme: trials[scheme, WHOLE] for scheme in schemes}
    grey = {scheme: trials[scheme, FORWARDED] for scheme in schemes}
    stall = {scheme: show(trial.median, "s") for scheme, trial in whole.items()}
    return Result(
        title="A switch fails silently in a BGP fabric",
        summary=(
            f"When it dropped everything, the median connection that it hit stalled for "
            f"{stall[ALONE]} with BGP alone, {stall[BFD]} with BFD and {stall[PECMP]} with pecmp. "
            f"When it dropped only what it forwards, {grey[BFD].stuck} of {len(grey[BFD].stalls)} "
            f"stayed stuck with BFD, and {grey[PECMP].stuck} of {len(grey[PECMP].stalls)} "
            "with pecmp."
        ),
        headlines=[
            Headline(f"Stall if it {f}", t[PECMP].median, "s", f"BFD: {show(t[BFD].median, 's')}")
            for f, t in ((WHOLE, whole), (FORWARDED, grey))
        ],
        sections=[
            Table(
                "Connections that lost a packet",
                ["the switch", "scheme", "BGP withdrew it", "hit", "stuck", "median stall"],
                rows,
                {"BGP withdrew it": "s", "median stall": "s"},
                "A dash means that every connection had recovered before BGP did anything. "
                "Never means not within 2 s after the hold time.",
            ),
            Bars(
                "Connections that recovered",
                failures,
                {s: [_recovered(trials[s, failure]) for failure in failures] for s in schemes},
                "Share of those hit",
                "%",
            ),
        ],
        data={"trials": [{"scheme": s, "failure": f, **asdict(t)} for (s, f), t in trials.items()]},
        ok=all(trial.stalls for trial in trials.values())
        and not any(trial.stuck for trial in (*whole.values(), grey[PECMP]))
        and all(
            grey[scheme].stuck and grey[scheme].withdrawn == math.inf for scheme in (ALONE, BFD)
        )
        and whole[PECMP].median < whole[BFD].median < whole[ALONE].median,
    )


def _recovered(trial: Trial) -> float:
    return 1 - trial.stuck / len(trial.stalls) if trial.stalls else 0
