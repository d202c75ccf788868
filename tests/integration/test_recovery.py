"""Daemons are killed, and the store fails, while traffic flows."""

import errno
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from pecmp.errors import PecmpError
from pecmp_lab.faults import Blackhole
from pecmp_lab.waiting import LabTimeoutError
from pecmp_lab.workloads import Datagrams, RequestResponse
from pecmp_runtime.operator import Unreachable
from tests.integration.succession import DOOMED
from tests.support import FABRICS
from tests.unit.controller.rig import STEPS

OPTIONS = {"min_rto": 0.2, "arguments": {"controller": ["--patience", "60s"]}}


@asynccontextmanager
async def lossless_traffic(lab):
    async with (
        Datagrams(lab["h1"], lab["h2"], 16, rate=25) as udp,
        RequestResponse(lab["h1"], lab["h2"], 16, think=0.2) as tcp,
    ):
        await tcp.progress()
        yield
        await tcp.progress(size=2 * tcp.size)
        await udp.settle(timeout=30)
        assert udp.sent
        assert udp.lost == 0


async def converged(lab):
    async with lab.operator() as operator:
        status = await operator.wait_converged(lab.nodes, timeout=60)
    assert {node.version for node in status.nodes} == {status.version}
    return status


def controller_arguments(lab):
    command = lab.daemons["controller"].command
    return command[command.index("controller") :]


async def test_the_controller_is_killed_at_each_step(start_lab, tmp_path):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", **OPTIONS)
    await lab.daemons["controller"].kill()
    fates = []
    async with lossless_traffic(lab):
        for step in STEPS:
            command = [sys.executable, DOOMED, tmp_path / "doom", *controller_arguments(lab)]
            doomed = await lab.add_daemon("-".join(step), command)
            status = await converged(lab)
            async with lab.operator() as operator:
                fates.append((await operator.history(1)).versions[0].state)
                (tmp_path / "doom").write_text(" ".join(("SIGKILL", *step)))
                with pytest.raises(Unreachable):
                    await (operator.undrain if status.drained else operator.drain)("leaf1")
            await doomed.kill()
        await lab.daemons["controller"].start()
        assert (await converged(lab)).version == 1 + len(STEPS)
    assert fates[1:] == list(STEPS.values())[:-1]


async def test_killed_daemons_adopt_their_state_and_catch_up(start_lab):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", separate=["leaf1", "h2"], **OPTIONS)
    switch, agent = lab.daemons["switchemu-leaf1"], lab.daemons["agent-h2"]
    async with lossless_traffic(lab), lab.operator() as operator:
        await lab.daemons["switchemu"].restart()
        await converged(lab)
        await switch.kill()
        await agent.kill()
        assert list((await operator.drain("leaf1")).lagging) == ["h2"]
        assert list((await operator.status()).lagging) == ["h2"]
        await switch.start()
        await agent.start()
        await converged(lab)
        await operator.undrain("leaf1")
        assert (await converged(lab)).version == 3


async def test_draining_a_dead_switch_frees_stuck_flows_and_it_is_refilled(start_lab):
    """The Scapy datapath dies with its daemon, and comes back with no tables."""
    options = {"datapath": "scapy", "agent": False, "separate": ["leaf1"]}
    lab = await start_lab(FABRICS / "leaf-spine.yaml", **options, **OPTIONS)
    async with Datagrams(lab["h1"], lab["h2"], 80, rate=1) as load, lab.operator() as operator:
        await lab.daemons["switchemu-leaf1"].kill()
        await lab.inject(Blackhole("leaf1"))
        with pytest.raises(LabTimeoutError, match="are stuck"):  # 0.75^80 that none crosses it
            await load.progress(size=2 * load.size, timeout=2.5)
        await operator.drain("leaf1")
        await load.progress()
        await lab.heal()
        await lab.daemons["switchemu-leaf1"].start()
        await operator.undrain("leaf1")
        await operator.apply(lab.topology, fresh=True)
        await load.progress(size=2 * load.size)


async def test_a_full_disk_and_a_damaged_store_leave_the_fabric_as_it_was(start_lab, tmp_path):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", **OPTIONS)
    controller, store = lab.daemons["controller"], lab.record.folder / "controller.db"
    async with lossless_traffic(lab):
        await controller.stop()
        # A small disk that only this controller sees, and that goes when it does.
        script = 'mount -t tmpfs -o size=1m none "$1" && cp "$2" "$1/db" && shift 2 && exec "$@"'
        command = ["unshare", "-m", "sh", "-c", script, "sh", tmp_path, store, *controller.command]
        cramped = await lab.add_daemon("cramped", [*command, "--store", tmp_path / "db"])
        await converged(lab)
        with pytest.raises(OSError, match=f"Errno {errno.ENOSPC}"):
            Path(f"/proc/{cramped.pid}/root{tmp_path}/filler").write_bytes(bytes(2**20))
        async with lab.operator() as operator:
            with pytest.raises(PecmpError, match=r"disk is full.*free space"):
                await operator.drain("leaf1")
        assert (await converged(lab)).version == 1
        await cramped.kill()

        store.write_bytes(store.read_bytes()[:9000])
        with pytest.raises(PecmpError, match=r"(?s)exited with 1.*error: the store .* is damaged"):
            await controller.start()
