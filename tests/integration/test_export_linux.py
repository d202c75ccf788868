"""The Linux export, loaded with the real tools into namespaces that hold nothing but cables."""

import asyncio
import re
import shutil
import socket
import subprocess
from contextlib import aclosing
from typing import ClassVar

import pytest
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_TO_TBL, fibmsg

from pecmp.export import Match, export_linux
from pecmp.export.linux import PROTOCOL
from pecmp.formats import parse_fabric
from pecmp.paths import hop_paths
from pecmp_lab.daemons import standard_daemons
from pecmp_lab.faults import Blackhole
from pecmp_lab.netlink import route_socket
from pecmp_lab.options import LabOptions
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import RequestResponse
from pecmp_runtime.netns import entered
from tests.support import FABRICS

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("ip", "nft", "sysctl"))), reason="needs iproute2 and nftables"
)

DSCP_RULE = re.compile(r"rule add priority (\d+) dscp (\d+) table (\d+) protocol (\d+)\n")
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
IPV6_FLOWINFO_SEND = 33
FLOWS = 64


class DscpRule(fibmsg):
    nla_map: ClassVar = (*fibmsg.nla_map, (25, "FRA_DSCP", "uint8"))


def run(node, command, text=None):
    with entered(node.netns):
        done = subprocess.run(command.split(), input=text, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done


async def load_batch(node, version, text):
    """iproute2 before 6.13 cannot parse `dscp` rules, so those then go over netlink."""
    usage = subprocess.run(["ip", "rule", "help"], capture_output=True, text=True).stderr
    rules = [] if "dscp" in usage else DSCP_RULE.findall(text)
    run(
        node,
        "ip -batch -" if version == 4 else "ip -6 -batch -",
        DSCP_RULE.sub("", text) if rules else text,
    )
    async with route_socket(node.netns) as netlink:
        for rule in rules:
            message = DscpRule()
            names = "FRA_PRIORITY", "FRA_DSCP", "FRA_TABLE", "FRA_PROTOCOL"
            attrs = list(zip(names, map(int, rule), strict=True))
            message.update(family=FAMILIES[version], action=FR_ACT_TO_TBL, attrs=attrs)
            flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE
            async for _ in await netlink.nlm_request(message, RTM_NEWRULE, flags):
                pass


async def load(lab, files):
    for switch in lab.topology.switches:
        node = lab[switch.name]
        run(node, "sysctl -p -", files[f"{node.name}.sysctl.conf"])
        await load_batch(node, 4, files[f"{node.name}.batch"])
        await load_batch(node, 6, files[f"{node.name}.ipv6.batch"])
        if f"{node.name}.nft" in files:
            run(node, "nft -f -", files[f"{node.name}.nft"])
    await lab.wait_for_traffic()


def strip(lab):
    """Removes all that the lab gave its switches."""
    for switch in lab.topology.switches:
        ports = [port.name for port in lab.topology.ports[switch.name]]
        flushes = [f"address flush dev {port} scope global\n" for port in ("lo", *ports)]
        run(lab[switch.name], "ip -batch -", "".join(["route flush table main\n", *flushes]))
        run(lab[switch.name], "ip -6 route flush table main scope global protocol static")
        assert "via" not in run(lab[switch.name], "ip route show table all").stdout


async def start_agents(lab):
    """A controller and agents, as beside real routers: no switch ever connects."""
    options = LabOptions(min_rto=0.2).settled(lab.topology)
    daemons = standard_daemons(lab.record, lab.topology, options)
    await asyncio.gather(*(lab.add_daemon(*one) for one in daemons if one[0] != "switchemu"))
    hosts = {host.name for host in lab.hosts}
    async with (
        asyncio.timeout(PATIENCE),
        lab.operator() as operator,
        aclosing(operator.follow()) as statuses,
    ):
        async for status in statuses:
            if status and status.version and hosts <= {n.name for n in status.nodes if n.in_sync}:
                return


async def paths_by_code(lab, src, dst, version, codes, by_label=False):
    """For each source port, the nodes that its datagram with each code point really crossed."""
    node, target = lab[src], lab[dst].address(version)

    def send(port, code):
        with node.socket(FAMILIES[version], socket.SOCK_DGRAM) as sender:
            sender.bind((node.address(version), port))
            if version == 4:
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, code << 2)
                sender.sendto(b"x", (target, port))
            else:
                sender.setsockopt(
                    socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0 if by_label else code << 2
                )
                sender.setsockopt(socket.IPPROTO_IPV6, IPV6_FLOWINFO_SEND, by_label)
                sender.sendto(b"x", (target, port, code))

    def arrived():
        return {
            (packet.src_port, way.packet.flow_label if by_label else way.packet.dscp): way.nodes
            for packet, ways in seen.journeys().items()
            for way in ways
            if packet.dst_port == packet.src_port > 0 and way.nodes[-1] == dst
        }

    wanted = {(port, code) for port in range(20000, 20016) for code in codes}
    with lab.record_paths() as seen:
        await until(
            lambda: [send(*one) for one in wanted - arrived().keys()] == [], "the datagrams"
        )
        return arrived()


def warm_up(lab):
    """The kernel passes over a member while its neighbour is being resolved."""
    for name, ports in lab.topology.ports.items():
        lines = []
        for port in ports:
            peer = lab[port.peer]
            address = re.search(
                r"ether (\S+)", run(peer, f"ip link show dev {port.peer_port}").stdout
            )[1]
            lines += [
                f"neighbour replace {ip} lladdr {address} dev {port.name}\n"
                for ip in (peer.ipv4, peer.ipv6)
            ]
        run(lab[name], "ip -batch -", "".join(lines))


@pytest.mark.parametrize(
    ("fabric", "dst", "match"),
    [("three-tier", "h4", Match.DSCP), ("uneven", "h3", Match.FWMARK)],
)
async def test_the_kernel_moves_every_flow_and_follows_hop_selectors(start_lab, fabric, dst, match):
    lab = await start_lab(FABRICS / f"{fabric}.yaml", datapath="none")
    plan = await lab.plan()
    strip(lab)
    for _ in range(2):  # the second time replaces the first
        await load(lab, export_linux(plan, match=match))
    warm_up(lab)
    hops = hop_paths(plan, "h1", dst)
    for version, codes in zip((4, 6), plan.selectors.codes, strict=True):
        start = plan.selectors.start[0]
        successors = [codes[s] for s in plan.selectors.successors[start][:3]]
        wanted = [codes[start], *successors, *(codes[hop.selector] for hop in hops)]
        seen = await paths_by_code(lab, "h1", dst, version, wanted)
        back = await paths_by_code(lab, dst, "h1", version, [codes[start], *successors])
        assert successors
        assert all(nodes[::-1] == seen[key] for key, nodes in back.items())  # Linux hashes alike
        for port in {port for port, _ in seen}:
            between_tors = set(seen[port, codes[start]][2:-2])
            assert all(between_tors.isdisjoint(seen[port, code]) for code in successors)
            assert all(seen[port, codes[hop.selector]] == hop.nodes for hop in hops)


async def test_flow_labels_select_rows(start_lab):
    text = "clos: {leaves_per_pod: 3}\nselector: {field: flow_label}\npolicy: {hop: true}"
    lab = await start_lab(parse_fabric(text).topology, datapath="none")
    plan = await lab.plan()
    strip(lab)
    await load(lab, export_linux(plan))
    paths = {
        plan.selectors.codes[1][hop.selector]: hop.nodes for hop in hop_paths(plan, "h1", "h2")
    }
    seen = await paths_by_code(lab, "h1", "h2", 6, paths, by_label=True)
    assert len(paths) == 3
    assert all(nodes == paths[code] for (_, code), nodes in seen.items())


async def test_the_agent_fails_over_through_kernel_routers_and_only_with_the_rules(start_lab):
    """The odds that none of the 64 flows of a family crosses leaf1 are 0.75**64, or 1e-8."""
    lab = await start_lab(FABRICS / "leaf-spine.yaml", datapath="none")
    strip(lab)
    await load(lab, export_linux(await lab.plan()))
    warm_up(lab)
    await start_agents(lab)
    async with (
        RequestResponse(lab["h1"], lab["h2"], count=FLOWS, version=4) as four,
        RequestResponse(lab["h1"], lab["h2"], count=FLOWS, version=6) as six,
    ):

        async def progress():
            for workload in (four, six) * 2:  # one reply may have passed the leaf already
                await workload.progress()

        await progress()
        fault = await lab.inject(Blackhole("leaf1"))
        await progress()
        assert {packet.src.version for packet in fault.victims()} == {4, 6}
        await lab.heal()

        # The control: the same agents, and routers that ignore their selectors.
        for tor in ("tor1", "tor2"):
            for family in ("-4", "-6"):
                run(lab[tor], f"ip {family} rule flush protocol {PROTOCOL}")
        fault = await lab.inject(Blackhole("leaf1"))

        def dropped_again_after_repathing():
            codes = {p: {s.packet.dscp for s in drops} for p, drops in fault.victims().items()}
            return {packet.src.version for packet, own in codes.items() if len(own) > 1} == {4, 6}

        await until(dropped_again_after_repathing, "re-paths that lead nowhere")
