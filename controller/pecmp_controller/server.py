"""Puts the controller together and serves it."""

import asyncio
import gc
import os
import resource
import socket
import ssl
import stat
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry

from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.api.access import Access
from pecmp_controller.api.credentials import ServerCertificate
from pecmp_controller.api.expiry import Expiry
from pecmp_controller.api.node_service import NodeService
from pecmp_controller.api.office import Office, Services, Tenure
from pecmp_controller.api.operator_service import OperatorService
from pecmp_controller.api.probe_service import ProbeService
from pecmp_controller.campaign import campaign
from pecmp_controller.changes.operations import Operations
from pecmp_controller.changes.upkeep import Upkeep
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import Metrics
from pecmp_controller.healing.auto_drain import Decider, Healer, Limits
from pecmp_controller.healing.metrics import HealingMetrics
from pecmp_controller.healing.roll_call import RollCall
from pecmp_controller.healing.survey import DEFAULT_RATE, Surveyor
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.store import Store
from pecmp_controller.store.etcd.cluster import Client, Cluster
from pecmp_controller.store.places import Place
from pecmp_controller.store.sqlite import SqliteStore, exclusive
from pecmp_controller.versions import Origin
from pecmp_proto.v1.leader_pb2_grpc import add_LeaderServiceServicer_to_server
from pecmp_proto.v1.node_pb2_grpc import add_NodeServiceServicer_to_server
from pecmp_proto.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server
from pecmp_proto.v1.probe_pb2_grpc import add_ProbeServiceServicer_to_server
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.daemon import Daemon, tls_context
from pecmp_runtime.endpoint import GRPC_OPTIONS, Endpoint
from pecmp_runtime.events import Broker
from pecmp_runtime.identity import AUTHORITY_FILE, CONTROLLER
from pecmp_runtime.logs import get_logger
from pecmp_runtime.tls import read_certificates

log = get_logger(__name__)

# Plans and sessions are many long-lived objects, which the default would scan again and again.
_GC_THRESHOLD = 100_000
_SERVICES = ("pecmp.v1.NodeService", "pecmp.v1.OperatorService", "pecmp.v1.ProbeService")
_LEADER_SERVICE = "pecmp.v1.LeaderService"
_SERVER_OPTIONS = (
    *GRPC_OPTIONS,
    ("grpc.so_reuseport", 0),  # or a second controller would silently share the port
    # After a restart every node calls at once; by default gRPC sheds calls beyond a thousand.
    ("grpc.server.max_pending_requests", 2**20),
    ("grpc.server.max_pending_requests_hard_limit", 2**20),
)


@dataclass(frozen=True)
class Config:
    listen: Endpoint
    store: Place
    fabric: Topology | Plan | None = None  # applied if the store has no live version
    timing: Timing = field(default_factory=Timing)
    take_over: bool = False
    broker: Broker | None = None
    healing: Limits = field(default_factory=Limits)
    probe_rate: float = DEFAULT_RATE


@dataclass(frozen=True)
class Controller:
    address: str  # with the port that was bound
    office: Office

    @property
    def coordinator(self) -> Coordinator:
        return self._tenure.coordinator

    @property
    def operations(self) -> Operations:
        return self._tenure.operations

    @property
    def _tenure(self) -> Tenure:
        if self.office.tenure is None:
            raise PecmpError(f"the controller at {self.address} does not lead")
        return self.office.tenure


async def main(config: Config, daemon: Daemon) -> None:
    gc.set_threshold(_GC_THRESHOLD)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # one for each node
    async with running_controller(config, daemon.registry, Expiry(daemon.expiry)) as controller:
        await daemon.serve(address=controller.address)


@asynccontextmanager
async def running_controller(
    config: Config, registry: CollectorRegistry | None = None, expiry: Expiry | None = None
) -> AsyncIterator[Controller]:
    """With a store in etcd, the block begins once the controller leads, stands by or has failed."""
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(_open(config)))
        server = grpc.aio.server(options=_SERVER_OPTIONS)
        expiry = expiry or Expiry()
        office = Office(Access(config.listen.tls is not None, expiry))
        address = stack.enter_context(_bound(server, config.listen, expiry))
        stack.push_async_callback(_stop, server, office)
        registry = registry or CollectorRegistry()
        for collector in (expiry, office):
            registry.register(collector)
        work = await stack.enter_async_context(_background())
        work(_add_health_and_reflection(server, office))
        add_LeaderServiceServicer_to_server(office, server)
        server.add_generic_rpc_handlers([office])  # the last, since it answers any call
        for watch in _server_watches(config, expiry):
            work(watch)
        lead = partial(_leading, config, expiry)
        if isinstance(store, Client):
            expiry.own["its client of etcd"] = store.term
            work(campaign(store, _name(address), office, lead))
        else:
            office.lead(await stack.enter_async_context(lead(store)))
        await server.start()
        await office.settled.wait()
        yield Controller(address, office)


async def _stop(server: grpc.aio.Server, office: Office) -> None:
    """gRPC logs a traceback for every handler that is still at work when the event loop ends."""
    await server.stop(None)
    if office.tenure:
        await office.tenure.access.wait_ended()


def _open(config: Config) -> SqliteStore | Client:
    if not isinstance(config.store, Cluster):
        return SqliteStore(config.store)
    own, etcds = config.listen.credentials_file(CONTROLLER.file_name), config.store.tls
    if own and etcds:
        ours, theirs = (read_certificates(file.with_name(AUTHORITY_FILE)) for file in (own, etcds))
        if set(ours) & set(theirs):
            raise InputError.of(
                "--tls and --store-tls share an authority, so every node could write to etcd",
                "make etcd's certificates in a folder of their own",
            )
    return Client(config.store)


def _server_watches(config: Config, expiry: Expiry) -> Iterator[Coroutine[None, None, None]]:
    broker, store = config.broker, config.store
    if broker and broker.tls and isinstance(broker.address, HostPort):
        yield expiry.watch_server("the broker", broker.address, lambda: broker.renewed().tls)
    if isinstance(store, Cluster) and store.tls:
        context = partial(tls_context, store.tls, ssl.Purpose.SERVER_AUTH)
        yield from (expiry.watch_server("etcd", member, context) for member in store.members)


def _name(address: str) -> str:
    """How other controllers know this one."""
    host, _, port = address.rpartition(":")
    return f"{socket.gethostname()}:{port}" if host in ("0.0.0.0", "[::]") else address


@asynccontextmanager
async def _leading(config: Config, expiry: Expiry, store: Store) -> AsyncIterator[Tenure]:
    async with AsyncExitStack() as stack:
        coordinator = await asyncio.to_thread(Coordinator, store, config.timing, config.take_over)
        registry = CollectorRegistry()
        server: Any = Services()
        metrics = Metrics(coordinator, registry)
        operations = Operations(coordinator, metrics)
        stack.callback(operations.close)
        access = Access(config.listen.tls is not None, expiry)
        add_NodeServiceServicer_to_server(NodeService(coordinator, access, metrics), server)
        add_OperatorServiceServicer_to_server(
            OperatorService(coordinator, operations, access, expiry), server
        )
        surveyor = Surveyor(coordinator, config.probe_rate)
        add_ProbeServiceServicer_to_server(ProbeService(surveyor, access), server)
        work = await stack.enter_async_context(_background())
        work(coordinator.run())
        work(coordinator.watch_store())
        work(Upkeep(coordinator, operations).run())
        for task in _healing(config, operations, surveyor, registry):
            work(task)
        if config.fabric and coordinator.live is None:
            await operations.apply(config.fabric, Origin("apply at start", "controller"))
        elif config.fabric:
            log.info("--fabric is not applied, since the store has a version; use `pecmp apply`")
        yield Tenure(coordinator, operations, access, server, registry)


def _healing(
    config: Config, operations: Operations, surveyor: Surveyor, registry: CollectorRegistry
) -> Iterator[Coroutine[None, None, None]]:
    coordinator = surveyor.coordinator
    metrics = HealingMetrics(coordinator, registry)
    surveyor.on_survey.append(metrics.observe)
    decider = Decider(coordinator.store, operations, metrics, config.healing)
    healer = Healer(surveyor, decider, metrics)
    yield healer.run()
    yield surveyor.checker.run()
    if config.broker:
        from pecmp_runtime.events.client import Subscriber

        subscriber = metrics.subscriber = Subscriber(config.broker, healer.hear)
        roll_call = RollCall(surveyor, lambda: subscriber.connected)
        subscriber.on_message = roll_call.hear
        yield subscriber.run()
        yield roll_call.run()


@asynccontextmanager
async def _background() -> AsyncIterator[Callable[[Coroutine[None, None, None]], None]]:
    """Runs endless tasks beside a block. If one fails, so does the block."""
    tasks: list[asyncio.Task[None]] = []
    failure = None
    async with asyncio.TaskGroup() as group:
        try:
            yield lambda work: tasks.append(group.create_task(work))
        except Exception as error:  # the group would wrap it
            failure = error
        for task in tasks:
            task.cancel()
    if failure:
        raise failure


def _add_health_and_reflection(
    server: grpc.aio.Server, office: Office
) -> Coroutine[None, None, None]:
    """Returns the work of keeping the health true: only the leader is SERVING."""
    checker, answer = health.aio.HealthServicer(), health_pb2.HealthCheckResponse
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    names = (*_SERVICES, _LEADER_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)

    async def report() -> None:
        while True:
            change = office.next_change()
            for service in ("", *_SERVICES):
                await checker.set(service, answer.SERVING if office.tenure else answer.NOT_SERVING)
            await change.wait()

    return report()


@contextmanager
def _bound(server: grpc.aio.Server, endpoint: Endpoint, expiry: Expiry) -> Iterator[str]:
    if len(endpoint.addresses) > 1:
        raise InputError.of("--listen names several addresses", "give this controller's own")
    if path := endpoint.socket_path:
        # gRPC would unlink the socket of a running server without a word.
        with exclusive(path.with_name(f"{path.name}.lock"), endpoint.address):
            _check_unused(path)
            umask = os.umask(0o117)  # without TLS, the socket's mode is all the access control
            try:
                _add_port(server, endpoint, expiry)
            finally:
                os.umask(umask)
            yield endpoint.address
    else:
        if endpoint.insecure:
            log.warning("no TLS: anyone who can connect controls the fabric", at=endpoint.address)
        yield str(
            replace(HostPort.parse(endpoint.address), port=_add_port(server, endpoint, expiry))
        )


def _check_unused(path: Path) -> None:
    if not path.exists():
        return
    if not stat.S_ISSOCK(path.stat().st_mode):
        raise InputError.of("exists and is not a socket", "give --listen another path", str(path))
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(os.fspath(path)) == 0:
            raise PecmpError(
                f"another program listens on {path}", remedy="give --listen another path"
            )


def _add_port(server: grpc.aio.Server, endpoint: Endpoint, expiry: Expiry) -> int:
    file = endpoint.credentials_file(CONTROLLER.file_name)
    try:
        if file is None:
            return server.add_insecure_port(endpoint.target)
        own = ServerCertificate(file)
        expiry.own["the controller"] = own.term
        return server.add_secure_port(endpoint.target, own.credentials())
    except RuntimeError as error:
        raise PecmpError(
            f"cannot listen on {endpoint.address}",
            remedy="stop the controller that may be using it, or give an address of this machine",
        ) from error
