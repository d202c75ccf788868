"""The kernel's routes on each node, and the netlink socket that reaches into one."""

from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from functools import lru_cache
from ipaddress import ip_network
from itertools import product
from os import PathLike
from typing import NamedTuple

from pyroute2 import AsyncIPRoute

from pecmp.errors import InputError
from pecmp.names import slug
from pecmp.packet import Address, Prefix
from pecmp.plan import Plan
from pecmp.te_spec import BY_DESTINATION
from pecmp.topology import Topology
from pecmp_lab.processes.daemons import PYTHON, READY_FILE, Daemon
from pecmp_lab.registry import LabRecord
from pecmp_lab.setup import fib, in_band, upkeep
from pecmp_lab.setup.options import ROUTED
from pecmp_runtime.netlink import IN_BAND_METRIC
from pecmp_runtime.netns import entered

_MAX_WEIGHT = 256
# A host answers for all of its prefixes, unless it is given a better route, as to containers.
_LAST_RESORT = 4096
_DEFAULTS = ip_network("0.0.0.0/0"), ip_network("::/0")


@asynccontextmanager
async def route_socket(netns: str | PathLike[str]) -> AsyncIterator[AsyncIPRoute]:
    # pyroute2's own `netns=` forks a child for each socket, which is slow and unsafe beside gRPC.
    with entered(netns):
        netlink = AsyncIPRoute(groups=0)
        netlink.fileno()  # it opens its socket on first use, which must be in here
    async with netlink:
        yield netlink


class KernelRoute(NamedTuple):
    prefix: Prefix
    weights: Mapping[int, int]  # by position in the node's ports; none for a black hole
    metric: int = 0


def kernel_routes(plan: Plan, name: str, record: LabRecord) -> Iterator[KernelRoute]:
    topology = plan.topology
    ports = topology.ports[name]
    if topology.nodes[name].is_host:
        for everything in _DEFAULTS:
            yield KernelRoute(everything, dict.fromkeys(range(len(ports)), 1))
    elif record.datapath == "kernel" and not record.routing:
        if plan.by_source:
            cause = "the plan routes by source as well as destination, and plain kernel ECMP cannot"
            raise InputError.of(cause, f"use the bpf datapath, or {BY_DESTINATION}")
        for route in plan.table(name).routes:
            for prefix in route.prefixes:
                yield KernelRoute(prefix, Counter(route.matrix.rows[0]))
    else:
        # The kernel also sees what the Scapy datapath forwards, and must not report it unroutable.
        if record.datapath not in ROUTED:
            yield from (KernelRoute(everything, {}) for everything in _DEFAULTS)
        # These let a switch answer its own hosts, and are what it announces by BGP.
        hosts: dict[str, dict[int, int]] = {}
        for position, port in enumerate(ports):
            if topology.nodes[port.peer].is_host:
                hosts.setdefault(port.peer, {})[position] = 1
        for peer, weights in hosts.items():
            host = topology.nodes[peer]
            for prefix in ip_network(host.ipv4), ip_network(host.ipv6), *host.prefixes:
                yield KernelRoute(prefix, weights)


def install_routes(record: LabRecord, plan: Plan) -> None:
    topology = plan.topology
    routes = {name: list(kernel_routes(plan, name, record)) for name in topology.nodes}
    for name, route in _in_band_routes(record, topology):
        routes[name].append(route)
    record.routes.mkdir()
    for name, node in topology.nodes.items():
        entries = [_entry(topology, name, route) for route in routes[name]]
        entries += (fib.Route(str(own), fib.LOCAL, metric=_LAST_RESORT) for own in node.prefixes)
        fib.install(record.netns(name), record.routes / slug(name), entries)


def restore_routes(record: LabRecord, plan: Plan, names: Iterable[str]) -> None:
    if not record.routes.exists():  # an earlier release started the lab
        install_routes(record, plan)
    for name in names:
        fib.restore(record.netns(name), record.routes / slug(name))


async def start_upkeep(record: LabRecord, process: Daemon) -> None:
    """Starts `upkeep.py`, unless it runs."""
    if not process.pid:
        process.set_command(
            [*PYTHON, upkeep.__name__, record.namespaces, record.routes, READY_FILE]
        )
        await process.restart()


def _in_band_routes(record: LabRecord, topology: Topology) -> Iterator[tuple[str, KernelRoute]]:
    """BGP has its own, and a rotor network's cables are not its paths."""
    without = record.routing or record.datapath == "none" or topology.rotor
    if without or len(topology.switches) > in_band.MAX_SWITCHES:
        return
    sets = [(in_band.toward_switches(topology), IN_BAND_METRIC)]
    sets += [(in_band.toward_hosts(topology), 0)] if record.datapath not in ROUTED else []
    for destinations, metric in sets:
        for prefixes, ways in destinations:
            for prefix, (name, positions) in product(prefixes, ways.items()):
                yield name, KernelRoute(prefix, dict.fromkeys(positions, 1), metric)


def _entry(topology: Topology, name: str, route: KernelRoute) -> fib.Route:
    if not route.weights:
        return fib.Route(_text(route.prefix), fib.BLACK_HOLE)

    def address(of: str) -> str:
        node = topology.nodes[of]
        return _text(node.ipv4 if route.prefix.version == 4 else node.ipv6)

    scale = min(1, _MAX_WEIGHT / max(route.weights.values()))
    ports = ((topology.ports[name][position], weight) for position, weight in route.weights.items())
    hops = [
        (port.name, address(port.peer), max(1, round(weight * scale))) for port, weight in ports
    ]
    return fib.Route(_text(route.prefix), fib.UNICAST, address(name), hops, route.metric)


@lru_cache(maxsize=4096)
def _text(address: Address | Prefix) -> str:
    return str(address)
