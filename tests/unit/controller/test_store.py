import re
import shutil
import sqlite3
from contextlib import closing

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.store import StoreError
from pecmp_controller.store.sqlite import SqliteStore


@pytest.fixture
async def path(rig):
    await rig.operator.drain("leaf1")
    await rig.close()
    return rig.store


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def recover(path):
    with closing(SqliteStore(path)) as store:
        return Coordinator(store, Timing())


DAMAGE = {
    "garbage": lambda path: path.write_bytes(b"not a database" * 100),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:9000]),
    "zeroed page": lambda path: path.write_bytes(path.read_bytes()[:-4096] + bytes(4096)),
    "lost table": lambda path: execute(path, "DROP TABLE hosts"),
    "lost plan": lambda path: execute(path, "DELETE FROM plans"),
    "garbled plan": lambda path: execute(path, "UPDATE plans SET content = substr(content, 1, 99)"),
    "unknown phase": lambda path: execute(path, "UPDATE controller SET phase = 'dancing'"),
    "phase without a version": lambda path: execute(
        path, "UPDATE controller SET phase = 'freeing'"
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_refused_and_left_as_it_is(path, damage):
    DAMAGE[damage](path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"is damaged .*restore a copy"):
        recover(path)
    assert path.read_bytes() == before


def test_another_schema_is_refused(path):
    execute(path, "PRAGMA user_version = 2")
    with pytest.raises(StoreError, match="has schema version 2"):
        recover(path)


def test_someone_elses_database_is_left_alone(tmp_path):
    execute(tmp_path / "theirs.db", "CREATE TABLE cats (name)")
    with pytest.raises(InputError, match="is not a pecmp store"):
        SqliteStore(tmp_path / "theirs.db")


def test_election_ids_rise_and_two_copies_do_not_share_one(path):
    copies = [shutil.copy(path, path.with_name(f"copy{number}")) for number in range(3)]
    first = recover(path).election_id
    assert recover(path).election_id > first
    assert {recover(copy).election_id for copy in copies} != {first}  # by chance, 1 in 2^60


async def test_a_locked_store_is_called_locked(rig):
    with closing(sqlite3.connect(rig.store)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(PecmpError, match=r"locked\); end the program that holds its lock"):
            await rig.operator.drain("leaf1")
    assert (await rig.operator.drain("leaf1")).version == 2


@pytest.mark.parametrize("fate", ["deleted", "replaced"])
async def test_a_store_that_is_gone_shows_in_the_status_and_can_be_saved(rig, folder, fate):
    await rig.operator.drain("leaf1")
    rig.store.unlink()
    if fate == "replaced":
        rig.store.write_bytes(b"another")
    [problem] = (await rig.until(lambda status: status.problems)).problems
    assert f"was {fate}" in problem
    with pytest.raises(PecmpError, match=f"was {fate}"):
        await rig.operator.drain("leaf2")
    shutil.copy(re.search(r"`cp (\S+)", problem)[1], folder / "saved.db")
    await rig.stop("controller")
    await rig.start_controller(store=folder / "saved.db")
    assert (await rig.converged()).drained == ["leaf1"]
