"""Programs that know nothing of pecmp, through `lab exec`, on both datapaths."""

import asyncio
import json
import random
import re

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab.workloads import Datagrams
from tests.support import pecmp, pecmp_json

# Every path has a link of smaller MTU, beyond the sender's sight.
FABRIC = """
name: narrow
hosts: [h1, h2]
switches: [tor1, tor2, leaf1, leaf2, leaf3]
links:
  - [h1, tor1]
  - [h2, tor2]
  - [tor1, leaf1]
  - [tor1, leaf2]
  - [tor1, leaf3]
  - {ends: [tor2, leaf1], mtu: 1400}
  - {ends: [tor2, leaf2], mtu: 1400}
  - {ends: [tor2, leaf3], mtu: 1400}
"""
TOPOLOGY = parse_fabric(FABRIC).topology
BODY = random.Random(1).randbytes(20_000).hex()

pytestmark = pytest.mark.parametrize("version", [4, 6])


@pytest.fixture(params=["bpf", "scapy"])
async def lab(request, shared_lab):
    lab = await shared_lab(TOPOLOGY, datapath=request.param, min_rto=0.2)
    for host in lab.hosts:  # so that each test has to discover the path's MTU
        for family in ("-4", "-6"):
            await host.run("ip", family, "route", "flush", "cache")
    return lab


async def execute(lab, node, *command):
    arguments = "lab", "exec", "--lab", lab.name, node, "--", *command
    return (await asyncio.to_thread(pecmp, *arguments, timeout=120)).stdout


async def checksum_errors(host):
    counters = await host.run("nstat", "--zeros", "--ignore", "--noupdate", "--json", "*CsumErrors")
    return sum(json.loads(counters.stdout)["kernel"].values())


@pytest.mark.needs("curl")
async def test_curl(lab, version):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(f"HTTP/1.0 200 OK\r\nContent-Length: {len(BODY)}\r\n\r\n{BODY}".encode())

    await lab["h2"].start_server(serve, 80)
    assert await execute(lab, "h1", "curl", f"-{version}sS", "--noproxy", "*", "http://h2/") == BODY
    route = await lab["h2"].run("ip", "route", "get", lab["h1"].address(version))
    assert "mtu 1400" in route.stdout
    assert await checksum_errors(lab["h1"]) == 0


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@pytest.mark.needs("iperf3")
async def test_iperf3(lab, version, protocol):
    lab["h2"].spawn("iperf3", "--server", "--one-off")
    await lab["h2"].wait_listening(5201)
    # In reverse, the receiver says when it has had enough. The rate is one that Scapy forwards.
    shape = "--reverse", "--bytes", 12_000, "--length", 1200, "--bitrate", "400K"
    udp = ["--udp"] if protocol == "udp" else []
    output = await execute(lab, "h1", "iperf3", f"-{version}", "-c", "h2", "--json", *shape, *udp)
    result = json.loads(output)["end"]
    assert result["sum_received"]["bytes"] >= 12_000
    assert result["sum_received"].get("lost_packets", 0) == 0
    assert await checksum_errors(lab["h1"]) == 0


async def test_a_datagram_of_4000_bytes(lab, version):
    async with Datagrams(lab["h1"], lab["h2"], 4, version=version, size=4000, rate=10) as load:
        # The first may be lost while the sender learns the path's MTU.
        await load.progress(size=3 * 4000)
    assert await checksum_errors(lab["h2"]) == 0


@pytest.mark.needs("traceroute")
async def test_traceroute_agrees_with_trace(lab, version, tmp_path):
    (tmp_path / "fabric.yaml").write_text(FABRIC)
    for port in (40001, 40002):
        # Fixed ports make every probe part of one flow.
        probes = "--udp", "--port=7", f"--sport={port}", "--queries=1", "--wait=30,0,0"
        output = await lab["h1"].run("traceroute", f"-{version}", *probes, "h2")
        hops = re.findall(r"^ *\d+ +(\S+)", output.stdout, re.MULTILINE)
        flow = "--protocol=udp", "--dport=7", f"--sport={port}", *["--ipv6"] * (version == 6)
        predicted = pecmp_json("trace", tmp_path / "fabric.yaml", "h1", "h2", *flow)
        assert ["h1", *hops] == predicted["path"]
