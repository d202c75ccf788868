"""Builds the fabric: a namespace per node, a veth pair per link, addresses and routes."""

import array
import asyncio
import fcntl
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv6Address
from pathlib import Path

from pyroute2 import AsyncIPRoute
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_NEWLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from pecmp.plan import Plan
from pecmp.topology import Node, Topology
from pecmp_lab.registry import LabRecord
from pecmp_lab.setup import fib, namespaces
from pecmp_lab.setup.host_names import hosts_file
from pecmp_lab.setup.options import ROUTED, LabOptions
from pecmp_lab.setup.ports import End, interface_indexes
from pecmp_lab.setup.routes import install_routes, route_socket
from pecmp_runtime.netns import entered

# All namespaces share the kernel's neighbour tables, of 1,024 entries by default. Permanent
# entries do not count, so a lab with more links than this gets those.
_MOST_LINKS_TO_DISCOVER = 100
_LOOPBACK = 1
_SIOCETHTOOL = 0x8946
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}

_PORT_SYSCTLS = {
    "ipv4": {"rp_filter": 0, "arp_ignore": 0, "arp_filter": 0, "send_redirects": 0},
    "ipv6": {
        "addr_gen_mode": 0,
        "disable_ipv6": 0,
        "accept_dad": 0,
        "accept_ra": 0,
        "keep_addr_on_down": 1,
    },
}
_HOST_SYSCTLS = {
    "net.ipv4.tcp_ecn": 1,  # shaped links mark CE
    "net.ipv4.tcp_no_metrics_save": 1,  # one connection's history must not shape the next
}
_SWITCH_SYSCTLS = {"net.ipv4.icmp_ratelimit": 0, "net.ipv6.icmp.ratelimit": 0}

# Policy 1 reuses the sending socket's random hash, which survives a veth and is redrawn at each
# timeout: every hop would choose alike, and plain ECMP would seem to heal. Policy 3 recomputes.
_HASH_CHOSEN_FIELDS = 3
_FIVE_TUPLE, _FLOW_LABEL = 0x37, 0x08
_HASH_SEED = "net.ipv4.fib_multipath_hash_seed"


async def build(record: LabRecord, plan: Plan, options: LabOptions) -> None:
    topology = plan.topology
    indexes = interface_indexes(topology)
    record.namespaces.mkdir()
    (record.folder / "sys").mkdir()  # a mount point for helpers/enter.py
    record.hosts_file.write_text(hosts_file(topology), encoding="utf-8")
    record.hosts_file.with_name("resolv.conf").write_text("nameserver 127.0.0.1\n")
    for node in topology.nodes.values():
        namespaces.create(record.netns(node.name))
        namespaces.set_sysctls(record.netns(node.name), _sysctls(node, options))
        await asyncio.sleep(0)  # lets Ctrl-C in
    wired: set[str] = set()
    for node in topology.nodes.values():
        netns, ports = record.netns(node.name), topology.ports[node.name]
        async with route_socket(netns) as netlink:
            await netlink.link("set", index=_LOOPBACK, state="up")
            for port in ports:
                index = indexes[node.name, port.name]
                if port.peer not in wired:
                    end = End(node.name, port.name, port.link)
                    await _add_cable(netlink, end, record.netns(port.peer), indexes)
                await netlink.link("set", index=index, state="up")
        fib.add_addresses(netns, _addresses(record, topology, node, indexes))
        wired.add(node.name)
        if options.datapath == "scapy":
            _turn_offloads_off(netns, [port.name for port in ports])
        if len(topology.links) > _MOST_LINKS_TO_DISCOVER:
            fib.add_neighbours(netns, _neighbours(topology, node.name, indexes))
    install_routes(record, plan)


def restore_interfaces(record: LabRecord, topology: Topology) -> None:
    """Sets up those that a user left down, and gives back the addresses that were deleted."""
    indexes = interface_indexes(topology)
    for node in topology.nodes.values():
        netns, ports = record.netns(node.name), topology.ports[node.name]
        fib.set_up(netns, [_LOOPBACK, *(indexes[node.name, port.name] for port in ports)])
        fib.add_addresses(netns, _addresses(record, topology, node, indexes))


def link_local_addresses(topology: Topology) -> dict[tuple[str, str], IPv6Address]:
    """By node and port, as the kernel makes them of the MAC addresses (RFC 4291)."""
    macs = {port: _mac(index) for port, index in interface_indexes(topology).items()}
    return {
        port: IPv6Address("fe80::") + int.from_bytes([mac[0] ^ 2, *mac[1:3], 0xFF, 0xFE, *mac[3:]])
        for port, mac in macs.items()
    }


def _addresses(
    record: LabRecord, topology: Topology, node: Node, indexes: dict[tuple[str, str], int]
) -> Iterator[tuple[int, str]]:
    yield from ((_LOOPBACK, str(address)) for address in (node.ipv4, node.ipv6))
    for port in topology.ports[node.name]:
        # Unlike ARP, neighbour discovery answers only for the port's own addresses.
        # BGP's links have only link-local ones.
        if not record.routing or node.is_host or topology.nodes[port.peer].is_host:
            yield indexes[node.name, port.name], str(node.ipv6)


def _neighbours(
    topology: Topology, name: str, indexes: dict[tuple[str, str], int]
) -> Iterator[tuple[int, str, bytes]]:
    for port in topology.ports[name]:
        peer, mac = topology.nodes[port.peer], _mac(indexes[port.peer, port.peer_port])
        for address in (peer.ipv4, peer.ipv6):
            yield indexes[name, port.name], str(address), mac


def _mac(index: int) -> bytes:
    return b"\x06\xec" + index.to_bytes(4)


async def _add_cable(
    netlink: AsyncIPRoute, end: End, far_netns: Path, indexes: dict[tuple[str, str], int]
) -> None:
    """Both ends are born in their namespaces; neither ever appears in the machine's own."""

    def interface(of: End, *more: tuple[str, object]) -> dict[str, object]:
        queues = ("IFLA_NUM_TX_QUEUES", 1), ("IFLA_NUM_RX_QUEUES", 1)
        mac = "IFLA_ADDRESS", _mac(indexes[of.node, of.port]).hex(":")
        attrs = [("IFLA_IFNAME", of.port), ("IFLA_MTU", of.link.mtu), mac, *queues, *more]
        return {"index": indexes[of.node, of.port], "attrs": attrs}

    peer = interface(end.far, ("IFLA_NET_NS_FD", str(far_netns)))
    veth = [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", {"attrs": [("VETH_INFO_PEER", peer)]})]
    # pyroute2's link() cannot give the peer an index.
    message = ifinfmsg()
    message.update(interface(end, ("IFLA_LINKINFO", {"attrs": veth})))
    flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL
    async for _ in await netlink.nlm_request(message, RTM_NEWLINK, flags):
        pass


def _turn_offloads_off(netns: Path, ports: list[str]) -> None:
    """A datapath in user space needs whole frames with finished checksums."""
    with entered(netns), socket.socket(type=socket.SOCK_DGRAM) as control:
        for port in ports:
            for command in _OFFLOADS.values():
                setting = array.array("I", (command, 0))
                request = struct.pack("16sP16x", port.encode(), setting.buffer_info()[0])
                fcntl.ioctl(control, _SIOCETHTOOL, request)


def _sysctls(node: Node, options: LabOptions) -> namespaces.Sysctls:
    """A new namespace may copy the machine's settings, so none is assumed."""
    routes = options.datapath in ROUTED and not node.is_host
    values: dict[str, str | int] = {}
    for family, settings in _PORT_SYSCTLS.items():
        common = {"forwarding": int(routes), "ignore_routes_with_linkdown": 1}
        for key, value in {**settings, **common}.items():
            values |= {f"net.{family}.conf.{which}.{key}": value for which in ("all", "default")}
        label = _FLOW_LABEL if node.hash.flow_label and family == "ipv6" else 0
        values[f"net.{family}.fib_multipath_hash_fields"] = _FIVE_TUPLE | label
        values[f"net.{family}.fib_multipath_hash_policy"] = _HASH_CHOSEN_FIELDS
    if namespaces.has_sysctl(_HASH_SEED):
        values[_HASH_SEED] = node.hash.seed % (2**31 - 1) + 1  # 0 would mean a random one
    return values | (_HOST_SYSCTLS | dict(options.sysctls) if node.is_host else _SWITCH_SYSCTLS)
