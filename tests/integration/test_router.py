"""The Linux datapath beside the real FRR, under the agents' connections."""

import json
import subprocess

import pytest

from pecmp_lab import Down
from pecmp_lab.frr import routers
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import Datagrams, RequestResponse
from pecmp_runtime.netns import entered
from tests.support import FABRICS

pytestmark = pytest.mark.needs("zebra", "bgpd", "bfdd", "vtysh", "ip")

LEAVES = {"leaf1", "leaf2", "leaf3", "leaf4"}
FLOWS = 96  # all miss one leaf of four once in 10^12 runs


@pytest.fixture
async def lab(shared_lab):
    patient = {"controller": ["--linger", "100ms", "--patience", f"{PATIENCE}s"]}
    lab = await shared_lab(
        FABRICS / "leaf-spine.yaml", routing="bgp", min_rto=0.2, arguments=patient
    )
    await routers.wait_converged(lab.record, lab.topology)
    return lab


def leaves_in_rows(lab):
    """The leaves to which pecmp's routes on tor1 lead, for each family."""
    with entered(lab["tor1"].netns):
        shown = [
            subprocess.check_output(
                ["ip", family, "-json", "route", "show", "table", "all", "proto", "236"]
            )
            for family in ("-4", "-6")
        ]
    return [
        {
            hop.get("dev", "")[3:]
            for route in json.loads(own)
            for hop in route.get("nexthops", [route])
        }
        & LEAVES
        for own in shown
    ]


async def rows_have(lab, leaves):
    def agree():
        return leaves_in_rows(lab) == [leaves, leaves]

    await until(agree, f"tor1's rows to lead to {sorted(leaves)}")


async def leaves_crossed(lab, load):
    await load.progress(size=2 * load.size)
    with lab.record_paths() as seen:
        await load.progress(size=2 * load.size)
    by_flow = seen.paths()
    paths = [by_flow[flow.packet] for flow in load.flows]
    assert {len(path) for path in paths} == {5}
    return {path[2] for path in paths}


async def announce(lab, leaf, on):
    shutdown = f"{'no ' * on}neighbor to-tor2 shutdown"
    await lab[leaf].run("vtysh", "-c", "configure", "-c", "router bgp", "-c", shutdown)


async def test_rows_follow_bgp_across_restarts_of_frr_the_daemon_and_a_link(lab):
    async with RequestResponse(lab["h1"], lab["h2"], FLOWS, think=0.2) as load:
        assert await leaves_crossed(lab, load) == LEAVES
        await announce(lab, "leaf1", False)  # leaf1's way to h2 now leads back through tor1
        await rows_have(lab, LEAVES - {"leaf1"})
        assert await leaves_crossed(lab, load) == LEAVES - {"leaf1"}

        for name in ("controller", "switchemu"):
            await lab.daemons[name].kill()
        await announce(lab, "leaf1", True)
        await announce(lab, "leaf2", False)
        await lab.daemons["switchemu"].start()
        await rows_have(lab, LEAVES - {"leaf2"})
        await lab.daemons["controller"].start()
        await announce(lab, "leaf2", True)

        await lab.daemons["frr-tor1"].stop()
        await rows_have(lab, set())
        await lab.daemons["frr-tor1"].start()
        await rows_have(lab, LEAVES)
        await lab.inject(Down("tor1", toward="leaf3"))
        await rows_have(lab, LEAVES - {"leaf3"})
        await lab.heal()
        await rows_have(lab, LEAVES)
        await load.progress()


async def test_a_drain_moves_only_marked_traffic(lab):
    h1, h2 = lab["h1"], lab["h2"]
    async with (
        lab.operator() as operator,
        RequestResponse(h1, h2, FLOWS, version=6, think=0.2) as marked,
        Datagrams(h1, h2, FLOWS, rate=5) as plain,
    ):
        await operator.wait_converged(lab.nodes, PATIENCE)
        await operator.drain("leaf4")
        assert await leaves_crossed(lab, marked) == LEAVES - {"leaf4"}
        assert await leaves_crossed(lab, plain) == LEAVES
        await operator.undrain("leaf4")
