"""Lanes on real packets, where no two switches hash alike and no hash is symmetric.

What a connection tried is read off the wire. The control is the same fabric with rotated rows.
"""

import asyncio
from dataclasses import replace

import pytest

from pecmp.formats import load_fabric, parse_fabric
from pecmp.hashing import HashSpec
from pecmp.topology import OffsetScheme
from pecmp_lab import Blackhole
from pecmp_lab.waiting import until
from pecmp_lab.workloads import RequestResponse
from tests.integration.connections import CALM
from tests.support import shared


def with_unrelated_hashes(topology, offsets=OffsetScheme.AUTO):
    def rehashed(nodes, first):
        seeded = enumerate(nodes, start=first)
        return tuple(replace(n, hash=HashSpec(seed=seed, symmetric=False)) for seed, n in seeded)

    hosts, switches = rehashed(topology.hosts, 100), rehashed(topology.switches, 200)
    policy = replace(topology.policy, offsets=offsets, best_effort=offsets.rotates)
    return replace(topology, hosts=hosts, switches=switches, policy=policy)


def shared_leaves():
    return parse_fabric("clos: {leaves_per_pod: 4, dual_homed: shared}").topology


def public():
    """Dual-homed servers under MLAG pairs, with two spines."""
    return load_fabric(shared("cases/fabrics/public-09.yaml")).topology


def rows_hit(fault, *loads):
    """For each connection, on how many rows the fault has dropped its packets, either way."""
    victims = fault.victims()
    ways = ((flow.packet, flow.packet.reply()) for load in loads for flow in load.flows)
    return [len({d.packet.dscp for way in both for d in victims.get(way, ())}) for both in ways]


@pytest.mark.parametrize(
    ("fabric", "datapath", "count", "faults"),
    [
        (public, "bpf", 100, [("s5",), ("s6", "s3"), ("s6", "s2")]),
        (public, "scapy", 40, [("s5",)]),
        (shared_leaves, "bpf", 100, [("leaf1",), ("tor2b",)]),
    ],
)
async def test_one_re_path_takes_both_directions_off_the_fault(
    start_lab, fabric, datapath, count, faults
):
    lab = await start_lab(with_unrelated_hashes(fabric()), datapath=datapath, **CALM)
    assert (await lab.plan()).selectors.lanes
    ends = lab.hosts[0], lab.hosts[-1]
    for place in faults:
        async with (
            RequestResponse(*ends, count // 2, version=4, think=0.1) as ipv4,
            RequestResponse(*ends, count // 2, version=6, think=0.1) as ipv6,
        ):
            await asyncio.gather(ipv4.progress(), ipv6.progress())
            fault = await lab.inject(Blackhole(*place))
            await asyncio.gather(*(load.progress(size=3 * load.size) for load in (ipv4, ipv6)))
            # A quarter or more cross each fault; none does once in 10^12 runs.
            assert max(rows_hit(fault, ipv4, ipv6)) == 1, place
            await lab.heal()


async def test_with_rotated_rows_a_re_path_can_meet_the_fault_again(start_lab):
    lab = await start_lab(with_unrelated_hashes(public(), OffsetScheme.SPREAD), **CALM)
    async with RequestResponse(lab.hosts[0], lab.hosts[-1], 200, think=0.1) as load:
        await load.progress()
        fault = await lab.inject(Blackhole("s5"))
        await until(lambda: max(rows_hit(fault, load)) > 1, "a connection to be hit on two rows")
        await lab.heal()
