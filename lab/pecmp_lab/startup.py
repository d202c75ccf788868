"""The steps of bringing a lab up."""

import asyncio
import os
import secrets
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_lab import cgroups, wiring
from pecmp_lab.daemons import Daemon, standard_daemons
from pecmp_lab.options import EMULATED, LabOptions
from pecmp_lab.registry import LabRecord, claim
from pecmp_lab.waiting import PATIENCE

Fabric = str | PathLike[str] | Topology | Plan

MAX_NODES = 1000
MAX_LINKS = 10_000


def plan_for(fabric: Fabric) -> Plan:
    """Compiles before anything is made, so that a bad fabric leaves nothing to clean up."""
    if isinstance(fabric, str | PathLike):
        from pecmp.formats import load_fabric

        fabric = load_fabric(Path(fabric)).topology
    _check_size(fabric.topology if isinstance(fabric, Plan) else fabric)
    if isinstance(fabric, Plan):
        return fabric
    from pecmp.compiler import compile_fabric

    return compile_fabric(fabric)


def new_record(name: str | None, topology: Topology, options: LabOptions) -> LabRecord:
    token = secrets.token_hex(4)
    name = f"lab-{os.getpid()}-{token}" if name is None else name
    cgroup = cgroups.own_cgroup() / f"pecmp-{name}-{token}"
    outside = options.controller, str(Path(options.tls).absolute()) if options.tls else None
    return LabRecord(name, claim(name), cgroup, topology.name, str(options.datapath), *outside)


async def check_outside_controller(topology: Topology, options: LabOptions) -> None:
    """Tables for other cables would only show as traffic that never flows."""
    if not options.controller:
        return
    from pecmp_runtime.endpoint import Endpoint
    from pecmp_runtime.operator import Operator

    async with Operator(
        Endpoint(options.controller, options.tls and Path(options.tls))
    ) as operator:
        running = (await operator.plan()).topology
    if _cabling(running) != _cabling(topology):
        cause = f"the controller at {options.controller} runs {running.name} with other cabling"
        raise InputError.of(cause, "give it this fabric and an empty store")


async def wire(record: LabRecord, plan: Plan, options: LabOptions) -> None:
    record.plan_file.write_text(planfile.dumps(plan))
    for node in plan.topology.nodes:
        record.node_cgroup(node).mkdir(parents=True)
    await wiring.build(record, plan, options)


def define_daemons(record: LabRecord, topology: Topology, options: LabOptions) -> dict[str, Daemon]:
    commands = standard_daemons(record, topology, options)
    return {name: Daemon.define(record, name, command) for name, command in commands}


async def start_daemons(daemons: Iterable[Daemon]) -> None:
    """All at once, since each spends most of its start on imports."""
    starts = [asyncio.create_task(daemon.start()) for daemon in daemons]
    try:
        await asyncio.gather(*starts)
    finally:
        for start in starts:
            start.cancel()


async def wait_converged(record: LabRecord, topology: Topology, options: LabOptions) -> None:
    if options.datapath not in EMULATED:
        return
    from pecmp_runtime.operator import Operator

    nodes = [*(switch.name for switch in topology.switches), *options.protected_hosts(topology)]
    async with Operator(record.endpoint) as operator:
        await operator.wait_converged(nodes, timeout=PATIENCE)


def _cabling(topology: Topology) -> set[object]:
    cables = {(link.a, link.a_port, link.b, link.b_port) for link in topology.links}
    return {*cables, *((node.name, node.ipv4, node.ipv6) for node in topology.nodes.values())}


def _check_size(topology: Topology) -> None:
    if not topology.hosts:
        raise InputError.of(f"{topology.name} has no hosts", "a lab needs hosts to send traffic")
    if len(topology.nodes) > MAX_NODES or len(topology.links) > MAX_LINKS:
        cause = f"{topology.name} has {len(topology.nodes)} nodes and {len(topology.links)} links"
        raise InputError.of(cause, f"a lab holds up to {MAX_NODES} and {MAX_LINKS}")
