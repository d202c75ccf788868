"""The last release beside this checkout, on real packets. `make test-upgrade` runs it.

Each lab is started by the old release, so its maps, its store and its record are the old release's.
"""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from pecmp_lab import Blackhole, Lab
from pecmp_lab.workloads import Bulk, Datagrams, RequestResponse
from tests.compatibility.releases import RELEASES, install
from tests.support import FABRICS

pytestmark = [pytest.mark.timeout(900), pytest.mark.needs("git")]

NODES = "switchemu", "agent"
FLOWS = 64  # all miss one leaf of four once in 10^8 runs


@pytest.fixture(scope="module")
def old_pecmp():
    return install(RELEASES[-1]) / ".venv/bin/pecmp"


@pytest.fixture
async def lab(old_pecmp, lab_support, tmp_path, monkeypatch):
    monkeypatch.setenv("PECMP_LAB_DIR", str(tmp_path))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    fabric = FABRICS / "leaf-spine.yaml"
    subprocess.run([old_pecmp, "lab", "up", fabric, "--lab=old", "--min-rto=200ms"], check=True)
    lab = Lab.attach("old")
    yield lab
    await lab.down()


async def upgrade(lab, name):
    old = lab.daemons.pop(name)
    assert old.command[0] != sys.executable
    await old.stop()
    return await lab.add_daemon(name, [sys.executable, *old.command[1:]])


async def converge(lab):
    async with lab.operator() as operator:
        await operator.wait_converged(lab.nodes, 60)


async def fail_over(lab, leaf, *loads):
    fault = await lab.inject(Blackhole(leaf))
    for load in loads * 2:  # one reply may have passed the leaf already
        await load.progress()
    assert fault.victims()
    await lab.heal()


@pytest.mark.parametrize("upgraded", [["controller"], NODES], ids=["new controller", "new nodes"])
async def test_old_and_new_roll_out_together(lab, old_pecmp, upgraded):
    def old_command(*arguments):
        return json.loads(subprocess.check_output([old_pecmp, *arguments, "--lab=old", "--json"]))

    async with RequestResponse(lab["h1"], lab["h2"], FLOWS) as load:
        for name in upgraded:
            await upgrade(lab, name)
        await converge(lab)
        async with lab.operator() as operator:
            await operator.drain("leaf1")
        assert old_command("status")["drained"] == ["leaf1"]
        await load.progress()
        with lab.record_paths() as recorder:
            await load.progress()
            await load.progress()
        crossed = {node for path in recorder.paths().values() for node in path}
        assert crossed & {"leaf1", "leaf2"} == {"leaf2"}
        await fail_over(lab, "leaf2", load)
        old_command("undrain", "leaf1")
        await converge(lab)
        await fail_over(lab, "leaf3", load)


async def test_an_upgrade_under_traffic_leaves_no_connection_lost_or_unprotected(lab):
    async def protected():
        return (await lab.metrics("agent")).total("pecmp_agent_connections")

    async with (
        RequestResponse(lab["h1"], lab["h2"], FLOWS) as exchanges,
        Bulk(lab["h2"], lab["h1"], 16, version=6, rate=200_000) as transfers,
    ):
        await exchanges.progress()
        await transfers.progress()
        assert await protected() == 2 * (FLOWS + 16)
        for name, leaf in zip(("controller", *NODES), ("leaf1", "leaf2", "leaf3"), strict=True):
            daemon = await upgrade(lab, name)
            await converge(lab)
            assert name == "controller" or "adopted" in daemon.log
            assert await protected() == 2 * (FLOWS + 16)
            await fail_over(lab, leaf, exchanges, transfers)


async def test_old_agents_ignore_path_health_and_take_it_up_when_upgraded(lab):
    async def apply(path_health):
        policy = replace(lab.topology.policy, path_health=path_health)
        async with lab.operator() as operator:
            await operator.apply(replace(lab.topology, policy=policy))
        await converge(lab)

    async with (
        RequestResponse(lab["h1"], lab["h2"], FLOWS) as exchanges,
        Datagrams(lab["h1"], lab["h2"], FLOWS, rate=10) as streams,
    ):
        await upgrade(lab, "controller")
        await converge(lab)
        for path_health in True, False, True:
            await apply(path_health)
        assert "adopted" in (await upgrade(lab, "agent")).log
        await converge(lab)
        await streams.settle()
        assert not streams.lost
        streams.resume()
        await fail_over(lab, "leaf1", exchanges, streams)
