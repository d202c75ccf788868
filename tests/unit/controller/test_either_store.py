"""What every store promises, and copying one. Other files run a whole controller on both."""

import random
import shutil
import sys
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import sqlite
from pecmp_controller.store.etcd import keys
from pecmp_controller.store.etcd import store as etcd_store
from pecmp_controller.store.places import copy_store, parse_place, writing
from pecmp_controller.store.sqlite import SqliteStore
from pecmp_controller.versions import Origin, VersionRecord
from pecmp_runtime.device import BankLabel
from tests.compatibility.releases import HERE, RELEASES
from tests.support import pecmp, pecmp_json
from tests.unit.controller.rig import on_both_stores
from tests.unit.controller.simulation import bare_version

LARGE = random.Random(0).randbytes(5 * 2**20)  # etcd takes 1.5 MiB in a request


def opened(place):
    return writing(place, "a test")


def version(number, **changes):
    return replace(bare_version(number, cookies={"tor1": number, "h1": 2**64 - 1}), **changes)


def roll_out(store, new, plan=b"plan", decided=True):
    store.begin(Checkpoint(Phase.STAGING, new=new), new, plan)
    error = None if decided else PecmpError("no room")
    store.advance(
        Checkpoint(Phase.MOVING_HOSTS if decided else Phase.ABORTING, new=new, error=error)
    )


def as_fields(record):
    return {field.name: getattr(record, field.name) for field in fields(VersionRecord)}


def everything(store):
    history = store.history(sys.maxsize)
    return {
        "versions": [
            (as_fields(r), store.plan(r.number), store.cookies(r.number)) for r in history
        ],
        "position": store.position(),
        "hosts": store.memberships(),
        "refusals": store.refusals(1000),
        "election": store.last_election(),
    }


@on_both_stores
def test_a_new_store_is_idle_and_empty(place):
    with opened(place) as store:
        assert store.position() == (Phase.IDLE, None, None, 0)
        assert (store.history(9), store.refusals(9), store.memberships()) == ([], [], {})
        assert (store.record(2**64 - 1), store.plan(1)) == (None, None)
        assert store.has_made(BankLabel(2**64 - 1, 1)) is None


@on_both_stores
def test_the_next_controller_finds_every_field_whatever_its_size(place):
    first = version(
        7,
        links_down=frozenset({("tor1", "é")}),
        waves=(("tor1",), ("tor2", "leaf1")),
        origin=Origin("drain", "alice", "why", ("a", "b" * 2**21)),
        auto_drained=frozenset({("leaf1", "")}),
        bypassed=frozenset({"leaf2"}),
        frozen={"tor1": (b"\0",)},
    )
    untried = [f.name for f in fields(VersionRecord) if f.default == getattr(first, f.name)]
    assert untried == ["state", "error"]
    decided = replace(first, frozen={"tor1": (LARGE[: 2**20], b""), "tor2": ()})
    with opened(place) as store:
        store.begin(Checkpoint(Phase.STAGING, new=first), first, LARGE)
    with opened(place) as store:
        assert as_fields(store.record(7)) == as_fields(first)
        store.advance(Checkpoint(Phase.MOVING_HOSTS, new=decided))
        store.advance(Checkpoint(Phase.PAUSING, new=decided, wave=1))
    with opened(place) as store:
        assert as_fields(store.record(7)) == as_fields(replace(decided, state="live"))
        assert store.position() == (Phase.PAUSING, None, 7, 1)
        assert store.plan(7) == LARGE
        assert [store.has_made(BankLabel(7, cookie)) for cookie in (7, 8)] == [True, False]


@on_both_stores
@pytest.mark.parametrize("restarts", [False, True])
def test_old_plans_are_dropped_but_their_history_stays(place, monkeypatch, restarts):
    for module in (sqlite, etcd_store):
        monkeypatch.setattr(module, "PLANS_KEPT", 3)
    numbers = range(1, 8)
    for term in [[number] for number in numbers] if restarts else [numbers]:
        with opened(place) as store:
            for number in term:
                roll_out(store, version(number), decided=number < 5)
    with opened(place) as store:
        assert [number for number in numbers if store.plan(number)] == [3, 4, 7]
        assert [number for number in numbers if store.cookies(number)] == [5, 6, 7]
        fates = [(record.number, record.state, record.error) for record in store.history(5)]
        assert fates == [
            *((number, "aborted", "no room") for number in (7, 6, 5)),
            (4, "live", ""),
            (3, "superseded", ""),
        ]
        assert len(store.history(99)) == 7


@on_both_stores
def test_a_take_over_is_live_at_once_and_forgets_which_tables_were_its_own(place):
    with opened(place) as store:
        roll_out(store, version(1))
        store.begin(Checkpoint(Phase.STAGING, version(1), version(2)), version(2), b"plan")
        store.take_over(version(90), b"heir")
        assert [record.state for record in store.history(9)] == ["live", "aborted", "superseded"]
        assert store.position() == (Phase.IDLE, 90, None, 0)
        assert [store.has_made(BankLabel(n, n)) for n in (1, 2, 90)] == [None, None, True]


@on_both_stores
def test_a_whole_fleet_enrols_in_one_step(place):
    hosts = {f"{'long-name-' * 9}{number}": Membership.ENROLLED for number in range(20_000)}
    gone, evicted, *_ = hosts
    with opened(place) as store:
        store.set_memberships(hosts)
    with opened(place) as store:
        store.set_memberships({gone: None, evicted: Membership.EVICTED})
        del hosts[gone]
        assert store.memberships() == hosts | {evicted: Membership.EVICTED}


@on_both_stores
def test_only_the_last_refusals_are_kept(place, monkeypatch):
    for module in (sqlite, etcd_store):
        monkeypatch.setattr(module, "REFUSALS_KEPT", 3)
    origin = Origin("auto-drain leaf1", "controller", "too much", ("evidence",))
    with opened(place) as store:
        for number in range(5):
            store.add_refusal(number, origin)
        assert store.refusals(9) == [(4, origin), (3, origin), (2, origin)]
        assert store.refusals(1) == [(4, origin)]


@on_both_stores
def test_election_ids_rise_and_stay_above_one_that_was_passed(place):
    ids = []
    for above in (0, 0, 10**15, 0):
        with opened(place) as store:
            ids.append(store.elect(above))
    assert 0 < ids[0] < ids[1] < 10**15 < ids[2] < ids[3]


@on_both_stores
def test_a_store_has_one_writer(place):
    with opened(place), pytest.raises(PecmpError, match="another controller is using the store"):
        opened(place).__enter__()


# Copies


def through_etcd(source, etcd, target):
    place = etcd.place()
    assert copy_store(source, place) == copy_store(place, target)
    with opened(source) as first, opened(place) as second, opened(target) as third:
        assert everything(first) == everything(second) == everything(third)
        return everything(third)


@pytest.mark.needs("etcd")
def test_a_copy_to_etcd_and_back_loses_nothing(folder, etcd, monkeypatch):
    monkeypatch.setattr(keys, "_PAGE", 2)
    with opened(folder / "a.db") as store:
        store.elect(10**15)
        store.set_memberships({"h1": Membership.ENROLLED, "h2": Membership.EVICTED})
        for number in range(1, 6):
            store.add_refusal(number, Origin("auto-drain", "controller"))
            roll_out(store, version(number), b"in parts: or so it seems", decided=number != 3)
        roll_out(store, version(6, frozen={"tor1": (b"table",)}), LARGE)
    assert through_etcd(folder / "a.db", etcd, folder / "b.db")["position"][0] is Phase.MOVING_HOSTS


@pytest.mark.needs("etcd")
@pytest.mark.parametrize("release", RELEASES)
def test_so_does_one_of_a_released_store(folder, etcd, release):
    source = Path(shutil.copy(HERE / release / "controller.db", folder))
    assert len(through_etcd(source, etcd, folder / "back.db")["versions"]) > 2


@pytest.mark.needs("etcd")
def test_the_command_backs_up_a_store_that_has_a_leader_and_overwrites_none(folder, etcd):
    place = etcd.place()
    command = "store", "copy", place, folder / "backup.db", "--store-tls", etcd.tls
    with opened(place) as store:
        roll_out(store, version(1))
        assert pecmp_json(*command) == {"ok": True, "versions": 1}
        roll_out(store, version(2))
    assert "has versions already" in pecmp(*command, code=2).stderr
    with closing(SqliteStore(folder / "backup.db")) as backup:
        assert [record.number for record in backup.history(9)] == [1]


@pytest.mark.needs("etcd")
def test_a_copy_that_broke_off_is_refused_until_it_is_repeated(folder, etcd, monkeypatch):
    source, place = folder / "a.db", etcd.place()
    with opened(source) as store:
        roll_out(store, version(1))
    with monkeypatch.context() as patch:
        patch.setattr(SqliteStore, "refusals", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            copy_store(source, place)
    with opened(place) as store, pytest.raises(PecmpError, match="was not finished; run `pecmp"):
        store.position()
    assert copy_store(source, place) == 1


@on_both_stores
def test_a_store_that_is_not_there_is_not_copied(place, folder):
    with pytest.raises(InputError, match=r"is not a file|has no versions"):
        copy_store(place, folder / "copy.db")
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("etcd://", "is not an address"),
        ("etcd://127.0.0.1", "is not an address"),
        ("etcd://127.0.0.1:1,,127.0.0.1:2", "is not an address"),
        ("etcd://127.0.0.1:1/a/b", "cannot name a store"),
        ("etcd://root:secret@127.0.0.1:1", "^etcd's URL names a user"),
        ("etcd://127.0.0.1:1,192.0.2.1:2379", "needs mutual TLS"),
        ("etcd:/127.0.0.1:1", "does not begin a store's address"),
        ("https://127.0.0.1:1", "does not begin a store's address"),
    ],
)
def test_a_bad_place_is_refused(text, complaint):
    with pytest.raises(InputError, match=complaint):
        parse_place(text)
