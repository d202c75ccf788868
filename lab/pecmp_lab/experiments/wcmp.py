"""TCP flow rates under ECMP and WCMP, on paths of unequal capacity.

The same workload runs twice in one lab, before and after the controller applies the weights. No
agent runs, so that the hash alone places each flow.
"""

import asyncio
import math
import statistics
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.formats import load_fabric
from pecmp.packet import Packet
from pecmp.plan import Plan
from pecmp.topology import Topology, WeightPolicy
from pecmp.weights import oversubscription
from pecmp_lab.experiments.result import Bars, Cdf, FabricView, Headline, Options, Result, Table
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.workloads import Bulk

FLOWS = 48
SLOWEST_LINK = {"bpf": 25_000_000, "scapy": 2_000_000}  # the links must fill before the CPU does
MAX_DEVIATIONS = 5  # a correct share is this far out once in a million runs
_BATCH = 40  # connections opened at once; more SYNs would overflow a queue


@dataclass(frozen=True)
class _Fork:
    """The switch at which traffic between two hosts is divided."""

    source: str
    switch: str
    target: str

    def shares(self, plan: Plan) -> dict[str, float]:
        """By port, as the switch's table has them."""
        route, ports = plan.route(self.switch, self.target), plan.topology.ports[self.switch]
        row = route.matrix.rows[0] if route else ()
        return {ports[index].name: row.count(index) / len(row) for index in sorted(set(row))}


@dataclass(frozen=True)
class _Trial:
    rates: list[float]  # bit/s, of every round's flows
    expected: Mapping[str, float]  # shares, by port
    connections: Counter[str]  # by port

    @property
    def spread(self) -> float:
        """The coefficient of variation."""
        return statistics.pstdev(self.rates) / (statistics.mean(self.rates) or math.inf)

    @property
    def total(self) -> float:
        """Of the flows that run at once."""
        return FLOWS * statistics.mean(self.rates)

    def share(self, port: str) -> float:
        return self.connections[port] / self.connections.total()

    def deviations(self, port: str) -> float:
        """How far the port's share is from the table's, in standard errors."""
        share = self.expected[port]
        error = math.sqrt(share * (1 - share) / self.connections.total())
        return abs(self.share(port) - share) / error if error else 0.0


async def run(options: Options) -> Result:
    weighted = _fabric(options)
    equal = replace(weighted, policy=replace(weighted.policy, weights=WeightPolicy.EQUAL))
    plans = {"ECMP": compile_fabric(equal), "WCMP": compile_fabric(weighted)}
    fork = _most_uneven(plans["WCMP"])
    rounds, seconds, connections = (1, 1.2, 400) if options.quick else (4, 2.4, 2000)
    # Reno is in every kernel, and a namespace's default may be BBR, which shares less evenly.
    reno = {"net.ipv4.tcp_congestion_control": "reno"}
    trials = {}
    async with running_lab(equal, datapath=options.datapath, agent=False, sysctls=reno) as lab:
        for name, plan in plans.items():
            options.progress(f"{name}: {FLOWS} flows from {fork.source} to {fork.target}")
            async with lab.operator() as operator:
                await operator.apply(plan)
            counts = await _count_connections(lab, fork, connections)
            rates = []
            for _ in range(rounds):  # one placement of so few flows is largely luck
                rates += await _measure_rates(lab, fork, seconds)
            trials[name] = _Trial(rates, fork.shares(plan), counts)
    return replace(
        _result(trials, weighted, fork, judge_rates=rounds > 1),
        setup={
            "fabric": weighted.name,
            "datapath": options.datapath,
            "flows": FLOWS,
            "rounds": rounds,
            "seconds a round": seconds,
        },
    )


def _fabric(options: Options) -> Topology:
    if options.fabric:
        topology = load_fabric(options.fabric).topology
        if not any(link.speed for link in topology.links):
            cause = "no link has a speed, so none would fill"
            raise InputError.of(cause, "give the links speeds such as 50M", str(options.fabric))
    else:
        unit = SLOWEST_LINK[options.datapath]
        links = [LinkSpec("h1", "tor1"), LinkSpec("h2", "tor2")]
        for leaf, width in (("leaf1", 1), ("leaf2", 2), ("leaf3", 5)):
            links += [
                LinkSpec("tor1", leaf, speed=5 * unit),
                LinkSpec(leaf, "tor2", speed=width * unit),
            ]
        names = {name for link in links for name in (link.a, link.b)}
        nodes = [NodeSpec(name, is_host=name.startswith("h")) for name in names]
        topology = build_topology("mixed-speeds", nodes, links, fabric_hash={"seed": options.seed})
    if topology.policy.weights is not WeightPolicy.EQUAL:
        return topology
    return replace(topology, policy=replace(topology.policy, weights=WeightPolicy.CAPACITY))


def _most_uneven(plan: Plan) -> _Fork:
    def unfairness(fork: _Fork) -> float:
        shares = list(fork.shares(plan).values()) or [1]
        return oversubscription(shares, [1] * len(shares))

    topology = plan.topology
    sources = {ports[0].peer: h.name for h in topology.hosts if (ports := topology.ports[h.name])}
    forks = [
        _Fork(source, switch, target)
        for (switch, source), target in product(sources.items(), sources.values())
    ]
    fork = max(forks, key=unfairness, default=None)
    if fork is None or math.isclose(unfairness(fork), 1):
        cause = f"no ToR of {topology.name} has unequal weights, so there is nothing to compare"
        raise InputError.of(cause, "give a fabric with uneven striping or mixed speeds")
    return fork


async def _count_connections(lab: Lab, fork: _Fork, count: int) -> Counter[str]:
    """Opens many short connections, and sees on the wire by which port each leaves the switch."""
    flows: set[Packet] = set()
    with lab.record_paths() as seen:
        while len(flows) < count:
            async with Bulk(lab[fork.source], lab[fork.target], _BATCH, size=1) as load:
                await load.finish()
            flows.update(flow.packet for flow in load.flows)
        journeys = seen.journeys()
    ways = (journeys[flow][0] for flow in flows)
    return Counter(w.ports[w.nodes.index(fork.switch)] for w in ways if fork.switch in w.nodes)


async def _measure_rates(lab: Lab, fork: _Fork, seconds: float) -> list[float]:
    async with Bulk(lab[fork.source], lab[fork.target], FLOWS, chunk=2**14) as load:
        await load.progress()
        await asyncio.sleep(seconds / 3)  # slow start
        start, before = time.monotonic(), [flow.received for flow in load.flows]
        await asyncio.sleep(seconds)
        elapsed = time.monotonic() - start
        return [8 * (f.received - old) / elapsed for f, old in zip(load.flows, before, strict=True)]


def _result(
    trials: Mapping[str, _Trial], topology: Topology, fork: _Fork, judge_rates: bool
) -> Result:
    ecmp, wcmp = trials["ECMP"], trials["WCMP"]
    ports = list(ecmp.expected)
    shares = [
        (name, port, trial.expected[port], trial.share(port), trial.deviations(port))
        for name, trial in trials.items()
        for port in trial.expected
    ]
    furthest = max(row[-1] for row in shares)
    rates = [
        (name, min(t.rates), statistics.median(t.rates), max(t.rates), t.total, t.spread)
        for name, t in trials.items()
    ]
    return Result(
        "WCMP on paths of unequal capacity",
        f"Flow rates vary by {wcmp.spread:.0%} of their mean with WCMP and by {ecmp.spread:.0%} "
        f"with ECMP. Each port's share is within {furthest:.1f} standard errors of its weight.",
        sections=[
            Cdf("Flow rates", {name: t.rates for name, t in trials.items()}, "Rate", "bit/s"),
            Table(
                "Flow rates",
                ("", "slowest", "median", "fastest", "total", "spread"),
                rates,
                dict.fromkeys(("slowest", "median", "fastest", "total"), "bit/s") | {"spread": "%"},
                "The spread is the standard deviation over the mean.",
            ),
            Bars(
                f"Connections on each port of {fork.switch}",
                ports,
                {name: list(map(trial.share, ports)) for name, trial in trials.items()},
                "Share",
                "%",
            ),
            Table(
                "Shares against the table",
                ("", "port", "table", "measured", "standard errors"),
                shares,
                {"table": "%", "measured": "%"},
                f"{wcmp.connections.total():,} TCP connections, seen on the wire.",
            ),
            FabricView("The fabric", topology),
        ],
        headlines=[Headline("Spread of flow rates", wcmp.spread, "%", f"ECMP: {ecmp.spread:.0%}")],
        data={
            name: {
                "rates": trial.rates,
                "spread": trial.spread,
                "expected_shares": trial.expected,
                "connections": dict(trial.connections),
            }
            for name, trial in trials.items()
        },
        ok=furthest <= MAX_DEVIATIONS and (wcmp.spread < ecmp.spread or not judge_rates),
    )
