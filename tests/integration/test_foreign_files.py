"""Another tool's file as a running lab."""

import socket

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import running_lab
from pecmp_lab.workloads import Bulk, Datagrams

CONTAINERLAB = """
topology:
  nodes: {leaf1: {kind: srl}, leaf2: {kind: srl}, h1: {kind: linux}, h2: {kind: linux}}
  links:
    - endpoints: ["leaf1:e1-1", "leaf2:e1-1"]
    - endpoints: ["leaf1:e1-3", "leaf2:e1-3"]
    - endpoints: ["h1:eth1", "leaf1:e1-2"]
    - endpoints: ["h2:eth1", "leaf2:e1-2"]
"""
MTU = 9500


@pytest.mark.parametrize("datapath", ["bpf", "scapy"])
async def test_packets_of_containerlabs_default_mtu_cross_whole(datapath):
    async with running_lab(parse_fabric(CONTAINERLAB).topology, datapath=datapath) as lab:
        for version, header in ((4, 20), (6, 40)):
            ends = lab["h1"], lab["h2"]
            with lab.record_paths() as seen:
                async with Datagrams(
                    *ends, 4, version=version, size=MTU - header - 8, limit=2
                ) as udp:
                    await udp.finish()
                    await udp.settle(10)
            assert udp.lost == 0
            assert not any(packet.fragment for packet in seen.journeys())
            async with Bulk(*ends, version=version, size=300_000) as tcp:
                await tcp.finish()
                segment = tcp.flows[0].client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
            assert segment == MTU - header - 32  # TCP's header, with timestamps
