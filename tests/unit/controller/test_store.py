import sqlite3
from contextlib import closing

import pytest

from pecmp.errors import InputError
from pecmp_controller import store as store_module
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import Store, StoreError
from tests.unit.controller.simulation import bare_version


@pytest.fixture
async def path(rig):
    await rig.operator.drain("leaf1")
    await rig.close()
    return rig.store


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def recover(path):
    with closing(Store(path)) as store:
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
        Store(tmp_path / "theirs.db")


def test_election_ids_rise_even_if_the_clock_falls(path, monkeypatch):
    first = recover(path).election_id
    monkeypatch.setattr(store_module.time, "time_ns", lambda: 0)
    assert recover(path).election_id == first + 1


def test_old_plans_are_dropped_but_their_history_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "PLANS_KEPT", 3)
    with closing(Store(tmp_path / "store.db")) as store:
        for number in range(1, 8):
            new = bare_version(number)
            store.begin(Checkpoint(Phase.STAGING), new, b"plan")
            store.advance(Checkpoint(Phase.MOVING_HOSTS if number < 5 else Phase.ABORTING, new=new))
        assert [number for number in range(1, 8) if store.plan(number)] == [3, 4, 7]
        assert len(store.history(99)) == 7
