"""The kernel's routes on each node, and the netlink socket that reaches into one."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager
from ipaddress import ip_network
from os import PathLike
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP

from pecmp.errors import InputError
from pecmp.packet import Address, Prefix
from pecmp.plan import Plan
from pecmp.te_spec import BY_DESTINATION
from pecmp.topology import Node, Topology
from pecmp_lab.processes.node import FAMILIES
from pecmp_lab.registry import LabRecord
from pecmp_lab.setup.options import ROUTED
from pecmp_runtime.netns import entered

_ONLINK = 4  # links are unnumbered, so no prefix covers a next hop
_MAX_WEIGHT = 256
# A host answers for all of its prefixes, unless it is given a better route, as to containers.
_ANSWER_AS_LAST_RESORT = {"type": "local", "scope": "host", "oif": 1, "priority": 4096}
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


async def install_routes(
    record: LabRecord,
    plan: Plan,
    name: str,
    indexes: Mapping[tuple[str, str], int],
) -> None:
    """May be repeated. Ports that are set down are left out, since the kernel refuses them."""
    ports = plan.topology.ports[name]
    routes = list(kernel_routes(plan, name, record))
    async with route_socket(record.netns(name)) as netlink:
        up = {link["index"] async for link in await netlink.link("dump") if link["flags"] & IFF_UP}
        usable = {i for i, port in enumerate(ports) if indexes[name, port.name] in up}
        for prefix, weights in routes:
            live = {position: weight for position, weight in weights.items() if position in usable}
            if live or not weights:
                fields = _fields(plan.topology, name, KernelRoute(prefix, live), indexes)
                await netlink.route("replace", **fields)
        for prefix in plan.topology.nodes[name].prefixes:
            await netlink.route("replace", **_target(prefix), **_ANSWER_AS_LAST_RESORT)


def _target(prefix: Prefix) -> dict[str, Any]:
    start = str(prefix.network_address)
    return {"family": FAMILIES[prefix.version], "dst": start, "dst_len": prefix.prefixlen}


def _fields(
    topology: Topology, name: str, route: KernelRoute, indexes: Mapping[tuple[str, str], int]
) -> dict[str, Any]:
    version = route.prefix.version
    target = _target(route.prefix)
    if not route.weights:
        return {**target, "type": "blackhole"}
    scale = min(1, _MAX_WEIGHT / max(route.weights.values()))
    hops = []
    for position, weight in route.weights.items():
        port = topology.ports[name][position]
        hop = {
            "oif": indexes[name, port.name],
            "gateway": str(_address(topology.nodes[port.peer], version)),
            "flags": _ONLINK,
            "hops": max(1, round(weight * scale)) - 1,
        }
        hops.append(hop)
    return {**target, "prefsrc": str(_address(topology.nodes[name], version)), "multipath": hops}


def _address(node: Node, version: int) -> Address:
    return node.ipv4 if version == 4 else node.ipv6
