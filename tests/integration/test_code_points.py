"""A fabric that runs an earlier release's plan moves to today's code points under traffic."""

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp_agent.client import AgentClient
from pecmp_lab.workloads import Datagrams
from tests.integration.connections import CALM
from tests.support import ROOT


async def test_marked_datagrams_change_their_code_point_and_none_is_lost(start_lab):
    old = planfile.load(ROOT / "tests/compatibility/a177894/plans/rotated.json")
    new = compile_fabric(old.topology, old)
    lab = await start_lab(old, **CALM)
    source, target = lab.hosts[0], lab.hosts[-1]
    async with Datagrams(source, target, count=8, rate=200) as load:
        for flow in load.flows:
            AgentClient(source.netns).call("repath", flow.sender)
        await load.progress(size=640)
        with lab.record_paths() as seen:
            await load.progress(size=640)
            async with lab.operator() as operator:
                await operator.apply(new)
            await load.progress(size=640)
        await load.settle()
        assert load.lost == 0
    journeys = seen.journeys()
    for flow in load.flows:
        before, after = sorted(journeys[flow.packet], key=lambda way: way.first)
        _, selector = old.selectors.decode(before.packet)
        assert after.packet.dscp == new.selectors.codes[1][selector]
        assert after.packet.dscp not in old.selectors.codes[1][: selector + 1]
        assert after.nodes == before.nodes
