"""Applying, draining and rolling back, on a fabric where nothing fails."""

import asyncio
import threading
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError, PecmpError
from pecmp.formats import parse_fabric
from pecmp.paths import hop_paths
from pecmp.table import Matrix
from pecmp_controller.changes import operations, planning
from pecmp_runtime.operator import ChangeOptions, DrainTarget
from tests.support import FABRICS
from tests.unit.controller.rig import fabric, on_both_stores

pytestmark = [on_both_stores, pytest.mark.usefixtures("place")]


def without_switch(name):
    """As after deleting its lines from the file, which shifts the automatic addresses."""
    lines = (FABRICS / "leaf-spine.yaml").read_text().replace(f", {name}, ", ", ").splitlines()
    return parse_fabric("\n".join(line for line in lines if name not in line)).topology


async def test_every_node_holds_its_table_and_only_that(rig):
    outcome = await rig.operator.drain("leaf1")
    assert (outcome.version, list(outcome.changes)) == (2, ["~ switch leaf1: drained"])
    await rig.converged()
    plan = await rig.operator.plan()
    for name, device in rig.devices.items():
        assert device.tables == [None, plan.table(name)]
        assert device.calls[-3:] == [("stage", 2), ("commit", 2), ("free", 1)]
    assert rig.metric("node_version", node="h1") == rig.metric("version") == 2
    assert rig.metric("rollout_phase", phase="idle") == 1
    assert rig.metric("rollout_duration_seconds_count") == 2


async def test_switches_stage_then_hosts_move_then_switches_then_all_free(start_rig):
    rig, calls = await start_rig(), []

    class Recorder:
        def __init__(self, name):
            self.is_host = rig.topology.nodes[name].is_host

        def append(self, call):
            calls.append((call[0], self.is_host) if call[0] == "commit" else call[0])

    for name, device in rig.devices.items():
        device.calls = Recorder(name)
    await rig.operator.drain("tor1", toward="leaf1")
    assert calls == ["stage"] * 8 + [("commit", True)] * 2 + [("commit", False)] * 6 + ["free"] * 8


async def test_the_same_fabric_again_does_nothing_and_keeps_the_drains(rig):
    await rig.operator.drain("leaf1")
    await rig.operator.drain("tor1", toward="leaf2")
    await rig.converged()
    sent = rig.metric("sent_bytes_total")
    for outcome in (await rig.operator.apply(fabric()), await rig.operator.drain("leaf1")):
        assert (outcome.changed, outcome.version) == (False, 3)
    assert rig.metric("sent_bytes_total") == sent
    assert (await rig.operator.apply(replace(fabric(), name="renamed"))).version == 4
    assert list((await rig.operator.status()).drained) == ["leaf1", "leaf2:to-tor1--tor1:to-leaf2"]


async def test_fresh_forgets_the_paths_that_flows_have(rig):
    await rig.operator.drain("leaf1")
    afresh = compile_fabric(fabric().with_switch_drained("leaf1"))
    assert (await rig.operator.plan()).digest != afresh.digest
    assert (await rig.operator.apply(fabric(), fresh=True)).changed
    assert (await rig.operator.plan()).digest == afresh.digest
    assert not (await rig.operator.apply(fabric(), fresh=True)).changed


async def test_an_unchanged_table_is_not_sent_again(rig):
    first = rig.metric("sent_bytes_total")
    outcome = await rig.operator.apply(replace(await rig.operator.plan(), notes=("same tables",)))
    assert (outcome.changed, outcome.tables_changed) == (True, 0)
    assert rig.metric("sent_bytes_total") - first < len(rig.devices) * 3 * 50 < first


async def test_a_dry_run_shows_the_difference_and_changes_nothing(rig):
    smaller = without_switch("leaf3")
    outcome = await rig.operator.apply(smaller, options=ChangeOptions(dry_run=True))
    assert "- switch leaf3" in outcome.changes
    tor1 = next(table for table in outcome.tables if table.node == "tor1")
    assert tor1.prefixes_changed == 2
    assert tor1.cost_before.members != tor1.cost_after.members
    assert await rig.states() == [(1, "live")]


async def test_a_switch_leaves_the_fabric_and_joins_it_again(rig):
    await rig.operator.apply(without_switch("leaf3"))
    assert list((await rig.operator.status()).strangers) == ["leaf3"]
    assert not (await rig.operator.apply(without_switch("leaf3"))).changed
    await rig.operator.apply(fabric())
    await rig.converged()
    assert rig.versions() == {3}


async def test_a_new_switch_gets_an_address_that_no_running_one_has(start_rig):
    rig = await start_rig(without_switch("leaf3"))
    await rig.start_nodes("leaf3")
    outcome = await rig.operator.apply(fabric())
    nodes = (await rig.operator.plan()).topology.nodes
    assert f"leaf3 gets {nodes['leaf3'].ipv4} and {nodes['leaf3'].ipv6}" in outcome.notes
    assert len({node.ipv4 for node in nodes.values()}) == len(nodes)
    assert nodes["tor1"] == rig.topology.nodes["tor1"]


async def test_rollback_makes_a_new_version_of_an_old_fabric(rig):
    with pytest.raises(PecmpError, match="no earlier version"):
        await rig.operator.rollback()
    await rig.operator.drain("leaf1")
    await rig.operator.drain("leaf2")
    assert (await rig.operator.rollback()).version == 4
    assert list((await rig.operator.status()).drained) == ["leaf1"]
    await rig.operator.rollback(1)
    assert (await rig.operator.plan()).topology == fabric()
    with pytest.raises(InputError, match="there is no version 99"):
        await rig.operator.rollback(99)


async def test_the_history_keeps_the_reason_and_the_evidence(rig):
    options = ChangeOptions(reason="bad optic", evidence=["3 of 4 probes lost"])
    await rig.operator.drain("tor1", toward="leaf1", options=options)
    entry = (await rig.operator.history(1)).versions.pop()
    assert (entry.action, entry.reason) == ("drain tor1--leaf1", "bad optic")
    assert list(entry.evidence) == ["3 of 4 probes lost"]


async def test_a_plan_file_is_used_as_it_is_but_may_not_undo_a_drain(rig):
    plan = compile_fabric(fabric().with_switch_drained("leaf2"))
    await rig.operator.apply(plan)
    assert (await rig.operator.plan()).digest == plan.digest
    assert not (await rig.operator.apply(plan)).changed
    with pytest.raises(PecmpError, match=r"what is drained \(leaf2\)"):
        await rig.operator.apply(compile_fabric(fabric()))


async def test_rollback_restores_a_plan_file_that_the_compiler_would_not_make(rig):
    plan = replace(compile_fabric(fabric()), notes=("tuned elsewhere",))
    await rig.operator.apply(plan)
    assert not (await rig.operator.apply(fabric())).changed
    await rig.operator.drain("leaf1")
    await rig.operator.rollback()
    assert (await rig.operator.plan()).digest == plan.digest


async def test_a_plan_that_does_not_verify_is_refused(rig):
    plan = compile_fabric(fabric())
    backwards = tuple(replace(r, matrix=Matrix(((0,),))) for r in plan.routes["leaf1"])
    with pytest.raises(PecmpError, match="does not verify"):
        await rig.operator.apply(replace(plan, routes={**plan.routes, "leaf1": backwards}))
    assert await rig.states() == [(1, "live")]
    assert rig.metric("last_change_successful") == 0


async def test_renumbering_is_refused(rig):
    topology = fabric()
    moved = replace(topology.switches[0], ipv4=IPv4Address("192.0.2.1"))
    with pytest.raises(InputError, match=r"renumbers leaf1 .* to 192\.0\.2\.1"):
        await rig.operator.apply(replace(topology, switches=(moved, *topology.switches[1:])))


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ({"node": "leaf9"}, "has no node 'leaf9'"),
        ({"node": "h1"}, "h1 is a host"),
        ({"node": "leaf1", "toward": "leaf2"}, "no link joins"),
        ({"node": "leaf1", "port": "eth9"}, "has no port 'eth9'"),
    ],
)
async def test_a_bad_target_is_named(rig, target, complaint):
    with pytest.raises(InputError, match=complaint):
        await rig.operator.set_drained([DrainTarget(**target)], True)


async def test_concurrent_changes_take_turns_and_too_many_are_refused(rig, monkeypatch):
    monkeypatch.setattr(operations, "MAX_QUEUED_CHANGES", 3)
    rig.devices["tor1"].running.clear()
    drains = [asyncio.create_task(rig.operator.drain(f"leaf{n}")) for n in (1, 2, 3)]
    drains.append(asyncio.create_task(rig.operator.drain("leaf1")))
    [refused], accepted = await asyncio.wait(drains, return_when=asyncio.FIRST_COMPLETED)
    assert "3 changes are waiting already" in str(refused.exception())
    rig.devices["tor1"].running.set()
    versions = [o.version for o in await asyncio.gather(*accepted) if o.changed]
    drained = (await rig.operator.status()).drained
    assert sorted(versions) == list(range(2, 2 + len(drained)))
    assert len(drained) >= 2


async def test_a_change_outlives_its_caller(rig):
    rig.devices["tor1"].running.clear()
    call = asyncio.create_task(rig.operator.drain("leaf1"))
    await rig.until(lambda status: status.staging_version == 2)
    call.cancel()
    rig.devices["tor1"].running.set()
    await rig.until(lambda status: status.version == 2 and status.converged)


async def test_the_controller_answers_while_it_compiles(rig, monkeypatch):
    compiling, answered = threading.Event(), threading.Event()

    def slow_compile(*arguments, **options):
        compiling.set()
        assert answered.wait(60)
        return compile_fabric(*arguments, **options)

    monkeypatch.setattr(planning, "compile_fabric", slow_compile)
    call = asyncio.create_task(rig.operator.drain("leaf1"))
    await asyncio.to_thread(compiling.wait, 60)
    assert (await rig.operator.status()).version == 1
    answered.set()
    assert (await call).version == 2


async def test_an_agent_learns_hop_paths_by_name_or_address(rig):
    h2, plan = rig.topology.nodes["h2"], await rig.operator.plan()
    for destination in ("h2", str(h2.ipv4), str(h2.ipv6)):
        answer = await rig.sessions["h1"].hop_paths(1, destination)
        assert (answer.name, answer.ipv4, answer.paths) == (
            "h2",
            h2.ipv4,
            hop_paths(plan, "h1", "h2"),
        )
    with pytest.raises(InputError, match="has no node"):
        await rig.sessions["h1"].hop_paths(1, "192.0.2.1")
