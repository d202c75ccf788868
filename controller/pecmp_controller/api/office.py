"""Whether this controller leads. One server outlasts its terms, and passes calls to each in turn.

So nodes are connected to a standby before it takes the lead, and learn of that at once.
"""

import asyncio
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import grpc
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.registry import Collector

from pecmp.errors import PecmpError
from pecmp_controller.api.access import Access, Context
from pecmp_controller.changes.operations import Operations
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import gauge
from pecmp_proto.v1 import leader_pb2 as pb
from pecmp_proto.v1.leader_pb2_grpc import LeaderServiceServicer
from pecmp_runtime.endpoint import NoLeader
from pecmp_runtime.identity import Role
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

_ALL_ADDRESSES = "give --controller the addresses of all controllers, with commas"


class Services:
    """Takes a server's place in gRPC's `add_..._to_server`, since a server's are for good."""

    def __init__(self) -> None:
        self.handlers: list[grpc.GenericRpcHandler] = []

    def add_generic_rpc_handlers(self, handlers: Iterable[grpc.GenericRpcHandler]) -> None:
        self.handlers += handlers

    def add_registered_method_handlers(self, *_: object) -> None:
        """The same handlers again, in another form."""


@dataclass(frozen=True)
class Tenure:
    """All that lasts as long as the controller leads."""

    coordinator: Coordinator
    operations: Operations
    access: Access
    services: Services
    registry: CollectorRegistry


class Office(grpc.GenericRpcHandler, LeaderServiceServicer, Collector):
    def __init__(self, access: Access) -> None:
        self.tenure: Tenure | None = None
        self.settled = asyncio.Event()  # it has led, stood by or failed
        self._access = access
        self._claim = pb.Claim(standing_by=True, cause="the controller is starting")
        self._next_change = asyncio.Event()

    def next_change(self) -> asyncio.Event:
        return self._next_change

    def lead(self, tenure: Tenure) -> None:
        self.tenure = tenure
        self._announce(pb.Claim(election_id=tenure.coordinator.election_id))

    def stand_by(self, leader: str) -> None:
        cause = f"this controller is a standby, and {leader} leads"
        if self._announce(pb.Claim(standing_by=True, cause=cause, remedy=_ALL_ADDRESSES)):
            log.info("standing by", leader=leader)

    def prepare(self) -> None:
        cause = "this controller is taking the lead, and reading the store"
        self._announce(pb.Claim(standing_by=True, cause=cause, remedy="try again"), settled=False)

    def step_down(self, error: PecmpError) -> None:
        """For want of the store, or of its lease there."""
        tenure, self.tenure = self.tenure, None
        if tenure:
            cause = f"this controller has lost the lead, and traffic goes on: {error.cause}"
            remedy = (error.remedy, "`pecmp history` will say whether a change went live")
            tenure.access.dismiss(NoLeader(cause, remedy="; ".join(filter(None, remedy))))
        cause = f"this controller can make no change, and traffic goes on: {error.cause}"
        if self._announce(pb.Claim(cause=cause, remedy=error.remedy or "")):
            log.error("not leading", error=str(error))

    def service(self, details: grpc.HandlerCallDetails) -> "grpc.RpcMethodHandler[Any, Any] | None":
        if self.tenure:
            found = (handler.service(details) for handler in self.tenure.services.handlers)
            return next(filter(None, found), None)
        return grpc.stream_stream_rpc_method_handler(self._refuse)

    async def WatchClaim(  # type: ignore[override]
        self, request: pb.WatchClaimRequest, context: Context
    ) -> None:
        async with self._access.call(context, tuple(Role)):
            while True:
                change = self.next_change()
                await context.write(self._claim)
                await change.wait()

    def collect(self) -> Iterator[Metric]:
        """A standby says nothing of the fabric, so no alert about it fires twice or falsely."""
        tenure = self.tenure
        yield gauge("leader", "1 while this controller leads; 0 on a standby.", bool(tenure))
        in_touch = bool(tenure) or self._claim.standing_by
        yield gauge("store_up", "0 while this controller cannot use etcd.", in_touch)
        if tenure:
            yield from tenure.registry.collect()

    async def _refuse(self, requests: object, context: Context) -> None:
        async with self._access.call(context, tuple(Role)):
            cause = self._claim.cause or "this controller has only just taken the lead"
            raise NoLeader(cause, remedy=self._claim.remedy)

    def _announce(self, claim: pb.Claim, settled: bool = True) -> bool:
        if settled:
            self.settled.set()
        if claim == self._claim:
            return False
        self._claim = claim
        self._next_change.set()
        self._next_change = asyncio.Event()
        return True
