"""The fence at etcd, and what an operator is told when etcd is of no use."""

import time
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import timedelta

import pytest

from pecmp.errors import InputError
from pecmp_controller.api.expiry import Expiry
from pecmp_controller.certs import Service, issue_all
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.server import Config, running_controller
from pecmp_controller.store import Deposed, StoreError
from pecmp_controller.store.etcd import store as etcd_store
from pecmp_controller.store.etcd.cluster import RANGE, TXN, Client
from pecmp_controller.store.etcd.election import Candidacy
from pecmp_controller.store.etcd.keys import Keys, folder
from pecmp_controller.store.etcd.store import EtcdStore
from pecmp_lab.waiting import until
from pecmp_proto.etcd import etcd_pb2 as pb
from pecmp_runtime.endpoint import Endpoint
from tests.etcd import running_etcd
from tests.unit.controller.test_either_store import LARGE, opened, roll_out, version

pytestmark = pytest.mark.needs("etcd", "etcdctl")


@pytest.fixture
def leader(etcd):
    """A store, and its client, whose every transaction is on record."""
    with ExitStack() as stack:
        client = stack.enter_context(closing(Client(etcd.place())))
        call, client.sent, client.repeats = client.call, [], 1

        def record(method, request, *rest, **more):
            if method is TXN:
                client.sent.append(request)
                for _ in range(client.repeats - 1):
                    call(method, request, *rest, **more)
            return call(method, request, *rest, **more)

        client.call = record
        candidacy = Candidacy(client, "first")
        stack.callback(candidacy.join)
        stack.callback(candidacy.close)
        candidacy.enter()
        candidacy.look()
        yield EtcdStore(candidacy), client


def test_a_leader_that_does_not_know_of_its_successor_writes_nothing(etcd, leader):
    store, client = leader
    first = store.elect()
    etcd.expire(client.cluster)
    with opened(client.cluster) as successor:
        assert successor.elect() > first
        with pytest.raises(Deposed, match="another controller has taken the lead"):
            roll_out(store, version(1))
        with pytest.raises(Deposed):
            store.elect(10**15)
    with opened(client.cluster) as third:
        assert (third.position()[0], third.last_election() < 10**15) == (Phase.IDLE, True)


def test_a_write_whose_answer_was_lost_counts_once_and_a_late_one_not_at_all(etcd, leader):
    store, client = leader
    client.repeats = 2
    roll_out(store, version(1))
    assert not etcd.call(TXN, client.sent[-2]).succeeded
    assert store.position()[0] is Phase.MOVING_HOSTS
    store.advance(Checkpoint(old=version(1)))


def test_parts_go_with_their_value_and_so_do_those_of_a_write_that_broke_off(etcd, monkeypatch):
    monkeypatch.setattr(etcd_store, "PLANS_KEPT", 2)
    place, plan = etcd.place(), LARGE[: 2**20]
    with opened(place) as store:
        for number in (1, 2):
            roll_out(store, version(number), plan)
        store._leaders._write_parts(f"parts/plans/{3:020}/0", plan)
    with opened(place) as store, closing(Client(place)) as client:
        roll_out(store, version(3))
        parts = Keys.as_of_now(client).names(folder("parts"))
        assert [int(name.split("/")[2]) for name in parts] == [2, 2]


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (("del", "--prefix", "parts/"), r"is damaged \(parts/plans/.* holds 0 of"),
        (("del", "position"), "is damaged .*no position"),
        (("put", "position", '["dancing", 1, 2, 0]'), "is damaged .*dancing"),
        (("put", f"versions/{1:020}", "{}"), "is damaged"),
        (("put", "hosts/1", "[1]"), "is damaged"),
        (("put", "format", "2"), "has format 2 .*run the release that wrote it"),
    ],
)
def test_a_damaged_store_is_refused(etcd, damage, complaint):
    def recover():
        with opened(place) as store:
            return store.position(), store.plan(1)

    place, key = etcd.place(), 2 if "--prefix" in damage else 1
    with opened(place) as store:
        roll_out(store, version(1), LARGE[: 2**19])
    etcd.control(*damage[:key], place.prefix + damage[key], *damage[key + 1 :])
    with pytest.raises(StoreError, match=complaint):
        recover()


def test_a_full_etcd_and_one_that_denies_access_say_so():
    with running_etcd(1, f"--quota-backend-bytes={2**19}") as etcd:
        with opened(etcd.place()) as store, pytest.raises(Deposed, match=r"is full; compact"):
            roll_out(store, version(1), LARGE)
        etcd.control("user", "add", "root:unused")
        etcd.control("user", "grant-role", "root", "root")
        etcd.control("auth", "enable")
        denied = pytest.raises(StoreError, match=r"denies access; .* write /pecmp/dc1/")
        with closing(Client(etcd.place("dc1"))) as client, denied:
            Keys.as_of_now(client)


def test_etcd_takes_only_its_own_authoritys_certificates_and_a_renewed_one(etcd, tmp_path):
    def ask(client):
        return client.call(RANGE, pb.RangeRequest(key=b"any"), patience=0)

    issue_all(tmp_path, [Service("pecmp")], timedelta(1))
    file, authority = tmp_path / etcd.tls.name, tmp_path / "ca.pem"
    authority.write_text(authority.read_text() + (etcd.certs / "ca.pem").read_text())
    for tls in (None, file):
        client = Client(replace(etcd.place(), tls=tls))
        with pytest.raises(StoreError, match=r"does not answer .*--store-tls"):
            ask(client)
    file.write_bytes(etcd.tls.read_bytes())
    with closing(client):
        assert client.call(RANGE, pb.RangeRequest(key=b"any"), patience=60).header.revision
        assert client.term().end.timestamp() > time.time() + 300 * 86400


async def test_the_certificates_for_etcd_are_watched(etcd):
    expiry, holders = Expiry(), {"its client of etcd", f"etcd at {etcd.members[0]}"}
    async with running_controller(Config(Endpoint("127.0.0.1:0"), etcd.place()), expiry=expiry):
        await until(lambda: expiry.terms().keys() == holders, "etcd's certificate")


async def test_the_nodes_authority_may_not_be_etcds(etcd):
    config = Config(Endpoint("127.0.0.1:0", etcd.certs), etcd.place())
    with pytest.raises(InputError, match="every node could write to etcd"):
        await running_controller(config).__aenter__()
