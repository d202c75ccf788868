"""Several controllers on three members of etcd, with the nodes and the operator following."""

import asyncio
import threading
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client import CollectorRegistry

from pecmp.errors import InputError
from pecmp_controller.api import probe_service
from pecmp_controller.certs import issue_all, node_identities
from pecmp_controller.healing.exchange import Agent
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.server import Config, running_controller
from pecmp_controller.store import StoreError
from pecmp_controller.store.etcd.store import EtcdStore
from pecmp_controller.store.places import copy_store
from pecmp_lab.waiting import until
from pecmp_runtime.endpoint import Endpoint, NoLeader, Unreachable
from pecmp_runtime.node.probe_orders import take_orders
from pecmp_runtime.operator import Operator
from tests.etcd import FOR_EVER, Cable, running_etcd
from tests.support import pecmp
from tests.unit.controller.rig import PATIENT, STEPS, Rig, fabric
from tests.unit.controller.test_security import DAY

pytestmark = pytest.mark.needs("etcd", "etcdctl")


@pytest.fixture(scope="module")
def etcd():
    with running_etcd(3) as cluster:
        yield cluster


class Team(Rig):
    """Each controller has a cable of its own to etcd."""

    def __init__(self, folder, etcd, tls):
        super().__init__(folder, fabric(), tls, etcd.place())
        self.addresses = [f"unix:{folder}/{name}" for name in "abc"]
        self.endpoint = Endpoint(",".join(self.addresses), tls)
        self.etcd, self.controllers, self.registries, self.cables = etcd, {}, {}, {}

    async def start_member(self, address, lease=FOR_EVER, **settings):
        place = self.etcd.place(self.store.name, lease, self.cables[address].members)
        settings = {"fabric": self.topology, "timing": PATIENT, **settings}
        config = Config(replace(self.endpoint, address=address), place, **settings)
        registry = self.registries[address] = CollectorRegistry()
        self.controllers[address] = await self._start(address, running_controller(config, registry))

    async def whole(self):
        """Returns the leader, once all others stand by and every node is in sync."""
        status = await self.until(
            lambda s: len(s.standbys) == 2 and all(n.in_sync for n in s.nodes)
        )
        assert {status.leader, *status.standbys} == set(self.addresses)
        return status.leader

    async def succeeded(self, leader):
        return await self.until(
            lambda s: (
                s.leader not in ("", leader) and s.converged and all(n.in_sync for n in s.nodes)
            )
        )

    def metrics_of(self, address):
        samples = (one for family in self.registries[address].collect() for one in family.samples)
        return {one.name.removeprefix("pecmp_controller_"): one.value for one in samples}


@pytest.fixture
async def start_team(folder, etcd):
    async with AsyncExitStack() as stack:

        async def start(tls=None, **settings):
            team = Team(folder, etcd, tls)
            for address in team.addresses:
                team.cables[address] = await stack.enter_async_context(Cable(etcd))
            stack.push_async_callback(team.close)
            for address in team.addresses:
                await team.start_member(address, **settings)
            team.operator = await team._start("operator", Operator(team.endpoint))
            await team.start_nodes(*team.topology.nodes)
            await team.whole()
            return team

        yield start


@pytest.fixture
async def team(start_team):
    return await start_team()


async def test_a_standby_shows_in_the_status_and_says_nothing_of_the_fabric(start_team, folder):
    issue_all(folder / "certs", node_identities(fabric()), DAY)
    team = await start_team(folder / "certs")
    leader, standby, _ = team.addresses
    arguments = "status", "--controller", team.endpoint.address, "--tls", team.endpoint.tls
    shown = await asyncio.to_thread(pecmp, *arguments)
    assert f"leader: {leader}; standing by: {standby}, " in shown.stdout
    assert {"leader": 1, "standbys": 2, "version": 1}.items() <= team.metrics_of(leader).items()
    own = team.metrics_of(standby)
    assert own.pop("certificate_expiry_timestamp_seconds")
    assert own.pop("certificates_due") == 0
    assert own == {"leader": 0, "store_up": 1}
    async with Operator(replace(team.endpoint, address=standby)) as operator:
        with pytest.raises(NoLeader, match=f"is a standby, and {leader} leads; give --controller"):
            await operator.drain("leaf1")
    for address, health in ((leader, "SERVING"), (standby, "NOT_SERVING")):
        async with replace(team.endpoint, address=address).channel("operator-*.pem") as channel:
            answer = await health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest()
            )
            assert answer.ServingStatus.Name(answer.status) == health


async def test_a_leader_that_stops_hands_over_without_its_lease_and_probes_follow(
    team, monkeypatch
):
    callers = []
    monkeypatch.setattr(probe_service, "Agent", lambda node: callers.append(node) or Agent(node))
    leader, idle = team.addresses[0], type("Prober", (), {"forget": lambda self: None})()
    orders = asyncio.create_task(take_orders(team.sessions["h1"], idle))
    try:
        await until(lambda: callers, "the agent to take orders")
        await team.operator.drain("leaf1")
        await team.stop(leader)
        assert (await team.succeeded(leader)).drained == ["leaf1"]
        assert (await team.operator.drain("leaf2")).version == 3
        await until(lambda: len(callers) == 2, "the agent to take orders from the successor")
    finally:
        orders.cancel()
        await asyncio.wait([orders])


async def test_a_node_that_knows_only_the_leader_is_left_behind(team):
    leader = team.addresses[0]
    await team.disconnect("h2")
    team.endpoint = replace(team.endpoint, address=leader)
    await team.start_nodes("h2")
    await team.whole()
    await team.stop(leader)
    await team.until(lambda s: s.leader != leader and sum(n.in_sync for n in s.nodes) == 7)
    assert (await team.operator.drain("leaf1")).lagging == ["h2"]
    assert [team.devices[host].version for host in ("h1", "h2")] == [2, 1]


async def test_the_leader_is_cut_off_from_etcd_at_each_step(team, monkeypatch):
    """Its last write is delayed, or arrives and is never confirmed. It still reaches the nodes."""
    loop, doom, cut = asyncio.get_running_loop(), [], threading.Event()

    def cutting(write):
        def unconfirmed(store, checkpoint, *rest):
            if not (doom and doom[0][1] == checkpoint.phase):
                return write(store, checkpoint, *rest)
            when, _, cable = doom.pop()
            if when == "after":
                write(store, checkpoint, *rest)
            asyncio.run_coroutine_threadsafe(sever(cable), loop).result()
            return write(store, checkpoint, *rest)  # to the leader, the one attempt that hangs

        return unconfirmed

    async def sever(cable):
        cable.cut()
        cut.set()

    for name in ("begin", "advance"):
        monkeypatch.setattr(EtcdStore, name, cutting(getattr(EtcdStore, name)))
    for step, fate in STEPS.items():
        leader, before = await team.whole(), await team.operator.status()
        doom.append((*step, team.cables[leader]))
        cut.clear()
        change = (team.operator.undrain if before.drained else team.operator.drain)("leaf1")
        change = asyncio.create_task(change)
        await until(cut.is_set, "the step")
        await asyncio.to_thread(team.etcd.expire, team.store)
        after = await team.succeeded(leader)
        with pytest.raises(NoLeader, match="`pecmp history` will say whether"):
            await change
        team.cables[leader].mend()
        await team.whole()
        assert (await team.states())[0][1] == fate, step
        assert (after.drained != before.drained) == (fate == "live")
        assert after.election_id > before.election_id
        assert team.versions() == {after.version}


async def test_a_decision_that_may_have_been_stored_is_never_undone(team, monkeypatch):
    advance = EtcdStore.advance

    def unconfirmed(store, checkpoint):
        advance(store, checkpoint)
        if checkpoint.phase is Phase.MOVING_HOSTS:
            monkeypatch.undo()
            store._leaders.candidacy.end(StoreError("the answer was lost"))

    monkeypatch.setattr(EtcdStore, "advance", unconfirmed)
    with pytest.raises(NoLeader, match="the answer was lost"):
        await team.operator.drain("leaf1")
    assert (await team.succeeded(team.addresses[0])).drained == ["leaf1"]
    assert not any(("free", 2) in device.calls for device in team.devices.values())


async def test_a_lease_runs_out_by_itself(start_team):
    team = await start_team(lease=2)
    leader = await team.whole()
    team.cables[leader].cut()
    await team.succeeded(leader)
    await until(lambda: not team.metrics_of(leader)["store_up"], "the leader to give up")
    assert not team.metrics_of(leader)["leader"]
    team.cables[leader].mend()


async def test_a_leader_that_has_lost_every_node_hands_over(team):
    leader = team.controllers[team.addresses[0]]
    leader.coordinator.rollout.timing = replace(PATIENT, patience=0.1)
    await team.stop(*team.devices)
    await team.until(lambda status: status.leader in team.addresses[1:])


async def test_one_member_of_etcd_may_hang_and_while_all_do_the_controller_answers(team):
    with team.etcd.frozen(0):
        assert (await team.operator.drain("leaf1")).version == 2
    leader = await team.whole()
    team.cables[leader].cut()
    change = asyncio.create_task(team.operator.drain("leaf2"))
    await until(team.controllers[leader].coordinator._writing.locked, "the write")
    await team.disconnect("h2")  # the same event loop serves this, and the status
    await team.start_nodes("h2")
    await team.converged()
    assert not change.done()
    team.cables[leader].mend()
    assert (await change).version == 3


async def test_without_a_quorum_changes_are_refused_and_nodes_keep_their_tables(start_team):
    team = await start_team(lease=2)
    calls = {name: list(device.calls) for name, device in team.devices.items()}
    team.etcd.kill(1, 2)
    try:
        with pytest.raises(NoLeader, match=r"traffic goes on: etcd at .* has no quorum"):
            await team.operator.drain("leaf1")
        await until(lambda: not any(team.metrics_of(a)["store_up"] for a in team.addresses), "all")
        with pytest.raises(NoLeader, match=r"no leader answers at .* has no quorum"):
            await team.operator.drain("leaf1")
        assert {name: device.calls for name, device in team.devices.items()} == calls
    finally:
        team.etcd.start(1, 2)
    await team.converged()
    assert (await team.operator.status()).drained == []


async def test_nodes_follow_their_store_from_a_file_into_etcd_and_back(start_rig, etcd, folder):
    rig = await start_rig()
    rig.controller.coordinator.election_id = 4 * 10**14  # which no store knows of
    await rig.operator.drain("leaf1")
    for place, switch in ((etcd.place(), "leaf2"), (folder / "back.db", "leaf3")):
        await rig.stop("controller")
        await asyncio.to_thread(copy_store, rig.store, place)
        rig.store = place
        await rig.start_controller()
        await rig.converged()
        await rig.operator.drain(switch)
    assert (await rig.converged()).drained == ["leaf1", "leaf2", "leaf3"]


async def test_a_list_may_hold_one_controller_with_a_file_and_says_when_none_runs(rig, folder):
    async with Operator(Endpoint(f"unix:{folder}/none,{rig.endpoint.address}")) as operator:
        assert (await operator.status()).version == 1
    async with Operator(Endpoint(f"unix:{folder}/none,unix:{folder}/other")) as operator:
        with pytest.raises(Unreachable, match=r"no leader answers at .*; start it"):
            await operator.status()
        async with aclosing(operator.follow()) as statuses:
            assert await anext(statuses) is None
    listen = Endpoint(f"unix:{folder}/a,unix:{folder}/b")
    with pytest.raises(InputError, match="--listen names several addresses"):
        await running_controller(Config(listen, folder / "other.db")).__aenter__()
