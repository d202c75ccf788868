"""Serves switches and agents."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import asdict
from ipaddress import ip_address

from pecmp.errors import InputError, PecmpError
from pecmp.paths import hop_paths
from pecmp.plan import Plan
from pecmp_controller.api.access import NODES, Access, Context, check_identity, first_message
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import Metrics
from pecmp_controller.coordination.session import ServerSession
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_proto.v1.node_pb2_grpc import NodeServiceServicer
from pecmp_runtime.identity import Role
from pecmp_runtime.node.follower import decode_state

MAX_NODE_MESSAGE_BYTES = 64 * 2**10


class NodeService(NodeServiceServicer):
    def __init__(self, coordinator: Coordinator, access: Access, metrics: Metrics) -> None:
        self._coordinator = coordinator
        self._access = access
        self._metrics = metrics

    async def Session(  # type: ignore[override]
        self, request_iterator: AsyncIterator[pb.NodeMessage], context: Context
    ) -> None:
        async with self._access.call(context, NODES) as identity:
            hello = await _read_hello(context)
            session = ServerSession(hello)
            check_identity(identity, session.node, Role.AGENT if session.is_host else Role.SWITCH)
            self._check_kind(session)
            await self._coordinator.attach(session, decode_state(hello.state))
            listener = asyncio.create_task(self._listen(session, context))
            try:
                await self._direct(session, context)
                if not listener.done():
                    raise PecmpError(
                        f"another daemon has connected as {session.node}", remedy="stop one"
                    )
                await listener
            finally:
                listener.cancel()
                self._coordinator.detach(session)

    async def ListHopPaths(
        self, request: pb.ListHopPathsRequest, context: Context
    ) -> pb.ListHopPathsResponse:
        async with self._access.call(context, (Role.AGENT,)) as identity:
            check_identity(identity, request.node, Role.AGENT)
            version = self._coordinator.rollout.checkpoint.versions.get(request.version)
            if version is None:
                raise PecmpError(
                    f"version {request.version} is no longer in use", remedy="ask again"
                )
            return await asyncio.to_thread(_list_hop_paths, version.plan, request)

    async def _direct(self, session: ServerSession, context: Context) -> None:
        while not session.closed:
            self._check_kind(session)  # a later plan may name a node that was in none
            if directive := self._coordinator.directive(session):
                message = pb.ControllerMessage(directive=directive)
                self._metrics.sent_bytes.inc(message.ByteSize())
                await context.write(message)
            await session.wait()

    async def _listen(self, session: ServerSession, context: Context) -> None:
        try:
            while message := await _read(context):
                self._coordinator.receive(session, message)
        finally:
            session.close()

    def _check_kind(self, session: ServerSession) -> None:
        if self._coordinator.rollout.is_host(session.node) not in (None, session.is_host):
            kind, daemon = ("switch", "switchemu") if session.is_host else ("host", "agent")
            raise PecmpError(f"{session.node} is a {kind}", remedy=f"run `pecmp {daemon}` for it")


async def _read(context: Context) -> pb.NodeMessage | None:
    message = await context.read()
    if not isinstance(message, pb.NodeMessage):  # the end of the stream
        return None
    if message.ByteSize() > MAX_NODE_MESSAGE_BYTES:
        cause = f"the message is larger than the limit of {MAX_NODE_MESSAGE_BYTES} bytes"
        raise InputError.of(cause, "send less")
    return message


async def _read_hello(context: Context) -> pb.Hello:
    message = await first_message(_read(context))
    if not (message and message.hello.node and message.hello.kind):
        raise InputError.of("the session has no hello", "first send the node's name and kind")
    return message.hello


def _list_hop_paths(plan: Plan, request: pb.ListHopPathsRequest) -> pb.ListHopPathsResponse:
    name = request.destination
    if name not in plan.topology.nodes:
        with suppress(ValueError):
            name = plan.topology.owner_of(ip_address(name)) or name
    end = plan.topology.node(name)
    paths = hop_paths(plan, request.node, name, include_drained=request.include_drained)
    return pb.ListHopPathsResponse(
        destination=name,
        ipv4=end.ipv4.packed,
        ipv6=end.ipv6.packed,
        paths=(pb.HopPath(**asdict(path)) for path in paths),
    )
