"""The links that packets really cross: as predicted, and all of them."""

from dataclasses import replace

import pytest

from pecmp.formats import load_fabric
from pecmp.hashing import HashFunction
from pecmp.paths import trace
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.workloads import Datagrams, RequestResponse
from tests.support import FABRICS

LEAF_SPINE = load_fabric(FABRICS / "leaf-spine.yaml").topology
THREE_TIER = load_fabric(FABRICS / "three-tier.yaml").topology


def hashed(topology, **fields):
    def changed(nodes):
        return tuple(replace(node, hash=replace(node.hash, **fields)) for node in nodes)

    return replace(topology, hosts=changed(topology.hosts), switches=changed(topology.switches))


@pytest.mark.parametrize(("datapath", "count"), [("bpf", 8), ("scapy", 2)])
async def test_real_paths_match_forward_for_every_hash_function(start_lab, datapath, count):
    lab = await start_lab(THREE_TIER, datapath=datapath, agent=False)
    variants = [{"function": function} for function in HashFunction]
    for fields in [*variants, {"symmetric": False, "flow_label": True}]:
        async with lab.operator() as operator:
            await operator.apply(hashed(THREE_TIER, **fields), fresh=True)
            plan, status = await operator.plan(), await operator.status()
        codes = plan.selectors.codes[status.bank]
        flows = []
        with lab.record_paths() as recorder:
            for version in (4, 6):
                for dscp in (0, 46, codes[1], codes[-1]):  # plain, reserved, offset and hop
                    options = {"version": version, "limit": 1, "dscp": dscp, "rate": 1000}
                    async with Datagrams(lab["h1"], lab["h4"], count, **options) as load:
                        await load.finish()
                        await load.settle(timeout=60)
                    flows += load.flows
        journeys = recorder.journeys()
        for flow in flows:
            for journey in journeys[flow_of(flow.packet)]:
                predicted = trace(plan, journey.packet)
                assert (journey.nodes, journey.ports) == (predicted.nodes, predicted.ports), fields


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("topology", [LEAF_SPINE, THREE_TIER], ids=lambda topology: topology.name)
async def test_64_streams_use_every_path(shared_lab, topology, version):
    """Both fabrics have four paths; 64 streams miss one of them once in 2 × 10^7 runs."""
    lab = await shared_lab(topology, min_rto=0.2)
    plan = await lab.plan()
    with lab.record_paths() as recorder:
        async with RequestResponse(lab.hosts[0], lab.hosts[-1], 64, version=version) as load:
            await load.progress()
    journeys = recorder.journeys()
    firsts = [journeys[flow.packet][0] for flow in load.flows]
    assert len({journey.nodes for journey in firsts}) == 4
    assert all(journey.nodes == trace(plan, journey.packet).nodes for journey in firsts)
