"""A client for the controller's operator API."""

import asyncio
from collections.abc import AsyncGenerator, Collection, Iterable
from contextlib import aclosing, suppress
from typing import Self

from pecmp.errors import PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_proto.documents import pack, unpack
from pecmp_proto.v1 import operator_pb2 as pb
from pecmp_proto.v1.operator_pb2 import ChangeOptions, DrainTarget, Outcome, Status
from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceStub
from pecmp_proto.v1.probe_pb2 import Findings, ProbeRequest
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from pecmp_runtime.endpoint import Endpoint, Unreachable, explained

__all__ = [
    "ChangeOptions",
    "DrainTarget",
    "Findings",
    "Operator",
    "Outcome",
    "Status",
    "Unreachable",
]

_READ_TIMEOUT = 30.0
_RETRY_INTERVAL = 0.05


class Operator:
    """Use as `async with Operator(endpoint) as operator`. Answers are `pecmp.v1` messages.

    A change returns when its rollout is over, and runs to its end even if the caller leaves.
    Bad input raises InputError, silence Unreachable, and a refusal or an abort PecmpError.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._address = endpoint.address
        self._channel = endpoint.channel("operator-*.pem", "viewer-*.pem")
        self._stub = OperatorServiceStub(self._channel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._channel.close(None)

    async def apply(
        self, source: Topology | Plan, *, fresh: bool = False, options: ChangeOptions | None = None
    ) -> Outcome:
        from pecmp import planfile

        request = pb.ApplyRequest(fresh=fresh, options=options)
        if isinstance(source, Plan):
            request.plan = pack(planfile.dumps(source))
        else:
            request.topology = pack(planfile.dumps_topology(source))
        with explained(self._address):
            return await self._stub.Apply(request)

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
        with explained(self._address):
            return await self._stub.Drain(request)

    async def rollback(
        self, version: int | None = None, *, options: ChangeOptions | None = None
    ) -> Outcome:
        with explained(self._address):
            return await self._stub.Rollback(pb.RollbackRequest(version=version, options=options))

    async def evict(self, *hosts: str) -> Status:
        with explained(self._address):
            return await self._stub.Evict(pb.EvictRequest(hosts=hosts))

    async def probe(self, *hosts: str, rounds: int = 0, seconds: float = 0) -> Findings:
        """Probes the paths among `hosts`, or among all. Zero stands for the default."""
        request = ProbeRequest(hosts=hosts, rounds=rounds, seconds=seconds)
        with explained(self._address):
            return await ProbeServiceStub(self._channel).Probe(request)

    async def status(self) -> Status:
        with explained(self._address):
            return await self._stub.GetStatus(pb.GetStatusRequest(), timeout=_READ_TIMEOUT)

    async def watch(self) -> AsyncGenerator[Status, None]:
        """Yields the status now and after each change."""
        call = self._stub.WatchStatus(pb.GetStatusRequest())
        try:
            with explained(self._address):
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
        with explained(self._address):
            return await self._stub.GetHistory(request, timeout=_READ_TIMEOUT)

    async def plan(self, version: int | None = None) -> Plan:
        """The live plan, or an earlier one."""
        from pecmp import planfile

        with explained(self._address):
            request = pb.GetPlanRequest(version=version)
            answer = await self._stub.GetPlan(request, timeout=_READ_TIMEOUT)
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
