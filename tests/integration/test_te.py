import pytest

from pecmp.compiler import compile_fabric
from pecmp.paths import trace
from pecmp_lab import running_lab
from pecmp_lab.experiments import te
from pecmp_lab.experiments.result import Options
from pecmp_lab.workloads import Datagrams
from tests.unit.te.support import MESH, demands, engineered, fabric


async def test_link_loads_follow_the_solution_and_carry_what_ecmp_drops():
    """Hashing alone breaks the tolerance less than once in a million runs."""
    result = await te.run(Options(quick=True))
    assert result.data["error"] < te.TOLERANCE
    assert result.data["delivered"]["te"] > 0.98
    assert result.data["delivered"]["ecmp"] < 0.95
    assert result.ok


@pytest.mark.parametrize(("datapath", "version"), [("bpf", 4), ("scapy", 6)])
async def test_two_sources_detour_through_each_other_on_the_wire(datapath, version):
    """By destination alone, b could send nothing through a. A path goes unused once in 10^9."""
    wanted, options = demands(("a", "d", 9), ("b", "d", 3)), {"paths": "transit", "spread": 1}
    topology = engineered(fabric(MESH), wanted, by_source=True, **options)
    plan = compile_fabric(topology)
    async with running_lab(fabric(MESH), datapath=datapath, agent=False) as lab:
        async with lab.operator() as operator:
            await operator.apply(topology)
        for source in ("ha", "hb"):
            load = Datagrams(lab[source], lab["hd"], 64, version=version, rate=4, limit=1)
            with lab.record_paths() as seen:
                async with load:
                    await load.finish()
                    await load.settle(10)
            paths = seen.paths()
            taken = [paths[flow.packet] for flow in load.flows]
            assert taken == [trace(plan, flow.packet).nodes for flow in load.flows]
            assert len(set(taken)) == 3
            assert load.lost == 0
