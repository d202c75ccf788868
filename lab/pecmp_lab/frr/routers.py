"""Gives each switch an FRR of its own, and waits until BGP has filled their main tables."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from ipaddress import IPv6Address
from pathlib import Path

from pecmp.errors import InputError, PecmpError
from pecmp.names import slug
from pecmp.packet import Address
from pecmp.topology import Topology
from pecmp_lab.frr import launch
from pecmp_lab.processes.daemons import PYTHON, READY_FILE
from pecmp_lab.registry import LabRecord
from pecmp_lab.waiting import until
from pecmp_runtime.netlink import Netlink
from pecmp_runtime.netns import entered

MAX_ROUTERS = 100  # each takes some 50 MB
PEER_GROUP = "fabric"

LinkLocal = Mapping[tuple[str, str], IPv6Address]  # by node and port

_FIRST_AS = 4_200_000_001  # RFC 6996 keeps these for private use
_CHECKOUT_TOOLS = Path(__file__).parents[3] / "build/tools/bin"


def check(topology: Topology) -> None:
    """Raises PecmpError unless this machine can run FRR on the fabric's switches."""
    if len(topology.switches) > MAX_ROUTERS:
        cause = f"{topology.name} has {len(topology.switches)} switches"
        raise InputError.of(cause, f"with --routing bgp, use a fabric with up to {MAX_ROUTERS}")
    _programs()


def prepare(
    record: LabRecord, topology: Topology, link_local: LinkLocal
) -> Iterator[tuple[str, list[object]]]:
    """Fills each switch's folder, and yields the name and command line of its daemon."""
    programs = _programs()
    for switch in topology.switches:
        folder = record.node_tools(switch.name).parent
        files = {
            "group": "root:x:0:\nfrrvty:x:0:root\n",
            "vtysh.conf": "no service integrated-vtysh-config\nusername root nopassword\n",
            # A lost carrier takes a member out of the kernel's nexthop group, and after a short
            # flap FRR 8.4 does not put it back.
            "run/frr/zebra.conf": "no zebra nexthop kernel enable\n",
            "run/frr/bfdd.conf": "\n".join([*_bfd_config(topology, switch.name, link_local), ""]),
            "run/frr/bgpd.conf": "\n".join([*_bgp_config(topology, switch.name), ""]),
        }
        for part in ("run/frr", "programs", "bin"):
            (folder / part).mkdir(parents=True)
        for name, text in files.items():
            (folder / name).write_text(text)
        # Links, because /run is usually mounted `noexec`.
        for name, path in programs.items():
            (folder / "programs" / name).symlink_to(path)
        (folder / "bin/vtysh").symlink_to(Path(__file__).with_name("vtysh"))
        command = [*PYTHON, launch.__name__, folder, record.netns(switch.name), READY_FILE]
        yield f"frr-{slug(switch.name)}", command


def as_number(topology: Topology, switch: str) -> int:
    """Each switch has its own, so that the shortest AS path is the shortest path in any fabric."""
    return _FIRST_AS + topology.switches.index(topology.node(switch))


async def wait_converged(record: LabRecord, topology: Topology) -> None:
    """Until each switch's main table has exactly the shortest paths to every host."""
    toward = {host: _shortest_ports(topology, host.name) for host in topology.hosts}
    for name in (switch.name for switch in topology.switches):
        with entered(record.netns(name)):
            kernel = Netlink()
        with closing(kernel):
            interfaces = kernel.interfaces()
            for host in (host for host in toward if name in toward[host]):
                wanted = {interfaces[port].index for port in toward[host][name]}
                for address in (host.ipv4, host.ipv6):
                    what = f"BGP to give {name} every path to {address}"
                    await until(partial(_routes_by, kernel, address, wanted), what)


def _routes_by(kernel: Netlink, address: Address, interfaces: set[int]) -> bool:
    route = kernel.route_to(address)
    return route is not None and route.hops.keys() == interfaces


def _shortest_ports(topology: Topology, host: str) -> dict[str, list[str]]:
    """By switch. Hosts forward nothing."""
    found: dict[str, list[str]] = {}
    nearer = {host}
    while nearer:
        layer: dict[str, list[str]] = {}
        for port in (port for name in nearer for port in topology.ports[name]):
            if port.peer not in found and not topology.nodes[port.peer].is_host:
                layer.setdefault(port.peer, []).append(port.peer_port)
        found |= layer
        nearer = set(layer)
    return found


def _bfd_config(topology: Topology, name: str, link_local: LinkLocal) -> Iterator[str]:
    """Sessions that do not depend on BGP's.

    After a link has flapped, FRR 10.3 may wait at one end for BFD before it starts BGP, and at the
    other for BGP before it starts BFD.
    """
    yield "bfd"
    for port in topology.ports[name]:
        if not topology.nodes[port.peer].is_host:
            yield f" peer {link_local[port.peer, port.peer_port]} interface {port.name}"
            yield " exit"


def _bgp_config(topology: Topology, name: str) -> Iterator[str]:
    """The lab gives a switch kernel routes to its own hosts, and BGP passes them on."""
    switch = topology.nodes[name]
    yield "frr defaults datacenter"  # a hold time of 9 s, and no policy is needed
    yield f"hostname {slug(name)}"
    yield f"router bgp {as_number(topology, name)}"
    yield f" bgp router-id {switch.ipv4}"
    yield " bgp bestpath as-path multipath-relax"
    yield " no bgp network import-check"
    yield " coalesce-time 0"
    yield f" neighbor {PEER_GROUP} peer-group"
    for setting in ("remote-as external", "bfd", "timers connect 1"):
        yield f" neighbor {PEER_GROUP} {setting}"
    for port in topology.ports[name]:
        if not topology.nodes[port.peer].is_host:
            yield f" neighbor {port.name} interface v6only peer-group {PEER_GROUP}"
    for address in (switch.ipv4, switch.ipv6):
        yield f" address-family ipv{address.version} unicast"
        yield f"  network {address}/{address.max_prefixlen}"
        yield "  redistribute kernel"
        yield f"  neighbor {PEER_GROUP} activate"
        yield " exit-address-family"


def _programs() -> dict[str, Path]:
    folders = os.pathsep.join([*os.get_exec_path(), "/usr/lib/frr", str(_CHECKOUT_TOOLS)])
    found = {}
    for name in (*launch.SOCKETS, "vtysh"):
        if (path := shutil.which(name, path=folders)) is None:
            remedy = "install the package frr, or in a checkout run `python3 -m scripts.tools test`"
            raise PecmpError(f"--routing bgp needs FRR, and there is no {name}", remedy=remedy)
        found[name] = Path(path).absolute()
    return found
