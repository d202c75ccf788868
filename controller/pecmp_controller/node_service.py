"""Serves switches and agents."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import asdict
from ipaddress import ip_address

from pecmp.errors import InputError, PecmpError
from pecmp.paths import hop_paths
from pecmp.plan import Plan
from pecmp_controller.access import NODES, Access, Context, check_speaker
from pecmp_controller.conductor import Conductor
from pecmp_controller.metrics import Metrics
from pecmp_controller.peer import Peer
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_proto.v1.node_pb2_grpc import NodeServiceServicer
from pecmp_runtime.identity import Role
from pecmp_runtime.wire import decode_state

MAX_NODE_MESSAGE_BYTES = 64 * 2**10
_HELLO_TIMEOUT = 60.0


class NodeService(NodeServiceServicer):
    def __init__(self, conductor: Conductor, access: Access, metrics: Metrics) -> None:
        self._conductor = conductor
        self._access = access
        self._metrics = metrics

    async def Session(  # type: ignore[override]
        self, request_iterator: AsyncIterator[pb.NodeMessage], context: Context
    ) -> None:
        async with self._access.call(context, NODES) as identity:
            hello = await _read_hello(context)
            peer = Peer(hello.node, hello.kind == pb.NODE_KIND_HOST, hello.cookies)
            check_speaker(identity, peer.node, Role.AGENT if peer.is_host else Role.SWITCH)
            self._check_kind(peer)
            self._conductor.attach(peer, decode_state(hello.state))
            listener = asyncio.create_task(self._listen(peer, context))
            try:
                await self._direct(peer, context)
                if not listener.done():
                    raise PecmpError(
                        f"another daemon has connected as {peer.node}", remedy="stop one"
                    )
                await listener
            finally:
                listener.cancel()
                self._conductor.detach(peer)

    async def ListHopPaths(
        self, request: pb.ListHopPathsRequest, context: Context
    ) -> pb.ListHopPathsResponse:
        async with self._access.call(context, (Role.AGENT,)) as identity:
            check_speaker(identity, request.node, Role.AGENT)
            release = self._conductor.releases.get(request.version)
            if release is None:
                raise PecmpError(
                    f"version {request.version} is no longer in use", remedy="ask again"
                )
            return await asyncio.to_thread(_list_hop_paths, release.plan, request)

    async def _direct(self, peer: Peer, context: Context) -> None:
        while not peer.closed:
            self._check_kind(peer)  # a later plan may name a node that was a stranger
            directive = self._conductor.directive(peer.node)
            if message := peer.message(directive, self._conductor.releases):
                self._metrics.sent_bytes.inc(message.ByteSize())
                await context.write(message)
            await peer.wait()

    async def _listen(self, peer: Peer, context: Context) -> None:
        try:
            while message := await _read(context):
                self._conductor.receive(peer, message)
        finally:
            peer.close()

    def _check_kind(self, peer: Peer) -> None:
        if self._conductor.rollout.is_host(peer.node) not in (None, peer.is_host):
            kind, daemon = ("switch", "switchemu") if peer.is_host else ("host", "agent")
            raise PecmpError(f"{peer.node} is a {kind}", remedy=f"run `pecmp {daemon}` for it")


async def _read(context: Context) -> pb.NodeMessage | None:
    message = await context.read()
    if not isinstance(message, pb.NodeMessage):  # the end of the stream
        return None
    if message.ByteSize() > MAX_NODE_MESSAGE_BYTES:
        cause = f"the message is larger than the limit of {MAX_NODE_MESSAGE_BYTES} bytes"
        raise InputError.of(cause, "send less")
    return message


async def _read_hello(context: Context) -> pb.Hello:
    try:
        async with asyncio.timeout(_HELLO_TIMEOUT):
            message = await _read(context)
    except TimeoutError:
        message = None
    if not (message and message.hello.node and message.hello.kind):
        raise InputError.of("the session has no hello", "first send the node's name and kind")
    return message.hello


def _list_hop_paths(plan: Plan, request: pb.ListHopPathsRequest) -> pb.ListHopPathsResponse:
    name = request.destination
    if name not in plan.topology.nodes:
        with suppress(ValueError, KeyError):
            name = plan.topology.owners[ip_address(name)]
    end = plan.topology.node(name)
    paths = hop_paths(plan, request.node, name, include_drained=request.include_drained)
    return pb.ListHopPathsResponse(
        destination=name,
        ipv4=end.ipv4.packed,
        ipv6=end.ipv6.packed,
        paths=(pb.HopPath(**asdict(path)) for path in paths),
    )
