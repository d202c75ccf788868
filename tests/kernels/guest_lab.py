"""What check_matrix.py runs under each kernel. The CPU is emulated, so the traffic is light."""

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, doctor
from pecmp_lab.waiting import PATIENCE, until
from pecmp_lab.workloads import Datagrams, RequestResponse
from pecmp_runtime import bpf
from tests.support import FABRICS, ROOT

FABRIC = FABRICS / "leaf-spine.yaml"
FLOWS = 48  # of each family; all miss one leaf of four once in a million runs


@pytest.mark.parametrize("source", sorted(ROOT.glob("*/pecmp_*/**/*.bpf.c")), ids=lambda s: s.name)
def test_every_program_loads(source):
    assert bpf.load(source.with_suffix(".o")).programs


def test_doctor_agrees():
    assert [finding for finding in doctor.examine() if finding.verdict != "ok"] == []


def exchanges(lab, version):
    return RequestResponse(lab["h1"], lab["h2"], FLOWS, version=version, think=0.5)


async def progress(*loads):
    for load in loads * 2:  # one reply may have passed the fault already
        await load.progress()


async def fail_over(lab, leaf, *loads):
    fault = await lab.inject(Blackhole(leaf))
    await progress(*loads)
    assert {packet.src.version for packet in fault.victims()} == {4, 6}
    await lab.heal()


async def test_failover_a_rollout_and_restarts(start_lab):
    lab = await start_lab(FABRIC, min_rto=0.2, arguments={"controller": ["--patience", "5m"]})
    async with exchanges(lab, 4) as four, exchanges(lab, 6) as six, lab.operator() as operator:
        await progress(four, six)
        await fail_over(lab, "leaf1", four, six)

        await operator.drain("leaf2")
        await progress(four, six)
        with lab.record_paths() as recorder:
            await progress(four, six)
        crossed = {node for path in recorder.paths().values() for node in path}
        assert "leaf2" not in crossed
        assert {"leaf3", "leaf4"} <= crossed

        for daemon in lab.daemons.values():
            await daemon.kill()
        await fail_over(lab, "leaf3", four, six)
        for daemon in lab.daemons.values():
            await daemon.start()
        await until(lambda: "adopted" in lab.daemons["agent"].log, "the agent to adopt its state")
        assert "adopted" in lab.daemons["switchemu"].log

    async with lab.operator() as operator, exchanges(lab, 4) as four, exchanges(lab, 6) as six:
        await operator.wait_converged(lab.nodes, PATIENCE)
        await operator.undrain("leaf2")
        await progress(four, six)
        await fail_over(lab, "leaf4", four, six)


async def test_path_health_moves_udp_between_nics(start_lab):
    topology = parse_fabric("clos: {dual_homed: true}\npolicy: {path_health: true}").topology
    lab = await start_lab(topology, min_rto=0.2, arguments={"controller": ["--patience", "5m"]})
    four, six = (Datagrams(*lab.hosts, 24, version=version, rate=2) for version in (4, 6))
    async with four, six:
        await progress(four, six)
        await lab.inject(Blackhole("tor2a"))
        await progress(four, six)


async def test_without_agents_the_connections_hit_stay_stuck(start_lab):
    lab = await start_lab(FABRIC, agent=False)
    async with exchanges(lab, 4) as load:
        await load.progress()
        fault = await lab.inject(Blackhole("leaf1"))

        def dropped_again_and_again():
            return any(drop.packets > 4 for drops in fault.victims().values() for drop in drops)

        await until(dropped_again_and_again, "retransmissions that lead nowhere")
