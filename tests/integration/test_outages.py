"""Changes and healing on real packets, while daemons are dead or frozen."""

from dataclasses import replace

import pytest

from pecmp.errors import PecmpError
from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, Down
from pecmp_lab.workloads import RequestResponse
from tests.integration.test_healing import new_flows_meet, until_metric, with_traffic

FABRIC = """
name: racks
clos: {racks_per_pod: 3, hosts_per_rack: 1, leaves_per_pod: 4}
policy: {auto_drain: true}
"""
TOPOLOGY = parse_fabric(FABRIC).topology
OPTIONS = {"min_rto": 0.05, "arguments": {"controller": ["--lease=500ms", "--linger=50ms"]}}


async def until(lab, condition):
    async with lab.operator() as operator:
        async for status in operator.follow():
            if status and condition(status):
                return status
    return None


async def test_a_black_hole_is_drained_beside_a_dead_leaf_and_a_frozen_agent(start_lab):
    lab = await start_lab(TOPOLOGY, separate=["leaf4", "h3"], **OPTIONS)
    await until_metric(lab, "mqtt_connected")
    await lab.daemons["switchemu-leaf4"].kill()
    await lab.inject(Down("leaf4"))
    lab.daemons["agent-h3"].pause()
    fault = await lab.inject(Blackhole("leaf1"))
    await with_traffic(lab, until(lab, lambda status: "leaf1" in status.auto_drained))
    async with lab.operator() as operator:
        await operator.drain("leaf2", toward="tor3")
        assert "stays drained: leaf1" in (await operator.rollback(1)).notes
        assert [node.name for node in (await operator.status()).nodes if node.evicted] == ["h3"]
    assert not await new_flows_meet(lab, fault)
    await lab.daemons["agent-h3"].kill()


async def test_hosts_behind_a_frozen_switch_still_escape_what_it_sends_them_into(start_lab):
    topology = replace(TOPOLOGY, policy=replace(TOPOLOGY.policy, auto_drain=False))
    lab = await start_lab(topology, separate=["tor1"], **OPTIONS)
    await lab.daemons["switchemu-tor1"].kill()  # its datapath goes on
    async with lab.operator() as operator, RequestResponse(lab["h1"], lab["h2"], 64) as load:
        await load.progress()
        assert (await operator.drain("leaf1")).lagging == ["h1", "tor1"]
        fault = await lab.inject(Blackhole("leaf1"))
        await load.progress(size=3 * load.size)
        assert fault.victims()  # all 64 miss the leaf once in 10^8 runs
        await lab.daemons["switchemu-tor1"].start()
        assert (await operator.wait_converged(lab.nodes, timeout=60)).version == 2

        [link] = topology.links_between("h1", "tor1")
        links = (replace(x, b_port="to-hl") if x == link else x for x in topology.links)
        with pytest.raises(PecmpError, match=r"aborted.*tor1 has no interface 'to-hl'"):
            await operator.apply(replace(topology, links=tuple(links)))
        await load.progress(size=2 * load.size)
