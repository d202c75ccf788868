"""Weights on real packets."""

import asyncio
import math
import statistics
from collections import Counter

import pytest

from pecmp.formats import parse_fabric
from pecmp.verify import Guarantee, verify
from pecmp_lab import Blackhole, Down
from pecmp_lab.experiments import wcmp
from pecmp_lab.experiments.result import Options
from pecmp_lab.waiting import LabTimeoutError, until
from pecmp_lab.workloads import RequestResponse

# Toward h3 the weights are 1:2:2:1, so a row shifted by one slot would keep two of six in place.
MIXED_SPEEDS = parse_fabric("""
hosts: [h1, h2, h3]
switches: [tor1, tor3, leaf1, leaf2, leaf3, leaf4]
links:
  - [h1, tor1]
  - [h2, tor1]
  - [h3, tor3]
  - {ends: [tor1, leaf1], speed: 200M}
  - {ends: [tor1, leaf2], speed: 200M}
  - {ends: [tor1, leaf3], speed: 200M}
  - {ends: [tor1, leaf4], speed: 100M}
  - {ends: [tor3, leaf1], speed: 100M}
  - {ends: [tor3, leaf2], speed: 200M}
  - {ends: [tor3, leaf3], speed: 200M}
  - {ends: [tor3, leaf4], speed: 200M}
policy: {weights: capacity}
""").topology


@pytest.fixture
async def lab(shared_lab):
    """h2 runs no agent. The long RTO keeps a busy machine from causing re-paths."""
    return await shared_lab(MIXED_SPEEDS, agent=["h1", "h3"], min_rto=0.2)


def matches(counts, shares):
    """Fails by chance once in a million runs for each port."""
    total = sum(counts.values())
    return counts.keys() == shares.keys() and all(
        abs(counts[port] - total * share) < 5 * math.sqrt(total * share * (1 - share))
        for port, share in shares.items()
    )


@pytest.mark.usefixtures("lab_support")
@pytest.mark.parametrize("datapath", ["bpf", "scapy"])
async def test_measured_shares_match_the_weights(datapath):
    data = (await wcmp.run(Options(datapath=datapath, quick=True))).data
    weighted = {"to-leaf1": 1 / 8, "to-leaf2": 2 / 8, "to-leaf3": 5 / 8}
    assert matches(data["WCMP"]["connections"], weighted)
    assert matches(data["ECMP"]["connections"], dict.fromkeys(weighted, 1 / 3))
    assert not matches(data["ECMP"]["connections"], weighted)
    assert len(data["WCMP"]["rates"]) == wcmp.FLOWS


@pytest.mark.parametrize("leaf", ["leaf1", "leaf2"])
async def test_one_repath_leaves_a_dead_leaf(lab, leaf):
    assert verify(await lab.plan()).guarantee is Guarantee.FIRST_RTO
    async with RequestResponse(lab["h1"], lab["h3"], count=120, think=0.1) as load:
        await load.progress()
        fault = await lab.inject(Blackhole(leaf))
        await load.progress(size=3 * load.size)
    victims = fault.victims()
    # A sixth of the flows or more cross the leaf, so none is hit once in 10^9 runs.
    hit = [victims[flow.packet] for flow in load.flows if flow.packet in victims]
    assert {len({drop.packet.dscp for drop in drops}) for drops in hit} == {1}
    # The request and perhaps a tail-loss probe are lost, and the first retransmission is not.
    assert statistics.median(sum(drop.packets for drop in drops) for drops in hit) <= 2


async def test_without_an_agent_flows_stay_on_the_dead_leaf(lab):
    async with RequestResponse(lab["h2"], lab["h3"], count=60, think=0.1) as load:
        await load.progress()
        fault = await lab.inject(Blackhole("leaf2"))

        def retried():
            victims = fault.victims()
            drops = {flow: victims.get(flow.packet, ()) for flow in load.flows}
            return [flow for flow in drops if sum(drop.packets for drop in drops[flow]) >= 3]

        await until(retried, "a second lost retransmission")
        with pytest.raises(LabTimeoutError, match=r"^(\d+) of \1 flows are stuck"):
            await load.progress(retried(), size=2 * load.size, timeout=0.5)


async def test_weights_follow_a_drain_and_a_lost_link(lab):
    def by_leaf(plan):
        ports, row = plan.topology.ports["tor1"], plan.route("tor1", "h3").matrix.rows[0]
        return {leaf: n / len(row) for leaf, n in Counter(ports[p].peer for p in row).items()}

    async with lab.operator() as operator, asyncio.timeout(60):
        await operator.drain("leaf2")
        assert by_leaf(await operator.plan()) == {"leaf1": 1 / 4, "leaf3": 2 / 4, "leaf4": 1 / 4}
        await operator.undrain("leaf2")

        # The loss is one switch further on, where tor1 cannot see it.
        await lab.inject(Down("leaf4", toward="tor3"))
        async for _ in operator.watch():
            if by_leaf(await operator.plan()) == {"leaf1": 1 / 5, "leaf2": 2 / 5, "leaf3": 2 / 5}:
                break
