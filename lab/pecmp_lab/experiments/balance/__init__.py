"""Flows collide on a path: plain ECMP, two kinds of random re-pathing on ECN, and P-ECMP.

The method is that of the P-ECMP paper. Every scheme has a lab of its own, and all labs carry the
same flows at the same moment, so that neither the draw nor the machine favours one. `trials` runs
the traffic, and `report` judges it.
"""

import random
from collections.abc import Mapping
from contextlib import AsyncExitStack
from itertools import product

from pecmp.clos import Clos, Homing
from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp.units import format_rate
from pecmp_lab.experiments.balance import trials
from pecmp_lab.experiments.balance.report import PLB, Runs, report
from pecmp_lab.experiments.comparison import ECMP, PECMP, RANDOM, fabric, require_bpf, variant
from pecmp_lab.experiments.result import Options, Result
from pecmp_lab.lab import Lab, running_lab
from pecmp_lab.workloads.base import allow_many_sockets
from pecmp_lab.workloads.flow_sizes import FlowSizes, read_flow_sizes

SPEED = 12_000_000  # so that two cores forward for four labs
LOADS = 0.3, 0.5, 0.8
_FABRIC = Clos(hosts_per_rack=4, homing=Homing.PLANES, host_speed=SPEED, leaf_speed=SPEED)
_HEAVY_TAIL = FlowSizes("built-in", ((1e3, 0), (1e4, 0.6), (1e5, 0.88), (6e5, 0.95), (1.2e6, 1)))
_LONGEST_FLOW = 0.8  # seconds at full speed; larger flows are cut to this
_ARGUMENTS = {
    ECMP: [],
    PLB: ["--balance", "--no-backoff"],
    RANDOM: ["--balance"],
    PECMP: ["--balance"],
}


async def run(options: Options) -> Result:
    require_bpf(options)
    distributions = [read_flow_sizes(path) for path in options.sizes] or [_HEAVY_TAIL]
    topology = fabric(options, "two dual-homed racks", _FABRIC)
    speed = _host_speed(topology)
    senders, receivers = trials.halves([host.name for host in topology.hosts])
    capacity = trials.capacity(topology, senders, receivers)
    count, loads, seconds = (2, LOADS[-1:], 1.5) if options.quick else (12, LOADS, 4.5)
    seeds = range(options.seed, options.seed + count)
    largest = int(_LONGEST_FLOW * speed / 8)
    allow_many_sockets()
    runs = {scheme: Runs() for scheme in _ARGUMENTS}
    async with AsyncExitStack() as stack:
        labs = await _start_labs(stack, topology, options)
        options.progress("long flows")
        for _ in seeds:
            for scheme, trial in (await trials.long_flows(labs, seconds / 1.5)).items():
                runs[scheme].long.append(trial)
        for sizes, load, seed in product(distributions, loads, seeds):
            options.progress(f"{sizes.name} sizes at {load:.0%} load, seed {seed}")
            draw = random.Random(f"{seed} {load}")
            flows = trials.poisson(
                senders, receivers, sizes, largest, load * capacity, seconds, draw
            )
            for scheme, trial in (await trials.drawn_flows(labs, flows)).items():
                runs[scheme].drawn.setdefault((sizes.name, load), []).append(trial)
    setup = {
        "fabric": f"{topology.name}, {format_rate(capacity)}bit/s from senders to receivers",
        "long flows": f"one for each pair, {count} starts of {seconds / 1.5:g} s",
        "drawn flows": f"Poisson arrivals for {seconds:g} s between random hosts, {count} seeds; "
        f"each flow is cut to {_LONGEST_FLOW:g} s at full speed",
        "transport": f"TCP with {trials.CONGESTION_CONTROL}, over IPv6",
    }
    return report(runs, min(capacity, speed * len(senders)), setup)


def _host_speed(topology: Topology) -> int:
    if len(topology.hosts) < 4 or not all(link.speed for link in topology.links):
        cause = f"flows cannot collide on {topology.name}"
        remedy = "use a fabric with four hosts or more, and a speed on every link"
        raise InputError.of(cause, remedy)
    return topology.ports[topology.hosts[0].name][0].link.speed or 0


async def _start_labs(
    stack: AsyncExitStack, topology: Topology, options: Options
) -> Mapping[str, Lab]:
    labs = {}
    for scheme, arguments in _ARGUMENTS.items():
        options.progress(f"{scheme}: starting a lab")
        own = variant(topology, RANDOM if scheme == PLB else scheme)
        labs[scheme] = await stack.enter_async_context(
            running_lab(own, min_rto=0.2, arguments={"agent": ["--no-loss-probe", *arguments]})
        )
    return labs
