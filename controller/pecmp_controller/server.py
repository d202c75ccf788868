"""Puts the controller together and serves it."""

import asyncio
import gc
import os
import resource
import socket
import stat
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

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
from pecmp_controller.api.operator_service import OperatorService
from pecmp_controller.api.probe_service import ProbeService
from pecmp_controller.changes.operations import Operations
from pecmp_controller.changes.upkeep import Upkeep
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import Metrics
from pecmp_controller.healing.auto_drain import Decider, Healer, Limits
from pecmp_controller.healing.metrics import HealingMetrics
from pecmp_controller.healing.roll_call import RollCall
from pecmp_controller.healing.survey import DEFAULT_RATE, Surveyor
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.store.sqlite import SqliteStore, exclusive
from pecmp_controller.versions import Origin
from pecmp_proto.v1.node_pb2_grpc import add_NodeServiceServicer_to_server
from pecmp_proto.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server
from pecmp_proto.v1.probe_pb2_grpc import add_ProbeServiceServicer_to_server
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.daemon import Daemon
from pecmp_runtime.endpoint import GRPC_OPTIONS, Endpoint
from pecmp_runtime.events import Broker
from pecmp_runtime.identity import CONTROLLER
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

# Plans and sessions are many long-lived objects, which the default would scan again and again.
_GC_THRESHOLD = 100_000
_SERVICES = ("pecmp.v1.NodeService", "pecmp.v1.OperatorService", "pecmp.v1.ProbeService")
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
    store: Path
    fabric: Topology | Plan | None = None  # applied if the store has no live version
    timing: Timing = field(default_factory=Timing)
    take_over: bool = False
    broker: Broker | None = None
    healing: Limits = field(default_factory=Limits)
    probe_rate: float = DEFAULT_RATE


@dataclass(frozen=True)
class Controller:
    address: str  # with the port that was bound
    coordinator: Coordinator
    operations: Operations


async def main(config: Config, daemon: Daemon) -> None:
    gc.set_threshold(_GC_THRESHOLD)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # one for each node
    async with running_controller(config, daemon.registry) as controller:
        await daemon.serve(address=controller.address)


@asynccontextmanager
async def running_controller(
    config: Config, registry: CollectorRegistry | None = None
) -> AsyncIterator[Controller]:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(SqliteStore(config.store)))
        server = grpc.aio.server(options=_SERVER_OPTIONS)
        expiry = Expiry()
        address = stack.enter_context(_bound(server, config.listen, expiry))
        stack.push_async_callback(server.stop, None)
        coordinator = Coordinator(store, config.timing, config.take_over)
        registry = registry or CollectorRegistry()
        registry.register(expiry)
        metrics = Metrics(coordinator, registry)
        operations = Operations(coordinator, metrics)
        access = Access(tls=config.listen.tls is not None)
        add_NodeServiceServicer_to_server(NodeService(coordinator, access, metrics, expiry), server)
        add_OperatorServiceServicer_to_server(
            OperatorService(coordinator, operations, access, expiry), server
        )
        surveyor = Surveyor(coordinator, config.probe_rate)
        add_ProbeServiceServicer_to_server(ProbeService(surveyor, access), server)
        await _add_health_and_reflection(server)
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
        await server.start()
        yield Controller(address, coordinator, operations)


def _healing(
    config: Config, operations: Operations, surveyor: Surveyor, registry: CollectorRegistry
) -> Iterator[Coroutine[None, None, None]]:
    coordinator = surveyor.coordinator
    metrics = HealingMetrics(coordinator, registry)
    surveyor.on_survey.append(metrics.observe)
    decider = Decider(coordinator.store, operations, metrics, config.healing)
    healer = Healer(surveyor, decider, metrics)
    yield healer.run()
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


async def _add_health_and_reflection(server: grpc.aio.Server) -> None:
    checker = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    for service in _SERVICES:
        await checker.set(service, health_pb2.HealthCheckResponse.SERVING)
    names = (*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)


@contextmanager
def _bound(server: grpc.aio.Server, endpoint: Endpoint, expiry: Expiry) -> Iterator[str]:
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
