"""Events from real re-paths, through the lab's broker and through Mosquitto."""

import asyncio
import json
import signal
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import aiomqtt
import pytest

from pecmp_controller.certs import Service, issue_all
from pecmp_controller.healing import roll_call
from pecmp_lab import Blackhole
from pecmp_lab.waiting import until
from pecmp_lab.workloads import RequestResponse
from pecmp_runtime.events import Broker, Event, form
from pecmp_runtime.events.client import BrokerError, Publisher, Subscriber
from pecmp_runtime.identity import Identity, Role
from pecmp_runtime.node.probe_orders import take_orders
from tests.integration.mosquitto import Mosquitto, self_signed
from tests.support import FABRICS, ROOT, pecmp
from tests.unit.controller.rig import Rig, fabric
from tests.unit.controller.test_security import age

EVENT = Event("rack/1 #+é", 1.0, "repath", "timeout", 6, "10.0.0.1", 1, "10.0.0.2", 2, 0, 1)
SHIPPED, HOSTS = ROOT / "deploy/mosquitto", ("h1", "h2", EVENT.node)
needs_mosquitto = pytest.mark.needs("mosquitto", "mosquitto_passwd")


@pytest.fixture
async def connect():
    tasks = []

    async def start(client):
        tasks.append(asyncio.create_task(client.run()))
        await until(lambda: client.connected, "the broker")
        return client

    yield start
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def numbered(count):
    return [replace(EVENT, local_port=number) for number in range(count)]


def plain_client(mosquitto):
    login = {"username": "noc", "password": "sésame", "tls_context": mosquitto.broker.tls}
    return aiomqtt.Client(mosquitto.host, mosquitto.port, **login)


async def fail_over(lab):
    """All 64 connections miss the leaf with odds of 1 in 10^8."""
    async with RequestResponse(lab["h1"], lab["h2"], 64) as load:
        await load.progress()
        fault = await lab.inject(Blackhole("leaf1"))
        await load.progress(size=2 * load.size)
        await lab.heal()
    return {flow.packet.src_port for flow in load.flows if flow.packet in fault.victims()}


async def test_the_command_shows_the_connections_that_a_fault_hit(shared_lab):
    lab = await shared_lab(FABRICS / "leaf-spine.yaml", events=True, min_rto=0.2)
    command = sys.executable, "-m", "pecmp_cli", "events", "--lab", lab.name, "--json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    follower = await asyncio.create_subprocess_exec(*command, "--node=h1", **pipes)
    try:
        assert b"following unix:" in await follower.stderr.readline()
        hit = await fail_over(lab)
        seen = {"repath": set(), "follow": set(), "recovery": set()}
        while not (hit <= seen["repath"] | seen["follow"] and hit & seen["recovery"]):
            event = json.loads(await follower.stdout.readline())
            assert (event["node"], event["remote"]) == ("h1", lab["h2"].ipv4)
            seen[event["kind"]].add(event["local_port"])
    finally:
        follower.send_signal(signal.SIGINT)
        _, complaints = await follower.communicate()
    assert (follower.returncode, complaints) == (130, b"")


async def test_failover_needs_no_broker_and_its_events_come_later(shared_lab):
    lab = await shared_lab(FABRICS / "leaf-spine.yaml", events=True, min_rto=0.2)

    async def published():
        return (await lab.metrics("agent")).total("pecmp_agent_mqtt_events_published_total")

    broker = lab.daemons["broker"]
    broker.pause()  # worse than dead: it neither answers nor refuses
    assert await fail_over(lab)
    await broker.kill()
    hit = await fail_over(lab)
    before = await published()
    await broker.start()
    async with asyncio.timeout(60):
        while await published() < before + len(hit):
            await asyncio.sleep(0.05)


@needs_mosquitto
async def test_daemons_log_in_to_mosquitto(start_lab, mosquitto, connect):
    arguments = dict.fromkeys(("agent", "controller"), mosquitto.arguments)
    lab = await start_lab(FABRICS / "leaf-spine.yaml", arguments=arguments, min_rto=0.2)

    async def reaches(name):
        async with asyncio.timeout(60):
            while not (await lab.metrics("controller")).total(f"pecmp_controller_mqtt_{name}"):
                await asyncio.sleep(0.05)

    await reaches("connected")
    async with plain_client(mosquitto) as client:
        await client.publish("site/v1/events/h1", b"{", qos=1)
        await client.publish("site/v1/events/h9", form.encode("h9", [EVENT]), qos=1, retain=True)
    await reaches("messages_malformed_total")
    shown = pecmp("events", *mosquitto.arguments, "--node=h9", "--count=1").stdout
    assert shown.endswith("h9  repath    10.0.0.1:1 -> 10.0.0.2:2  row 0 to row 1 (timeout)\n")
    events = []
    await connect(Subscriber(mosquitto.broker, events.extend))
    hit = await fail_over(lab)
    await until(lambda: hit <= {event.local_port for event in events}, "the events")


@needs_mosquitto
async def test_wrong_credentials_are_explained(mosquitto, tmp_path):
    (stranger := tmp_path / "stranger").write_bytes(self_signed(mosquitto.host))
    for broker, cause in (
        (replace(mosquitto.broker, password="wrong"), "Not authorized"),
        (Broker.parse(mosquitto.url, mosquitto.password, stranger, mosquitto.pem), "verify failed"),
    ):
        with pytest.raises(BrokerError, match=cause):
            await Subscriber(broker, print).run(fail_at_first=True)


@needs_mosquitto
async def test_an_outage_drops_the_oldest_events_and_counts_them(mosquitto, connect):
    events = []
    publisher = Publisher(mosquitto.broker, capacity=600)
    subscriber = await connect(Subscriber(mosquitto.broker, events.extend))
    mosquitto.kill()
    await until(lambda: not subscriber.connected, "the loss of the broker")
    publisher.publish(numbered(1000))
    assert publisher.dropped == {EVENT.node: 400}
    await mosquitto.start()
    await until(lambda: subscriber.connected, "the broker's return")
    await connect(publisher)
    await until(lambda: len(events) >= 600, "the events")
    assert events == numbered(1000)[400:]


@needs_mosquitto
async def test_a_subscriber_counts_what_it_ignores_and_what_it_has_no_room_for(mosquitto, connect):
    events = []
    roomy = await connect(Subscriber(mosquitto.broker, events.extend))
    full = await connect(Subscriber(mosquitto.broker, events.extend, capacity=0))
    async with plain_client(mosquitto) as client:
        for payload in (b"", b"\xff", bytes(2**18), form.encode(EVENT.node, [EVENT])):
            await client.publish(form.topic("site", EVENT.node), payload, qos=1)
    await until(lambda: events and full.dropped == 3, "the messages")
    assert (events, roomy.malformed, roomy.dropped) == ([EVENT], 3, 0)


class Guarded(Mosquitto):
    """With the configuration that pecmp ships, and certificates from `pecmp certs`."""

    def __init__(self, folder):
        super().__init__(folder)
        self.folder = folder
        agents = (Identity(Role.AGENT, host) for host in HOSTS)
        issue_all(folder, [*agents, Service("controller"), Service(self.host)], timedelta(1))
        age(folder, Service(self.host))
        (folder / "broker.pem").symlink_to(Service(self.host).file_name)
        (folder / "pecmp.acl").write_text((SHIPPED / "pecmp.acl").read_text())
        text = (SHIPPED / "mosquitto.conf").read_text().replace("/etc/mosquitto/pecmp", str(folder))
        self.config.write_text("user root\n" + text.replace("8883", f"{self.port} {self.host}"))

    def seen_by(self, name):
        holder = Identity(Role.AGENT, name) if name in HOSTS else Service(name)
        files = self.folder / "ca.pem", self.folder / holder.file_name
        return Broker.parse(f"mqtts://{self.host}:{self.port}", None, *files)


@pytest.fixture
async def guarded(tmp_path):
    server = Guarded(tmp_path)
    await server.start()
    yield server
    server.kill()


@needs_mosquitto
async def test_a_host_publishes_only_as_itself_and_reads_nothing(guarded, connect):
    heard, overheard = [], []
    await connect(Subscriber(guarded.seen_by("controller"), heard.extend))
    await connect(Subscriber(guarded.seen_by("h2"), overheard.extend))
    for host in HOSTS:
        publisher = await connect(Publisher(guarded.seen_by(host)))
        publisher.publish(replace(EVENT, node=node, local_port=HOSTS.index(host)) for node in HOSTS)
        await until(lambda own=publisher: own.published.total() == len(HOSTS), "the broker")
    await until(lambda: len(heard) >= len(HOSTS), "the events")
    assert [(event.node, HOSTS[event.local_port]) for event in heard] == [(h, h) for h in HOSTS]
    assert overheard == []


@needs_mosquitto
async def test_the_status_names_a_host_whose_events_the_broker_drops(
    guarded, connect, tmp_path_factory, monkeypatch
):
    monkeypatch.setattr(roll_call, "TICK", 0.02)
    topology = fabric()
    rig = Rig(
        tmp_path_factory.mktemp("s"),
        replace(topology, policy=replace(topology.policy, auto_drain=True)),
    )
    idle, orders = type("Prober", (), {"forget": lambda self: None})(), []

    def answer(node):
        publishers[node].answer_roll_call(node)

    def deaf_to(hosts):
        causes = [f"auto_drain hears no events from {hosts}"] if hosts else []
        return rig.until(lambda status: [p.partition(";")[0] for p in status.problems] == causes)

    try:
        await rig.start_controller(broker=guarded.seen_by("controller"))
        await rig.start_nodes("h1", "h2")
        publishers = {host: Publisher(guarded.seen_by("h1")) for host in rig.sessions}
        for session in rig.sessions.values():
            orders.append(asyncio.create_task(take_orders(session, idle, answer)))
        await deaf_to("h1, h2")
        for publisher in publishers.values():
            await connect(publisher)  # h2's has the wrong certificate
        await deaf_to("h2")
        publishers["h2"] = await connect(Publisher(guarded.seen_by("h2")))
        await deaf_to("")
        [warning] = (await rig.operator.status()).warnings
        assert f"on: the broker at {guarded.host}:" in warning
    finally:
        for task in orders:
            task.cancel()
        await asyncio.gather(*orders, return_exceptions=True)
        await rig.close()
