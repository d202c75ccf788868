"""A client for the controller's operator API."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable
from contextlib import aclosing, asynccontextmanager, suppress
from typing import TYPE_CHECKING, Self

from pecmp.errors import PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_proto.documents import pack, unpack
from pecmp_proto.v1 import operator_pb2 as pb
from pecmp_proto.v1.operator_pb2 import ChangeOptions, DrainTarget, Outcome, Status
from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceStub
from pecmp_proto.v1.probe_pb2 import CheckRequest, CheckResult, Findings, ProbeRequest
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from pecmp_runtime.controllers import Controllers
from pecmp_runtime.endpoint import Endpoint, Unreachable

if TYPE_CHECKING:
    from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceAsyncStub

__all__ = [
    "ChangeOptions",
    "CheckResult",
    "DrainTarget",
    "Findings",
    "Operator",
    "Outcome",
    "Status",
    "Unreachable",
]

_READ_TIMEOUT = 30.0
_RETRY_INTERVAL = 0.05
_SEE_HISTORY = "`pecmp history` will say whether the change went live"


class Operator:
    """Use as `async with Operator(endpoint) as operator`. Answers are `pecmp.v1` messages.

    A change returns when its rollout is over, and runs to its end even if the caller leaves.
    Bad input raises InputError, silence Unreachable, and a refusal or an abort PecmpError.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._address = endpoint.address
        self._endpoint = endpoint
        self._by_loop: dict[asyncio.AbstractEventLoop, Controllers] = {}

    @property
    def _controllers(self) -> Controllers:
        """gRPC ties a channel to the event loop in which it is made, so each loop gets its own."""
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            self._by_loop = {old: c for old, c in self._by_loop.items() if not old.is_closed()}
            self._by_loop[loop] = Controllers(self._endpoint, "operator-*.pem", "viewer-*.pem")
        return self._by_loop[loop]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if controllers := self._by_loop.pop(asyncio.get_running_loop(), None):
            await controllers.aclose()

    async def apply(
        self, source: Topology | Plan, *, fresh: bool = False, options: ChangeOptions | None = None
    ) -> Outcome:
        from pecmp import planfile

        request = pb.ApplyRequest(fresh=fresh, options=options)
        if isinstance(source, Plan):
            request.plan = pack(planfile.dumps(source))
        else:
            request.topology = pack(planfile.dumps_topology(source))
        async with self._service(_SEE_HISTORY) as stub:
            return await stub.Apply(request)

    async def drain(
        self, node: str, toward: str | None = None, *, options: ChangeOptions | None = None
    ) -> Outcome:
        """Takes a switch out of service, or with `toward` the links between two nodes."""
        return await self.set_drained([DrainTarget(node=node, toward=toward or "")], True, options)

    async def undrain(
        self, node: str, toward: str | None = None, *, options: ChangeOptions | None = None
    ) -> Outcome:
        return await self.set_drained([DrainTarget(node=node, toward=toward or "")], False, options)

    async def set_drained(
        self, targets: Iterable[DrainTarget], drained: bool, options: ChangeOptions | None = None
    ) -> Outcome:
        """Drains or undrains several things in one rollout."""
        request = pb.DrainRequest(targets=targets, undrain=not drained, options=options)
        async with self._service(_SEE_HISTORY) as stub:
            return await stub.Drain(request)

    async def rollback(
        self, version: int | None = None, *, options: ChangeOptions | None = None
    ) -> Outcome:
        async with self._service(_SEE_HISTORY) as stub:
            return await stub.Rollback(pb.RollbackRequest(version=version, options=options))

    async def evict(self, *hosts: str) -> Status:
        async with self._service(_SEE_HISTORY) as stub:
            return await stub.Evict(pb.EvictRequest(hosts=hosts))

    async def probe(self, *hosts: str, rounds: int = 0, seconds: float = 0) -> Findings:
        """Probes the paths among `hosts`, or among all. Zero stands for the default."""
        request = ProbeRequest(hosts=hosts, rounds=rounds, seconds=seconds)
        async with self._controllers.leader() as channel:
            return await ProbeServiceStub(channel).Probe(request)

    async def check(
        self, *hosts: str, families: Iterable[int] = (), seconds: float = 0
    ) -> CheckResult:
        """Finds out whether the switches between `hosts`, or between all, obey the live plan."""
        request = CheckRequest(hosts=hosts, families=families, seconds=seconds)
        async with self._controllers.leader() as channel:
            return await ProbeServiceStub(channel).Check(request)

    async def status(self) -> Status:
        async with self._service() as stub:
            return await stub.GetStatus(pb.GetStatusRequest(), timeout=_READ_TIMEOUT)

    async def watch(self) -> AsyncGenerator[Status, None]:
        """Yields the status now and after each change."""
        async with self._service() as stub:
            call = stub.WatchStatus(pb.GetStatusRequest())
            try:
                async for status in call:
                    yield status
            finally:
                call.cancel()

    async def follow(self) -> AsyncGenerator[Status | None, None]:
        """Like `watch`, but outlasts the controller: yields None when it is lost, and waits."""
        lost = False
        while True:
            with suppress(Unreachable):
                async with aclosing(self.watch()) as statuses:
                    async for status in statuses:
                        lost = False
                        yield status
            if not lost:
                lost = True
                yield None
            await asyncio.sleep(_RETRY_INTERVAL)

    async def history(self, limit: int = 0) -> pb.History:
        request = pb.GetHistoryRequest(limit=limit)
        async with self._service() as stub:
            return await stub.GetHistory(request, timeout=_READ_TIMEOUT)

    async def plan(self, version: int | None = None) -> Plan:
        """The live plan, or an earlier one."""
        from pecmp import planfile

        async with self._service() as stub:
            request = pb.GetPlanRequest(version=version)
            answer = await stub.GetPlan(request, timeout=_READ_TIMEOUT)
        return planfile.loads(unpack(answer.plan), f"version {answer.version}")

    async def wait_converged(self, nodes: Collection[str] = (), timeout: float = 30.0) -> Status:
        """Waits until the controller is up, the fabric has converged and `nodes` are in sync.

        Name the hosts that run an agent: the controller does not wait for one it has never seen.
        """
        obstacle = silence = f"no answer from the controller at {self._address}"
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout), aclosing(self.follow()) as statuses:
                async for status in statuses:
                    obstacle = _obstacle(status, set(nodes)) if status else silence
                    if status and not obstacle:
                        return status
        raise PecmpError(f"the fabric did not converge within {timeout:g} s: {obstacle}")

    @asynccontextmanager
    async def _service(
        self, if_lost: str | None = None
    ) -> AsyncIterator["OperatorServiceAsyncStub"]:
        async with self._controllers.leader(if_lost) as channel:
            yield OperatorServiceStub(channel)


def _obstacle(status: Status, wanted: set[str]) -> str:
    missing = wanted - {node.name for node in status.nodes if node.in_sync}
    if status.converged and not missing:
        return ""
    if not status.version:
        return "no plan has been applied"
    behind = [
        f"{node.name} ({node.error or ('behind' if node.connected else 'not connected')})"
        for node in status.nodes
        if node.name in missing or (node.expected and not node.in_sync)
    ]
    unknown = sorted(wanted - {node.name for node in status.nodes})
    behind += (f"{name} (not in the fabric)" for name in unknown)
    return ", ".join([*status.problems, *behind][:10]) or "a rollout is under way"
