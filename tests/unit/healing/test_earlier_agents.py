"""A real controller, and agents that know only what the first release's did."""

import asyncio
from collections import Counter

import pytest

from pecmp.errors import PecmpError
from pecmp_proto.v1 import probe_pb2 as pb
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from tests.unit.controller.rig import Rig, fabric


async def obey(session, wire, orders):
    async with session.controllers.leader() as channel:
        call = ProbeServiceStub(channel).TakeOrders()
    await call.write(pb.ProbeAnswer(node=session.node))
    async for order in call:
        orders.append(order)
        sent = {target.path: order.send.rounds for target in order.send.targets}
        wire.update(sent)
        port = 7 if order.HasField("listen") else 0
        await call.write(
            pb.ProbeAnswer(port=port, counts=wire if order.HasField("count") else sent)
        )


async def test_they_still_probe_but_are_left_out_of_a_check_and_nothing_is_accused(tmp_path):
    rig, wire, orders = Rig(tmp_path, fabric()), Counter(), []
    await rig.start_controller()
    await rig.start_nodes("h1", "h2")
    await rig.converged_but(*(switch.name for switch in rig.topology.switches))
    agents = [asyncio.create_task(obey(rig.sessions[h], wire, orders)) for h in ("h1", "h2")]
    try:
        async with asyncio.timeout(60):
            while not isinstance(
                findings := await attempt(rig.operator.probe(rounds=2)), pb.Findings
            ):
                await asyncio.sleep(0.01)
        assert (findings.sent, findings.lost, findings.violations) == (16, 0, [])
        assert findings.notes == ["the agents of h1, h2 are too old to see rewritten selectors"]
        orders.clear()
        with pytest.raises(PecmpError, match="left out h1, h2: its agent is of an earlier release"):
            await rig.operator.check()
        assert not any(order.HasField("send") for order in orders)
        assert not any(node.problems for node in (await rig.operator.status()).nodes)
    finally:
        for agent in agents:
            agent.cancel()
        await asyncio.wait(agents)
        await rig.close()


async def attempt(call):
    """Probing fails until both agents have called."""
    return (await asyncio.gather(call, return_exceptions=True))[0]
