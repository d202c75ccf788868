"""A demand matrix as real packets on shaped links, under ECMP and then under traffic engineering.

The demands are sent as paced UDP flows, which do not slow down for a full link. The controller
rolls the engineered plan out between the two trials, and each port's counter gives its load.
"""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

from pecmp import te
from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.errors import InputError
from pecmp.formats import load_fabric
from pecmp.te.flows import destinations_of
from pecmp.topology import Policy, Topology, WeightPolicy
from pecmp.units import format_quantity
from pecmp_lab.experiments.result import Bars, FabricView, Headline, Options, Result, Table
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.setup.routes import route_socket
from pecmp_lab.workloads import Datagrams
from pecmp_lab.workloads.base import allow_many_sockets

LINK_SPEED = {"bpf": 2_000_000, "scapy": 400_000}  # the links must fill before the CPU does
MAX_DEMAND = 50_000_000  # in all; what one Python process sends at a steady pace
# Of a link's capacity. Hashing the flows of the built-in fabric errs by 0.026 (one standard
# deviation) on the worst link, so chance alone exceeds this less than once in a million runs.
TOLERANCE = 0.15
_FLOWS = 3000
_FRAME, _HEADERS = 1250, 14 + 20 + 8  # rates count whole frames, as the shaper does
_BARS = 12

_Cable = tuple[str, str]  # a node and its port


@dataclass(frozen=True)
class _Trial:
    delivered: Mapping[te.Demand, float]  # shares
    utilisation: Mapping[_Cable, float]

    @property
    def carried(self) -> float:
        total = sum(demand.rate for demand in self.delivered)
        return sum(demand.rate * share for demand, share in self.delivered.items()) / total


async def run(options: Options) -> Result:
    topology, spec = _fabric(options)
    solution = te.solve(topology, spec.demands, spec.settings)
    if not solution.demands:
        raise InputError.of("no demand has a path", "check policy.te", str(options.fabric))
    tables = te.implement(topology, solution)
    equal = replace(topology, policy=replace(topology.policy, weights=WeightPolicy.EQUAL, te=None))
    seconds = (4 if options.quick else 12) * (5 if options.datapath == "scapy" else 1)
    allow_many_sockets()
    async with running_lab(equal, datapath=options.datapath, agent=False) as lab:
        options.progress(f"ECMP: sending the demands for {seconds} s")
        ecmp = await _measure(lab, topology, solution.demands, seconds)
        async with lab.operator() as operator:
            await operator.apply(topology)
        options.progress(f"traffic engineering: sending the demands for {seconds} s")
        engineered = await _measure(lab, topology, solution.demands, seconds)
    return replace(
        _result(topology, tables.cables, ecmp, engineered),
        setup={"fabric": topology.name, "datapath": options.datapath, "seconds a trial": seconds},
    )


def _fabric(options: Options) -> tuple[Topology, te.TeSpec]:
    if options.fabric:
        topology, file = load_fabric(options.fabric).topology, str(options.fabric)
        if not topology.hosts or not topology.policy.te:
            raise InputError.of("has no hosts or no demands", "add hosts and policy.te", file)
        if sum(demand.rate for demand in topology.policy.te.demands) > MAX_DEMAND:
            cause = f"asks for over {format_quantity(MAX_DEMAND, 'bit/s')}, more than a lab sends"
            raise InputError.of(cause, "scale its speeds and demands down", file)
        return topology, topology.policy.te
    speed, numbers = LINK_SPEED[options.datapath], range(1, 5)
    nodes = [NodeSpec(f"{kind}{n}", is_host=kind == "h") for kind, n in product("hc", numbers)]
    links = [LinkSpec(f"h{n}", f"c{n}") for n in numbers]
    links += [LinkSpec(f"c{a}", f"c{b}", speed=speed) for a, b in combinations(numbers, 2)]
    # The first two demands exceed their direct links, and their detours compete for c3 to c2.
    shares = (("c1", "c2", 1.9), ("c3", "c4", 1.3), ("c4", "c1", 0.5))
    demands = tuple(te.Demand(src, dst, share * speed) for src, dst, share in shares)
    spec = te.TeSpec(demands, te.Settings(paths=te.PathKind.TRANSIT))
    policy, seed = Policy(weights=WeightPolicy.TE, te=spec), {"seed": options.seed}
    return build_topology("four-clusters", nodes, links, policy=policy, fabric_hash=seed), spec


async def _measure(
    lab: Lab, topology: Topology, demands: Sequence[te.Demand], seconds: float
) -> _Trial:
    """Sends a fixed number of packets, so that a slow machine cannot shrink the loads."""
    total = sum(demand.rate for demand in demands)
    packets = max(1, round(total * seconds / (8 * _FRAME) / _FLOWS))  # of each flow
    paced = partial(Datagrams, size=_FRAME - _HEADERS, rate=packets / seconds, limit=packets)
    loads: dict[te.Demand, list[Datagrams]] = {}
    async with AsyncExitStack() as stack:
        for demand in demands:
            ends = product(*(destinations_of(topology, name) for name in demand[:2]))
            pairs = [(src, dst) for src, dst in ends if src != dst]
            if not pairs:
                raise InputError.of(f"{demand.src} to {demand.dst} joins no two hosts", "remove it")
            flows = max(1, round(demand.rate * seconds / (8 * _FRAME) / packets / len(pairs)))
            loads[demand] = [paced(lab[s], lab[t], flows) for s, t in pairs]
        every = [load for own in loads.values() for load in own]
        for load in every:
            load.pause()
            await stack.enter_async_context(load)
        before = await _bytes_sent(lab, topology)
        for load in every:
            load.resume()
        await asyncio.gather(*(load.finish(timeout=10 * seconds) for load in every))
        await asyncio.gather(*(load.settle() for load in every))
        after = await _bytes_sent(lab, topology)
    return _Trial(
        {d: 1 - sum(x.lost for x in own) / sum(x.sent for x in own) for d, own in loads.items()},
        {
            (node, port.name): 8 * (after[node, port.name] - before[node, port.name]) / capacity
            for node, ports in topology.ports.items()
            for port in ports
            if (capacity := seconds * (port.link.speed or 0))
        },
    )


async def _bytes_sent(lab: Lab, topology: Topology) -> dict[_Cable, int]:
    sent = {}
    for node in topology.nodes:
        async with route_socket(lab[node].netns) as netlink:
            async for link in await netlink.link("dump"):
                sent[node, link.get("ifname")] = link.get("stats64")["tx_bytes"]
    return sent


def _result(
    topology: Topology, cables: Sequence[te.CableUse], ecmp: _Trial, engineered: _Trial
) -> Result:
    rows = [
        (f"{c.src} > {c.dst}", ecmp.utilisation[c.src, c.port], c.solved, c.implemented, measured)
        for c in sorted(cables, key=lambda cable: -cable.solved)
        if (measured := engineered.utilisation[c.src, c.port]) > 0.01 or c.solved or c.ecmp
    ]
    names, under_ecmp, solved, _, measured_loads = zip(*rows[:_BARS], strict=True)
    error = max(abs(row[4] - row[2]) for row in rows)
    columns = ("link", "ECMP", "solved", "in the tables", "measured")
    return Result(
        "Traffic engineering, from demands to packets",
        f"With engineered tables the fabric delivered {engineered.carried:.1%} of the demand, and "
        f"with ECMP {ecmp.carried:.1%}. No link's load was further than {error:.1%} of its "
        "capacity from the solution.",
        [
            Bars(
                "Link utilisation",
                names,
                {"ECMP": under_ecmp, "solved": solved, "measured": measured_loads},
                "Utilisation",
                "%",
                {"capacity": 1},
                "A full link empties its queue after the trial, so it can count a little over.",
            ),
            Table("Links", columns, rows, dict.fromkeys(columns[1:], "%")),
            Table(
                "Demand delivered",
                ("demand", "rate", "ECMP", "engineered"),
                [
                    (f"{d.src} to {d.dst}", d.rate, ecmp.delivered[d], share)
                    for d, share in engineered.delivered.items()
                ],
                {"rate": "bit/s", "ECMP": "%", "engineered": "%"},
            ),
            FabricView("The fabric", topology),
        ],
        [
            Headline("Demand delivered", engineered.carried, "%", f"ECMP: {ecmp.carried:.1%}"),
            Headline("Largest error in a link's load", error, "%", "of its capacity"),
        ],
        data={"delivered": {"ecmp": ecmp.carried, "te": engineered.carried}, "error": error},
        ok=error <= TOLERANCE and engineered.carried > ecmp.carried,
    )
