"""Refusals are tested with bare gRPC channels, since pecmp's own clients check first."""

import asyncio
import shutil
import socket
import ssl
import stat
import time
from datetime import UTC, datetime, timedelta
from unittest import mock
from urllib.parse import urlsplit

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from prometheus_client import CollectorRegistry

from pecmp.errors import InputError, PecmpError
from pecmp_controller import certs as certs_module
from pecmp_controller.api import probe_service
from pecmp_controller.api.credentials import ServerCertificate
from pecmp_controller.api.expiry import Expiry
from pecmp_controller.certs import Authority, Service, issue_all, node_identities
from pecmp_controller.healing.exchange import Agent
from pecmp_lab.observing.metrics import fetch
from pecmp_lab.waiting import until
from pecmp_proto.v1 import node_pb2, operator_pb2
from pecmp_proto.v1.node_pb2_grpc import NodeServiceStub
from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceStub
from pecmp_runtime import expiry, logs, renewal
from pecmp_runtime.daemon import DaemonOptions, run, serve_metrics, tls_context
from pecmp_runtime.endpoint import MAX_MESSAGE_BYTES, Endpoint
from pecmp_runtime.events import Broker
from pecmp_runtime.identity import CONTROLLER, CONTROLLER_NAME, Identity, Role
from pecmp_runtime.node.probe_orders import take_orders
from pecmp_runtime.operator import ChangeOptions, Operator
from pecmp_runtime.tls import load_credentials
from tests.unit.controller.rig import fabric

DAY = timedelta(days=1)
ADMIN = Identity(Role.OPERATOR, "admin")


@pytest.fixture
def certs(folder):
    issue_all(folder / "certs", [*node_identities(fabric()), Identity(Role.VIEWER, "noc")], DAY)
    return folder / "certs"


@pytest.fixture
async def rig(start_rig, certs):
    return await start_rig(tls=certs)


def channel(rig, pem):
    credentials = grpc.ssl_channel_credentials((rig.endpoint.tls / "ca.pem").read_bytes(), pem, pem)
    options = [("grpc.ssl_target_name_override", CONTROLLER_NAME)]
    return grpc.aio.secure_channel(rig.endpoint.target, credentials, options)


async def refusal(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return caught.value.code(), caught.value.details()


async def open_session(connection, name=None, kind=node_pb2.NODE_KIND_HOST):
    call = NodeServiceStub(connection).Session()
    if name:
        state = node_pb2.DeviceState(banks=[node_pb2.BankLabel()] * 2)
        hello = node_pb2.Hello(node=name, kind=kind, state=state)
        await call.write(node_pb2.NodeMessage(hello=hello))
    return await call.read()


async def test_a_rollout_runs_over_tls_and_the_history_names_the_operator(rig):
    await rig.operator.drain("leaf1")
    assert (await rig.operator.history()).versions[0].author == "admin"


async def test_only_a_valid_certificate_of_the_authority_gets_in(rig, certs):
    ours, request = Authority.load(certs), operator_pb2.GetStatusRequest()
    async with channel(rig, ours.issue(ADMIN, DAY)) as connection:
        assert (await OperatorServiceStub(connection).GetStatus(request)).version == 1
    for connection in (
        channel(rig, Authority.create().issue(ADMIN, DAY)),
        channel(rig, ours.issue(ADMIN, DAY, start=datetime.now(UTC) - 2 * DAY)),
        channel(rig, None),
        grpc.aio.insecure_channel(rig.endpoint.target),
    ):
        async with connection:
            code, _ = await refusal(OperatorServiceStub(connection).GetStatus(request))
            assert code is grpc.StatusCode.UNAVAILABLE


async def test_a_client_refuses_a_controller_of_another_authority(rig, folder):
    issue_all(folder / "other", [], DAY)
    async with Operator(Endpoint(rig.endpoint.address, folder / "other")) as operator:
        with pytest.raises(PecmpError, match="CERTIFICATE_VERIFY_FAILED"):
            await operator.status()


@pytest.mark.parametrize("file", ["agent-h1.pem", "switch-tor1.pem", "viewer-noc.pem"])
async def test_only_an_operator_changes_the_fabric(rig, certs, file):
    async with Operator(Endpoint(rig.endpoint.address, certs / file)) as client:
        for call in (
            client.apply(fabric()),
            client.drain("leaf1"),
            client.rollback(),
            client.evict("h2"),
        ):
            with pytest.raises(PecmpError, match=r"may not do this; it takes the role operator$"):
                await call
        if file.startswith("viewer"):
            assert (await client.status()).version == 1
        else:
            with pytest.raises(PecmpError, match="operator or viewer"):
                await client.plan()


async def test_a_node_speaks_only_for_itself(rig, certs):
    denied = grpc.StatusCode.PERMISSION_DENIED
    async with channel(rig, (certs / "agent-h1.pem").read_bytes()) as connection:
        other = node_pb2.ListHopPathsRequest(node="h2", version=1, destination="h1")
        for call in (
            open_session(connection, "h2"),
            NodeServiceStub(connection).ListHopPaths(other),
        ):
            assert await refusal(call) == (denied, "agent h1 may not speak for agent h2")
        code, _ = await refusal(open_session(connection, "h1", node_pb2.NODE_KIND_SWITCH))
        assert code is denied
    async with channel(rig, (certs / ADMIN.file_name).read_bytes()) as connection:
        assert (await refusal(open_session(connection)))[0] is denied
    assert (await rig.operator.status()).converged


def test_a_client_explains_its_own_bad_certificate(certs, folder):
    file = certs / ADMIN.file_name
    expired = Authority.load(certs).issue(ADMIN, DAY, start=datetime.now(UTC) - 2 * DAY)
    for content, complaint in (
        (expired, "expired on"),
        (Authority.create().issue(ADMIN, DAY), r"was not signed by the ca\.pem"),
        ((certs / "ca.pem").read_bytes(), "holds no unencrypted private key"),
        (b"hello", "holds no PEM certificate"),
    ):
        file.write_bytes(content)
        with pytest.raises(InputError, match=complaint):
            load_credentials(file)


def test_a_clock_that_is_behind_stops_a_command_but_not_a_daemon(certs, caplog):
    file = certs / ADMIN.file_name
    file.write_bytes(Authority.load(certs).issue(ADMIN, DAY, start=datetime.now(UTC) + DAY))
    with pytest.raises(InputError, match=r"not valid before .*; set this machine's clock"):
        load_credentials(file)
    assert load_credentials(file, patient=True).key
    assert "no TLS connection until the clock is set" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_certificate_saved_on_windows_reads_the_same(certs, encoding):
    file = certs / ADMIN.file_name
    before = load_credentials(file)
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_credentials(file) == before


def test_issuing_again_keeps_what_exists_and_keys_are_private(certs):
    before = {file: file.read_bytes() for file in certs.iterdir()}
    written, _ = issue_all(certs, [Identity(Role.AGENT, "../h 3"), ADMIN], DAY)
    assert len(written) == 1
    assert {file.name for file in set(certs.iterdir()) - set(before)} == set(written)
    assert all(file.read_bytes() == content for file, content in before.items())
    assert {stat.S_IMODE(f.stat().st_mode) for f in certs.iterdir() if f.name != "ca.pem"} == {
        0o600
    }
    shutil.copy(certs / ADMIN.file_name, certs / "ca.key")
    with pytest.raises(InputError, match="is not the key"):
        issue_all(certs, [], DAY)


async def test_messages_have_size_limits(start_rig):
    rig = await start_rig()
    async with grpc.aio.insecure_channel(rig.endpoint.target) as connection:
        operator = OperatorServiceStub(connection)
        huge = operator_pb2.ApplyRequest(plan=bytes(MAX_MESSAGE_BYTES + 1))
        assert (await refusal(operator.Apply(huge)))[0] is grpc.StatusCode.RESOURCE_EXHAUSTED
        assert "larger than the limit" in (await refusal(open_session(connection, "h" * 10**5)))[1]
        assert "is damaged" in (await refusal(operator.Apply(operator_pb2.ApplyRequest())))[1]
        assert "tor1 is a switch" in (await refusal(open_session(connection, "tor1")))[1]
    with pytest.raises(InputError, match="shorten them"):
        await rig.operator.drain("leaf1", options=ChangeOptions(reason="x" * 10**5))


async def test_health_and_reflection_are_served_on_a_private_socket(start_rig):
    rig = await start_rig()
    assert not rig.endpoint.socket_path.stat().st_mode & stat.S_IRWXO
    async with rig.endpoint.channel() as connection:
        answer = await health_pb2_grpc.HealthStub(connection).Check(health_pb2.HealthCheckRequest())
        assert answer.status == answer.SERVING
        request = reflection_pb2.ServerReflectionRequest(list_services="")
        call = reflection_pb2_grpc.ServerReflectionStub(connection).ServerReflectionInfo([request])
        [answer] = [answer async for answer in call]
        assert "pecmp.v1.OperatorService" in [s.name for s in answer.list_services_response.service]


def age(certs, *identities):
    """Replaces their certificates by ones that end in ten days."""
    for identity in identities:
        start = datetime.now(UTC) - 355 * DAY
        (certs / identity.file_name).write_bytes(
            Authority.load(certs).issue(identity, 365 * DAY, start)
        )


def test_issuing_again_renews_all_that_is_near_its_end_or_past_it(certs):
    h1, broker = Identity(Role.AGENT, "h1"), Service("192.0.2.1")
    age(certs, h1, broker)
    expired = Authority.load(certs).issue(ADMIN, DAY, start=datetime.now(UTC) - 2 * DAY)
    (certs / ADMIN.file_name).write_bytes(expired)
    written, kept = issue_all(certs, [ADMIN], DAY)
    assert set(written) == {holder.file_name for holder in (h1, broker, ADMIN)}
    assert kept == [CONTROLLER.file_name]
    assert issue_all(certs, [], DAY)[0] == []


@pytest.mark.parametrize("flaw", ["cut short", "of another authority"])
def test_a_file_that_no_daemon_would_take_is_not_kept(certs, flaw):
    file, foreign = certs / ADMIN.file_name, Authority.create().issue(ADMIN, DAY)
    file.write_bytes(file.read_bytes()[:-99] if flaw == "cut short" else foreign)
    assert issue_all(certs, [ADMIN], DAY)[0] == [file.name]
    assert not load_credentials(file).term.is_due


def test_the_authoritys_own_end_counts_and_is_put_off(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certs_module, "_AUTHORITY_LIFE", timedelta(minutes=9))
        issue_all(folder, [], 365 * DAY)
    file = folder / ADMIN.file_name
    assert load_credentials(file).term.is_due
    assert issue_all(folder, [], DAY)[0] == ["ca.pem"]
    assert not load_credentials(file).term.is_due


async def test_a_person_and_a_node_that_has_left_are_watched_for_a_while(
    start_rig, certs, monkeypatch
):
    age(certs, Identity(Role.AGENT, "h1"), Identity(Role.VIEWER, "noc"))
    rig = await start_rig(tls=certs)
    async with Operator(Endpoint(rig.endpoint.address, certs / "viewer-noc.pem")) as viewer:
        await viewer.history()
    await rig.disconnect("h1")
    assert "on: h1, viewer noc; " in (await rig.operator.status()).warnings[0]
    assert rig.metric("certificates_due") == 2
    monkeypatch.setattr(expiry, "REMEMBERED", 0)
    assert rig.metric("certificates_due") == 0
    assert rig.metric("certificate_expiry_timestamp_seconds") < time.time() + 86400  # who stayed


def test_a_daemon_watches_its_services_and_who_reads_its_page(certs):
    async def read_own_page(daemon):
        context = tls_context(certs / reader.file_name, ssl.Purpose.SERVER_AUTH)
        assert "pecmp_daemon_certificates_due 3.0" in fetch(daemon.metrics_url, tls=context)
        [warning] = Expiry(daemon.expiry).warnings()
        assert all(name in warning for name in (page.file_name, mqtt.file_name, "prometheus"))
        issue_all(certs, [], DAY)
        assert daemon.registry.get_sample_value("pecmp_daemon_certificates_due") == 1

    page, mqtt, reader = map(Service, ("127.0.0.1", "controller", "prometheus"))
    age(certs, page, mqtt, reader)
    files = {"metrics_tls": certs / page.file_name, "mqtt_certificate": certs / mqtt.file_name}
    with mock.patch.object(logs, "configure"):
        run(read_own_page, DaemonOptions(**files))


async def test_an_end_is_announced_and_daemons_take_up_new_files(start_rig, certs, monkeypatch):
    def days_left():
        return (rig.metric("certificate_expiry_timestamp_seconds") - time.time()) / 86400

    monkeypatch.setattr(renewal, "INTERVAL", 0.01)
    issue_all(certs, [ADMIN, *node_identities(fabric())], 365 * DAY, renew=True)
    age(certs, CONTROLLER, Identity(Role.AGENT, "h1"))
    rig = await start_rig(tls=certs)
    [warning] = (await rig.operator.status()).warnings
    assert "on: h1, the controller; run `pecmp certs`" in warning
    assert round(days_left()) == 10
    issue_all(certs, [], 365 * DAY)
    await rig.until(lambda status: status.converged and not status.warnings)
    assert round(days_left()) == 365
    assert not (await rig.operator.drain("leaf1")).lagging


async def test_probe_orders_outlast_a_renewal_while_the_controller_is_away(
    start_rig, certs, monkeypatch
):
    monkeypatch.setattr(renewal, "INTERVAL", 0.01)
    rig = await start_rig(tls=certs)
    await rig.stop("operator", "controller")
    callers, prober = [], mock.Mock()
    monkeypatch.setattr(probe_service, "Agent", lambda node: callers.append(node) or Agent(node))
    orders = asyncio.create_task(take_orders(rig.sessions["h1"], prober))
    try:
        await asyncio.sleep(0)  # it calls, and waits
        age(certs, Identity(Role.AGENT, "h1"))
        await until(lambda: prober.forget.called, "the call to end with its channel", 20)
        await rig.start_controller()
        await until(lambda: callers, "the agent to take orders")
    finally:
        orders.cancel()
        await asyncio.wait([orders])


async def test_a_new_authority_is_served_without_a_restart_and_a_bad_file_is_not(
    rig, certs, folder
):
    async def version_by(tls):
        async with Operator(Endpoint(rig.endpoint.address, tls)) as operator:
            return (await operator.status()).version

    (certs / CONTROLLER.file_name).write_text("half a file")
    assert await version_by(certs) == 1
    issue_all(folder / "other", [], DAY)
    for name in ("ca.pem", CONTROLLER.file_name):
        shutil.copy(folder / "other" / name, certs)
    assert await version_by(folder / "other") == 1


def test_grpc_is_offered_each_certificate_once(certs):
    """Offered at every connection, it crashes the controller when many nodes call at once."""
    file = certs / CONTROLLER.file_name
    own = ServerCertificate(file)
    assert own.if_renewed() is None
    file.write_text(file.read_text() + "\n")
    assert [own.if_renewed() is not None for _ in range(3)] == [True, False, False]


def test_a_metrics_page_and_a_brokers_client_take_up_new_files(certs):
    def serial_served():
        context = tls_context(file, ssl.Purpose.SERVER_AUTH)
        with context.wrap_socket(socket.socket(), server_hostname="127.0.0.1") as client:
            client.connect(("127.0.0.1", urlsplit(url).port))
            return client.getpeercert()["serialNumber"]

    page = Service("127.0.0.1")
    issue_all(certs, [page], DAY)
    file = certs / page.file_name
    broker = Broker.parse("mqtts://127.0.0.1", None, certs / "ca.pem", file)
    with serve_metrics(CollectorRegistry(), "127.0.0.1:0", file) as url:
        before = serial_served()
        assert broker.renewed().tls is broker.tls
        issue_all(certs, [page], DAY, renew=True)
        assert serial_served() != before
        assert broker.renewed().tls is not broker.tls


async def test_status_warns_of_a_nodes_certificates_for_metrics_and_mqtt(
    start_rig, certs, monkeypatch
):
    monkeypatch.setattr(renewal, "INTERVAL", 0.01)
    page, own = Service("h1.example.net"), expiry.Expiry("pecmp_daemon", "its page")
    age(certs, page)
    own.watch(certs / page.file_name)
    rig = await start_rig(without=["h1"])
    await rig.start_nodes("h1", expiry=own)
    await rig.until(lambda status: status.warnings)
    await rig.stop("controller")
    await rig.start_controller()
    [warning] = (await rig.until(lambda status: status.warnings)).warnings
    assert "on: h1 (metrics or MQTT); run `pecmp certs`" in warning
    issue_all(certs, [], 365 * DAY)
    await rig.until(lambda status: not status.warnings)
