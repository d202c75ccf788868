"""The switch daemon in a lab: what the tables of packet cases cannot show."""

import asyncio
import json
import socket
import struct

import pytest

from pecmp.formats import parse_fabric
from pecmp.paths import hop_paths
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk, Datagrams
from pecmp_runtime.netns import entered
from tests.support import pecmp

# Selectors in the flow label; every path is shaped at tor1 and narrows at tor2.
TOPOLOGY = parse_fabric("""
hosts: [h1, h2]
switches: [tor1, tor2, leaf1, leaf2]
links:
  - [h1, tor1]
  - [h2, tor2]
  - {ends: [tor1, leaf1], speed: 10M}
  - {ends: [tor1, leaf2], speed: 10M}
  - {ends: [tor2, leaf1], mtu: 1300}
  - {ends: [tor2, leaf2], mtu: 1300}
policy: {hop: true}
selector: {field: flow_label}
""").topology


@pytest.fixture(params=["bpf", "scapy"])
async def lab(request, shared_lab):
    return await shared_lab(TOPOLOGY, datapath=request.param, agent=False)


def received_with_ce(host, version):
    with entered(host.netns):
        if version == 6:
            with open("/proc/thread-self/net/snmp6") as file:
                return int(dict(map(str.split, file))["Ip6InCEPkts"])
        with open("/proc/thread-self/net/netstat") as file:
            names, values = (line.split() for line in file if line.startswith("IpExt"))
        return int(values[names.index("InCEPkts")])


@pytest.mark.parametrize("version", [4, 6])
async def test_a_queue_marks_tcp_and_the_receiver_sees_it(lab, version):
    async def marks():
        return (await lab.metrics()).total("pecmp_switch_port_ecn_marks_total", node="tor1")

    h1, h2 = lab["h1"], lab["h2"]
    counted, seen = await marks(), received_with_ce(h2, version)
    async with Bulk(h1, h2, count=8, version=version):
        await until(lambda: received_with_ce(h2, version) >= seen + 10, "marks")
    assert await marks() >= counted + 10


@pytest.mark.needs("ip")
async def test_tcp_without_df_is_fragmented_and_arrives_intact(lab):
    setting = "/proc/sys/net/ipv4/ip_no_pmtu_disc"
    await lab["h1"].run("ip", "route", "flush", "cache")
    await lab["h1"].run("tee", setting, input="1")
    try:
        with lab.capture("h2") as capture:
            async with Bulk(lab["h1"], lab["h2"], size=100_000) as transfer:
                await transfer.finish()
    finally:
        await lab["h1"].run("tee", setting, input="0")
    ipv4 = [frame.data for frame in capture.frames if frame.data[12:14] == b"\x08\x00"]
    assert sum(bool(data[20] & 0x20) for data in ipv4) >= 10  # more fragments


async def test_a_flow_label_names_the_path(lab):
    plan, h1, h2 = await lab.plan(), lab["h1"], lab["h2"]
    paths = hop_paths(plan, "h1", "h2")
    assert len(paths) == 2
    sender = h1.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
    receiver = h2.socket(socket.AF_INET6, socket.SOCK_RAW, 253)  # a protocol for experiments
    receiver.setblocking(False)
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, host.ipv6) for host in (h1, h2))
    for path in paths:
        label = plan.selectors.codes[0][path.selector]  # the first version is in bank 0
        header = struct.pack("!IHBB", 6 << 28 | label, 1, 253, 64) + addresses
        with lab.record_paths() as seen:
            async with asyncio.timeout(30):
                sender.sendto(header + b"x", (h2.ipv6, 0))
                await asyncio.get_running_loop().sock_recv(receiver, 9)
            assert [nodes for flow, nodes in seen.paths().items() if flow.protocol == 253] == [
                path.nodes
            ]


@pytest.mark.needs("ip")
async def test_only_the_bpf_datapath_forwards_without_its_daemon(lab):
    daemon, h1, h2 = lab.daemons["switchemu"], lab["h1"], lab["h2"]
    async with Datagrams(h1, h2, count=4, rate=100) as load:
        await load.progress()
        await daemon.kill()
        for node in lab.nodes.values():  # hosts must find their gateways again, too
            await node.run("ip", "neighbour", "flush", "all")
        sent = load.sent
        await until(lambda: load.sent > sent + 40, "datagrams to be sent")
        await daemon.start()
        async with lab.operator() as operator:
            await operator.wait_converged([switch.name for switch in TOPOLOGY.switches])
        await load.progress()
        await load.settle(30 if lab.record.datapath == "bpf" else 0)
    assert (load.lost == 0) if lab.record.datapath == "bpf" else (load.lost > 40)


async def test_one_process_serves_a_hundred_switches(start_lab):
    leaves = [f"leaf{number}" for number in range(98)]
    uplinks = [[tor, leaf] for tor in ("tor1", "tor2") for leaf in leaves]
    links = [["h1", "tor1"], ["h2", "tor2"], *uplinks]
    fabric = {"hosts": ["h1", "h2"], "switches": ["tor1", "tor2", *leaves], "links": links}
    lab = await start_lab(parse_fabric(json.dumps(fabric)).topology, agent=False)
    assert {name for name in lab.daemons if name.startswith("switchemu")} == {"switchemu"}
    sender = lab["h1"].socket(type=socket.SOCK_DGRAM)
    for first in range(1, 10_000, 500):  # some leaf gets none of these once in 10**42 runs
        for port in range(first, first + 500):
            sender.sendto(b"", (lab["h2"].ipv4, port))
        rows = (await lab.metrics("switchemu")).select("pecmp_switch_row_packets_total", row="0")
        if all(sample.value for sample in rows):
            break
    assert sum(sample.value > 0 for sample in rows) == 100


@pytest.mark.parametrize(
    ("arguments", "code", "complaint"),
    [
        (["--node", "b"], 2, "each switch needs a network namespace of its own"),
        (["--ecn-threshold", "5"], 2, "'5' is not a duration with a unit"),
        (["--netns", "/absent/{node}"], 1, "cannot enter network namespace /absent/a"),
    ],
)
def test_bad_arguments(tmp_path, arguments, code, complaint):
    controller = "--controller", f"unix:{tmp_path}/absent.sock"
    result = pecmp("switchemu", *controller, "--node", "a", *arguments, code=code, timeout=60)
    assert complaint in " ".join(result.stderr.split())
