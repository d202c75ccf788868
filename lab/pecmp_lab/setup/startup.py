"""The steps of bringing a lab up, from compiling its plan to seeing that traffic flows."""

import asyncio
import os
import resource
import secrets
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.topology import OffsetScheme, Topology
from pecmp_lab.frr import routers
from pecmp_lab.processes import cgroups
from pecmp_lab.processes.daemons import PYTHON, READY_FILE, Daemon
from pecmp_lab.processes.node import FAMILIES, Node
from pecmp_lab.registry import LabRecord, claim
from pecmp_lab.setup import wiring
from pecmp_lab.setup.options import EMULATED, ROUTED, LabOptions
from pecmp_lab.setup.ports import longest_delay
from pecmp_lab.setup.remains import make_cgroup
from pecmp_lab.setup.teardown import clear_remains
from pecmp_lab.waiting import PATIENCE, LabTimeoutError
from pecmp_runtime.netns import entered

Fabric = str | PathLike[str] | Topology | Plan

MAX_NODES = 1000
MAX_LINKS = 10_000
_NODES_PER_PATIENCE = 100
_OPEN_FILES = {"agent": 50, "switchemu": 20}  # for each node, with room to spare
_OWN_OPEN_FILES = 24  # of any process
_SCAPY_PROBE_RATE = 50  # any faster, and the emulator itself would lose them
_USUAL_LINGER = 0.2  # how long the controller takes a packet to be in flight
_FLOWS_PER_PAIR = 8  # so that probes cross several of a pair's paths
_FIRST_WAIT, _LONGEST_WAIT = 0.005, 0.2


def plan_for(fabric: Fabric, routing: str | None = None, datapath: str | None = None) -> Plan:
    """Compiles before anything is made, so that a bad fabric leaves nothing to clean up."""
    plan = _compiled(fabric, routing)
    if plan.by_source and (routing or datapath in ROUTED):
        from pecmp.compiler.fallback import by_destination

        return by_destination(plan)
    return plan


def _compiled(fabric: Fabric, routing: str | None) -> Plan:
    if isinstance(fabric, str | PathLike):
        from pecmp.formats import load_fabric

        fabric = load_fabric(Path(fabric)).topology
    _check_size(fabric.topology if isinstance(fabric, Plan) else fabric)
    if isinstance(fabric, Plan):
        return fabric
    from pecmp.compiler import compile_fabric

    if routing and fabric.policy.offset and fabric.policy.offsets is OffsetScheme.AUTO:
        # Rotated rows rely on the order of the main table's next hops, which is FRR's to choose.
        fabric = replace(fabric, policy=replace(fabric.policy, offsets=OffsetScheme.LANES))
    return compile_fabric(fabric)


def new_record(name: str | None, topology: Topology, options: LabOptions) -> LabRecord:
    if options.routing:
        routers.check(topology)
    token = secrets.token_hex(4)
    if name is None:
        name = f"lab-{os.getpid()}-{token}"
    else:
        clear_remains(name)
    cgroup = cgroups.own_cgroup() / f"pecmp-{name}-{token}"
    outside = options.controller, str(Path(options.tls).absolute()) if options.tls else None
    kind = topology.name, str(options.datapath)
    return LabRecord(name, claim(name), cgroup, *kind, *outside, options.routing)


async def check_outside_controller(topology: Topology, options: LabOptions) -> None:
    """Tables for other cables would only show as traffic that never flows."""
    if not options.controller:
        return
    from pecmp_runtime.endpoint import Endpoint
    from pecmp_runtime.operator import Operator

    endpoint = Endpoint(options.controller, options.tls and Path(options.tls))
    async with Operator(endpoint) as operator:
        running = (await operator.plan()).topology
    if _cabling(running) != _cabling(topology):
        cause = f"the controller at {options.controller} runs {running.name} with other cabling"
        raise InputError.of(cause, "give it this fabric and an empty store")


async def wire(record: LabRecord, plan: Plan, options: LabOptions) -> None:
    record.plan_file.write_text(planfile.dumps(plan))
    make_cgroup(record)
    if record.sockets != record.folder:
        record.sockets.symlink_to(record.folder)
    for node in plan.topology.nodes:
        record.node_cgroup(node).mkdir(parents=True)
    await wiring.build(record, plan, options)


def define_daemons(record: LabRecord, topology: Topology, options: LabOptions) -> dict[str, Daemon]:
    commands = [*standard_daemons(record, topology, options)]
    if options.routing:
        commands += routers.prepare(record, topology, wiring.link_local_addresses(topology))
    return {name: Daemon.define(record, name, command) for name, command in commands}


def standard_daemons(
    record: LabRecord, topology: Topology, options: LabOptions
) -> Iterator[tuple[str, list[object]]]:
    """The name and command line of each daemon that a lab starts with."""
    if options.datapath not in EMULATED:
        return

    def pecmp(kind: str, name: str, *arguments: object) -> tuple[str, list[object]]:
        shared = "--metrics", "127.0.0.1:0", "--ready-file", READY_FILE
        keys = dict.fromkeys((kind, name))
        extra = [argument for key in keys for argument in options.arguments.get(key, ())]
        return name, [*PYTHON, "pecmp_cli", kind, *arguments, *shared, *extra]

    mqtt = ["--mqtt", record.broker] if options.events and options.agent else []
    if mqtt:
        yield "broker", [*PYTHON, "pecmp_lab.broker", record.broker_socket, READY_FILE]

    store = "--store", record.folder / "controller.db", "--fabric", record.plan_file
    pace = ["--probe-rate", _SCAPY_PROBE_RATE] if options.datapath == "scapy" else []
    if (flight := 2 * longest_delay(topology)) > _USUAL_LINGER:
        pace += ["--linger", f"{flight}s"]
    if not record.outside_controller:
        yield pecmp("controller", "controller", "--listen", record.controller, *store, *mqtt, *pace)

    tls = ["--tls", record.tls] if record.tls else []
    placement = "--controller", record.controller, *tls, "--netns", record.namespaces / "{node}"
    datapath = ["--datapath", options.datapath]
    if options.datapath == "linux":
        datapath += ["--state-dir", str(record.folder / "switchemu")]
        datapath += ["--routing", "follow"] if options.routing else []
    for name, nodes in _processes("switchemu", [s.name for s in topology.switches], options):
        yield pecmp("switchemu", name, *placement, *nodes, *datapath)

    scope = "--cgroup", record.node_cgroups / "{node}", "--min-rto", f"{options.min_rto}s"
    for name, nodes in _processes("agent", options.protected_hosts(topology), options):
        yield pecmp("agent", name, *placement, *nodes, *scope, *mqtt)


async def start_daemons(daemons: Iterable[Daemon], topology: Topology) -> None:
    """All at once, since each spends most of its start on imports."""
    starts = [asyncio.create_task(daemon.start(_patience(topology))) for daemon in daemons]
    try:
        await asyncio.gather(*starts)
    finally:
        for start in starts:
            start.cancel()


async def wait_converged(record: LabRecord, topology: Topology, options: LabOptions) -> None:
    if options.routing:
        await routers.wait_converged(record, topology)
    if options.datapath not in EMULATED:
        return
    from pecmp_runtime.operator import Operator

    nodes = [*(switch.name for switch in topology.switches), *options.protected_hosts(topology)]
    async with Operator(record.endpoint) as operator:
        await operator.wait_converged(nodes, timeout=_patience(topology))


def _patience(topology: Topology) -> float:
    return PATIENCE * max(1, len(topology.nodes) / _NODES_PER_PATIENCE)


@dataclass
class _Probe:
    route: str
    senders: dict[int, socket.socket]  # by port, until a datagram from that port has arrived
    receiver: socket.socket

    def send(self) -> None:
        for sender in self.senders.values():
            with suppress(OSError):  # no route or neighbour yet
                sender.sendto(b"pecmp", self.receiver.getsockname())

    def arrived(self) -> bool:
        with suppress(BlockingIOError):
            while True:
                self.senders.pop(self.receiver.recvfrom(16)[1][1], None)
        return not self.senders


async def wait_for_traffic(hosts: Sequence[Node], timeout: float = PATIENCE) -> None:
    """Every host sends to one far from it, over IPv4 and IPv6, and so learns its neighbours."""
    half = len(hosts) // 2
    pairs = zip(hosts, [*hosts[half:], *hosts[:half]], strict=True)
    deadline = time.monotonic() + timeout
    for source, target in pairs:
        with ExitStack() as sockets:
            probes = [_probe(source, target, version, sockets) for version in FAMILIES]
            await _repeat_until_arrived(probes, deadline)


async def _repeat_until_arrived(probes: list[_Probe], deadline: float) -> None:
    wait = _FIRST_WAIT
    while True:
        for probe in probes:
            probe.send()
        if all(probe.arrived() for probe in probes):
            return
        await asyncio.sleep(wait)
        probes = [probe for probe in probes if not probe.arrived()]
        if probes and time.monotonic() > deadline:
            raise LabTimeoutError(f"no traffic flows {probes[0].route}")
        wait = min(2 * wait, _LONGEST_WAIT)


def _probe(source: Node, target: Node, version: int, sockets: ExitStack) -> _Probe:
    def bound(node: Node) -> socket.socket:
        with entered(node.netns):
            made = socket.socket(FAMILIES[version], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sockets.enter_context(made).bind((node.address(version), 0))
        return made

    senders = [bound(source) for _ in range(_FLOWS_PER_PAIR)]
    route = f"from {source.name} to {target.name} over IPv{version}"
    return _Probe(route, {sender.getsockname()[1]: sender for sender in senders}, bound(target))


def _processes(kind: str, nodes: Sequence[str], options: LabOptions) -> list[tuple[str, list[str]]]:
    """Shares nodes out among processes, and gives each its --node arguments.

    One process serves as many as its limit on open files allows. The node whose programs are being
    loaded counts twice.
    """
    most = max(1, (_most_open_files() - _OWN_OPEN_FILES) // _OPEN_FILES[kind] - 1)
    shares: dict[str, list[str]] = {}
    for position, node in enumerate(nodes):
        name = f"{kind}.{position // most + 1}" if position >= most else kind
        name = f"{kind}-{slug(node)}" if node in options.separate else name
        shares.setdefault(name, []).append(f"--node={node}")
    return list(shares.items())


def _most_open_files() -> int:
    """Each daemon raises its own limit to this."""
    return resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def _cabling(topology: Topology) -> set[object]:
    cables = {(link.a, link.a_port, link.b, link.b_port) for link in topology.links}
    return {*cables, *((node.name, node.ipv4, node.ipv6) for node in topology.nodes.values())}


def _check_size(topology: Topology) -> None:
    if not topology.hosts:
        raise InputError.of(f"{topology.name} has no hosts", "add some, to send traffic")
    if len(topology.nodes) > MAX_NODES or len(topology.links) > MAX_LINKS:
        cause = f"{topology.name} has {len(topology.nodes)} nodes and {len(topology.links)} links"
        raise InputError.of(cause, f"use a fabric with up to {MAX_NODES} and {MAX_LINKS}")
    # upkeep.py has a socket in each node, and a daemon serves at least one.
    needed = max(len(topology.nodes), 2 * max(_OPEN_FILES.values())) + _OWN_OPEN_FILES
    if needed > _most_open_files():
        cause = f"{topology.name} needs {needed} open files, and the limit is {_most_open_files()}"
        raise InputError.of(cause, f"raise it, as with `ulimit -n {needed}`")
