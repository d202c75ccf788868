"""A controller whose store is older than what the nodes run, and ports that do not exist."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from pecmp.errors import PecmpError
from pecmp_controller.changes.planning import VersionRequest
from pecmp_controller.changes.take_over import with_drains_of
from pecmp_controller.coordination.fencing import Rival
from pecmp_proto.v1.node_pb2 import Memo
from tests.unit.controller.rig import MemoryDevice, fabric
from tests.unit.controller.test_auto_drains import drains, heal
from tests.unit.controller.test_changes import without_switch


@pytest.fixture
async def backup(rig, folder):
    """A copy of version 1, while the nodes run version 3 with two drains."""
    copy = shutil.copy(rig.store, folder / "backup.db")
    await rig.operator.drain("leaf1")
    await heal(rig, "leaf2", True)
    await rig.converged()
    return copy


async def restart(rig, **settings):
    await rig.stop("controller")
    await rig.start_controller(**settings)


async def fenced(rig):
    return await rig.until(lambda s: s.problems and all(node.error for node in s.nodes))


async def test_an_old_copy_changes_nothing_until_told_to_take_over_and_then_keeps_the_drains(
    rig, backup
):
    await restart(rig, store=backup)
    status = await fenced(rig)
    assert "did not make version 3" in status.problems[0]
    assert not status.converged
    assert rig.versions() == {3}
    await restart(rig, store=backup, take_over=True)
    await rig.until(lambda status: status.converged and not status.problems)
    assert await drains(rig) == {"leaf1": "operator", "leaf2": "auto"}
    assert {call for d in rig.devices.values() for call in d.calls[-3:]} == {
        ("stage", 4),
        ("commit", 4),
        ("free", 3),
    }
    assert "stays drained: leaf1, leaf2" in (await rig.operator.history(1)).versions[0].evidence


@pytest.mark.parametrize("given", ["at the start", "by apply"])
async def test_an_empty_store_learns_the_drains_too(rig, backup, folder, given):
    first = rig.topology if given == "at the start" else None
    await restart(rig, store=folder / "new.db", fabric=first, take_over=True)
    if first is None:
        await rig.until(lambda status: len(status.strangers) == len(rig.devices))
        await rig.operator.apply(rig.topology)
    await rig.until(lambda status: status.converged and status.version == 4)
    assert await drains(rig) == {"leaf1": "operator", "leaf2": "auto"}


async def test_a_take_over_that_would_undo_other_cabling_waits_for_the_file(rig, backup):
    await rig.operator.apply(without_switch("leaf3"))
    await restart(rig, store=backup, take_over=True)
    await rig.until(lambda s: any("other nodes, addresses or links" in p for p in s.problems))
    with pytest.raises(PecmpError, match="`pecmp apply` the present fabric file"):
        await rig.operator.drain("leaf3")
    await rig.operator.apply(without_switch("leaf3"))
    await rig.until(lambda status: status.converged)
    assert await drains(rig) == {"leaf1": "operator", "leaf2": "auto"}


async def test_nodes_that_remember_no_drains_are_taken_over_only_on_the_operators_word(rig, backup):
    await rig.stop("controller", *rig.devices)
    await rig.start_controller(store=backup, take_over=True)
    await rig.start_nodes(*rig.devices)
    assert "would leave nothing drained" in (await fenced(rig)).problems[0]
    assert rig.versions() == {3}
    await rig.operator.drain("leaf1")
    assert (await rig.converged()).drained == ["leaf1"]


async def test_repeating_a_change_does_not_get_past_the_fence(rig, backup, folder):
    await restart(rig, store=folder / "new.db", fabric=None)
    await rig.until(lambda status: len(status.strangers) == len(rig.devices))
    for _ in range(5):
        with pytest.raises(PecmpError, match=r"did not make version 3.*--take-over"):
            await rig.operator.apply(rig.topology)
    assert (await rig.states(), rig.versions()) == ([], {3})


async def test_nor_does_a_store_that_has_counted_further(rig, backup, folder):
    await rig.stop("controller", *rig.devices)
    real, rig.devices = rig.devices, {name: MemoryDevice() for name in rig.devices}
    await rig.start_controller(store=folder / "other.db")
    await rig.start_nodes(*real)
    await rig.converged()
    for change in (rig.operator.drain, rig.operator.undrain) * 2:
        await change("leaf4")
    await rig.disconnect(*real)
    switches = [switch.name for switch in rig.topology.switches]
    rig.devices = real
    await rig.start_nodes(*switches)
    await rig.until(lambda status: sum(bool(node.error) for node in status.nodes) >= 2)
    assert (real["tor1"].version, (await rig.operator.status()).version) == (3, 5)


async def test_a_current_store_is_obeyed_whatever_id_the_controller_before_had(rig):
    """A released controller took its id from a clock, which may have been far ahead."""
    rig.controller.coordinator.election_id = 4 * 10**12
    await rig.operator.drain("leaf1")
    await rig.stop("controller")
    with closing(sqlite3.connect(rig.store)) as db:
        assert db.execute("SELECT election_id FROM controller").fetchone()[0] < 10**12
    await rig.start_controller()
    await rig.converged()
    assert (await rig.operator.drain("leaf2")).version == 3


def test_a_take_over_names_the_drains_that_the_fabric_has_no_place_for():
    drains = Memo.Drain(node="leaf1"), Memo.Drain(node="leaf2", port="swp1")
    request = with_drains_of(
        Rival(frozenset(), 3, 0, Memo(drains=drains)), VersionRequest(fabric())
    )
    assert request.notes[1:] == (
        "was drained, and the fabric has nothing of that name: leaf2:swp1",
        "stays drained: leaf1",
    )


async def test_a_rollback_does_not_reach_back_over_a_take_over_unasked(rig, backup):
    await restart(rig, store=backup, take_over=True)
    await rig.until(lambda status: status.converged and status.version > 3)
    with pytest.raises(PecmpError, match="version 4 took over"):
        await rig.operator.rollback()
    assert await drains(rig) == {"leaf1": "operator", "leaf2": "auto"}


def with_port(topology, name):
    [link] = topology.links_between("h1", "tor1")
    links = (replace(x, b_port=name) if x == link else x for x in topology.links)
    return replace(topology, links=tuple(links))


def wire(rig, switch, absent=(), down=()):
    rig.sessions[switch].report_absent(absent)
    rig.sessions[switch].report_carrier([*absent, *down])


@pytest.mark.parametrize(
    ("flaw", "complaint"),
    [
        ("absent", "tor1 has no interface 'swp9' for its link to h1"),
        ("down", "'swp9', which has no carrier"),
    ],
)
async def test_a_mistyped_port_aborts_the_change(rig, flaw, complaint):
    wire(rig, "tor1", **{flaw: ["swp9"]})
    with pytest.raises(PecmpError, match=f"aborted.*{complaint}"):
        await rig.operator.apply(with_port(rig.topology, "swp9"))
    assert (await rig.operator.apply(with_port(rig.topology, "swp1"))).version == 3


async def test_a_silent_switch_is_given_no_port_in_place_of_one_that_works(rig):
    await rig.disconnect("tor1")
    mistyped = with_port(rig.topology, "swp9")
    with pytest.raises(PecmpError, match="tor1, which must confirm that it can reach h1 by 'swp9'"):
        await rig.give_up_on(rig.operator.apply(mistyped), "tor1")
    await rig.give_up_on(rig.operator.drain("tor1"), "tor1")  # the remedy
    assert (await rig.give_up_on(rig.operator.apply(mistyped), "tor1")).changed
    await rig.start_nodes("tor1")
    wire(rig, "tor1", absent=["swp9"])
    await rig.until(lambda s: any(n.name == "tor1" and n.in_sync and n.ports_down for n in s.nodes))
    with pytest.raises(PecmpError, match="no interface 'swp9'"):
        await rig.operator.undrain("tor1")


async def test_an_interface_that_vanishes_is_shown_and_stops_no_change(rig):
    wire(rig, "tor1", absent=["to-leaf1"])
    status = await rig.until(lambda status: any(node.problems for node in status.nodes))
    [cause] = (problem.cause for node in status.nodes for problem in node.problems)
    assert cause == "tor1 has no interface 'to-leaf1' for its link to leaf1"
    await rig.operator.drain("leaf2")
    await rig.operator.drain("leaf1")
    assert rig.metric("node_problems", node="tor1") == 0
    with pytest.raises(PecmpError, match="no interface 'to-leaf1'"):
        await rig.operator.undrain("leaf1")
