"""The leader is lost at each step of a rollout, and then etcd's quorum, while traffic flows."""

import asyncio

import pytest

from pecmp_lab.faults import Blackhole
from pecmp_lab.workloads import RequestResponse
from tests.etcd import running_etcd
from tests.integration.succession import FABRIC, running_controllers
from tests.integration.test_recovery import lossless_traffic
from tests.support import pecmp
from tests.unit.controller.rig import STEPS

pytestmark = pytest.mark.needs("etcd")


@pytest.mark.timeout(400)
async def test_no_packet_is_lost_with_the_leader_or_the_quorum(start_lab):
    """A frozen leader is cut off from all, closes no connection, and wakes to go on writing."""
    with running_etcd(3) as etcd, running_controllers(etcd.place()) as controllers:
        await controllers.ready()
        lab = await start_lab(FABRIC, controller=controllers.address, min_rto=0.2)
        async with lossless_traffic(lab), lab.operator() as operator:
            for step, fate in STEPS.items():
                for blow in ("SIGKILL", "SIGSTOP"):
                    before = await controllers.strike(operator, blow, step)
                    await asyncio.to_thread(etcd.expire, controllers.place)
                    after = await controllers.settled(operator, but=before.leader)
                    await controllers.revive(before.leader, blow)
                    assert (await operator.history(1)).versions[0].state == fate, (blow, step)
                    assert (after.drained != before.drained) == (fate == "live")
                    assert {node.version for node in after.nodes} == {after.version}
            etcd.kill(1, 2)
            refusal = await asyncio.to_thread(pecmp, "drain", "leaf2", "--lab", lab.name, code=1)
            assert "has no quorum" in refusal.stderr
        async with RequestResponse(lab["h1"], lab["h2"], 64) as load:
            await load.progress()
            fault = await lab.inject(Blackhole("leaf2"))
            await load.progress(size=2 * load.size)
            assert fault.victims()  # all 64 miss one leaf of four with odds of 1 in 10^8
