"""Connects a node's Device to the controller, and keeps it connected."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import TYPE_CHECKING

import grpc

from pecmp.errors import PecmpError
from pecmp.paths import HopPath
from pecmp_proto.tables import apply_update, decode_table
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_proto.v1.node_pb2_grpc import NodeServiceStub
from pecmp_proto.v1.table_pb2 import NodeTable
from pecmp_runtime import renewal
from pecmp_runtime.controllers import (
    FIRST_BACKOFF,
    MAX_BACKOFF,
    Controllers,
    reraise_if_stopping,
    writing,
)
from pecmp_runtime.device import Device, DeviceState, Marker, active_label
from pecmp_runtime.endpoint import Endpoint, Unreachable
from pecmp_runtime.identity import Identity, Role
from pecmp_runtime.logs import get_logger
from pecmp_runtime.node.follower import (
    Commit,
    Directive,
    Follower,
    Free,
    Stage,
    Step,
    decode_state,
    encode_state,
)
from pecmp_runtime.node.problems import bounded
from pecmp_runtime.validation import validate_table

if TYPE_CHECKING:
    from pecmp_runtime.expiry import Expiry

log = get_logger(__name__)

_CALL_TIMEOUT = 30.0
_MAX_ERROR_LENGTH = 1000
_KINDS = {Role.SWITCH: pb.NODE_KIND_SWITCH, Role.AGENT: pb.NODE_KIND_HOST}


@dataclass(frozen=True)
class HopPaths:
    """A destination, and the paths to it."""

    name: str
    ipv4: IPv4Address
    ipv6: IPv6Address
    paths: list[HopPath]  # empty without hop rows


@asynccontextmanager
async def connected(
    endpoint: Endpoint, role: Role, devices: Mapping[str, Device], expiry: "Expiry | None" = None
) -> AsyncIterator[dict[str, "NodeSession"]]:
    """Runs a session for each device while the block lasts. The controller need not be up yet.

    It is told when a certificate that `expiry` watches is due.
    """
    async with AsyncExitStack() as stack:
        sessions: dict[str, NodeSession] = {}
        for node, device in devices.items():
            identity = Identity(role, node)
            if endpoint.tls or not sessions:  # a connection has one identity
                controllers = Controllers(endpoint, identity.file_name, daemon=True)
                stack.push_async_callback(controllers.aclose)
            sessions[node] = NodeSession(identity, device, controllers)
        tasks = [asyncio.create_task(session.run()) for session in sessions.values()]
        if expiry:
            tasks.append(asyncio.create_task(_report_expiry(expiry, sessions.values())))
        try:
            yield sessions
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


class NodeSession:
    """Losing the controller changes nothing on the device."""

    def __init__(self, identity: Identity, device: Device, controllers: Controllers) -> None:
        self.node = identity.name
        self.connected = False  # and accepted: the controller has sent a directive
        self.controllers = controllers
        self._kind = _KINDS[identity.role]
        self._device = device
        self._follower = Follower()
        self._tables: dict[int, NodeTable] = {}  # by cookie
        self._down: list[str] = []
        self._absent: list[str] = []
        self._carrier = pb.Carrier()  # as last sent
        self._problems = pb.Problems()
        self._certificate_end = 0
        self._memo: pb.Memo | None = None
        self._last_error = ""
        self._outbox: asyncio.Queue[pb.NodeMessage] | None = None

    def report_carrier(self, down: Iterable[str]) -> None:
        """Names every port that now has no carrier."""
        self._down = sorted(down)
        asyncio.get_running_loop().call_soon(self._send_carrier)  # once the device has settled

    def report_absent(self, absent: Iterable[str]) -> None:
        """Names every port, of either bank, for which the machine now has no interface."""
        self._absent = sorted(absent)
        asyncio.get_running_loop().call_soon(self._send_carrier)

    def report_problems(self, problems: Iterable[PecmpError]) -> None:
        """Names all that the node now cannot repair, for `pecmp status`; the gravest first.

        Call it in the event loop. It never blocks, and an unchanged list costs no message.
        """
        message = bounded(problems)
        if message != self._problems:
            self._problems = message
            self._send(pb.NodeMessage(problems=message))

    def _report_certificate_end(self, end: int) -> None:
        if end != self._certificate_end:
            self._certificate_end = end
            self._send(pb.NodeMessage(certificate_end=end))

    async def hop_paths(
        self, version: int, destination: str, *, include_drained: bool = False
    ) -> HopPaths:
        """The paths that hop selectors name toward `destination`, a name or an address.

        `version` may be live or still staging, so a Device may ask from within `stage`.
        """
        request = pb.ListHopPathsRequest(
            node=self.node,
            version=version,
            destination=destination,
            include_drained=include_drained,
        )
        async with self.controllers.leader() as channel:
            answer = await NodeServiceStub(channel).ListHopPaths(request, timeout=_CALL_TIMEOUT)
        paths = [
            HopPath(path.selector, tuple(path.nodes), tuple(path.ports), path.in_service)
            for path in answer.paths
        ]
        addresses = IPv4Address(answer.ipv4), IPv6Address(answer.ipv6)
        return HopPaths(answer.destination, *addresses, paths)

    async def run(self) -> None:
        backoff, last_cause = FIRST_BACKOFF, ""
        while True:
            try:
                async with self.controllers.leader() as channel:
                    await self._converse(channel)
                cause: Exception = Unreachable("the controller ended the session")
            except PecmpError as error:
                cause = error
            except Exception as error:  # a bug here must not cut the node off for good
                log.exception("session failed", node=self.node)
                cause = error
            reraise_if_stopping()
            # A controller that went away may be back at once; a refusal will be repeated.
            if self.connected and isinstance(cause, Unreachable):
                backoff, last_cause = FIRST_BACKOFF, ""
            self.connected = False
            if str(cause) != last_cause:
                log.warning("not connected; forwarding goes on", node=self.node, cause=str(cause))
            await self.controllers.pause(backoff)
            backoff, last_cause = min(2 * backoff, MAX_BACKOFF), str(cause)

    def _send(self, message: pb.NodeMessage) -> None:
        if self._outbox is not None:
            self._outbox.put_nowait(message)

    def _send_carrier(self) -> None:
        carrier = pb.Carrier(down=self._down, absent=self._absent)
        if carrier != self._carrier:
            self._carrier = carrier
            self._send(pb.NodeMessage(carrier=carrier))

    async def _converse(self, channel: grpc.aio.Channel) -> None:
        state = encode_state(self._device.state())
        hello = pb.Hello(
            node=self.node, kind=self._kind, state=state, cookies=self._tables, memo=self._memo
        )
        self._outbox = asyncio.Queue()
        self._send(pb.NodeMessage(hello=hello))
        if self._kind == pb.NODE_KIND_SWITCH:
            self._send(pb.NodeMessage(carrier=self._carrier))
        if self._problems.problems:
            self._send(pb.NodeMessage(problems=self._problems))
        if self._certificate_end:
            self._send(pb.NodeMessage(certificate_end=self._certificate_end))
        call = NodeServiceStub(channel).Session()
        try:
            with writing(call, self._outbox):
                async for message in call:
                    if not self.connected:
                        self.connected = True
                        log.info("connected", node=self.node, controller=self.controllers.address)
                    if message.HasField("directive"):
                        await self._obey(message.directive)
        finally:
            self._outbox = None

    async def _obey(self, message: pb.Directive) -> None:
        goal = decode_state(message.goal)
        self._receive_tables(message, goal)
        directive = Directive(message.election_id, message.sequence, goal, message.take_over)
        report = pb.Report(sequence=message.sequence)
        try:
            for step in self._follower.steps(directive, self._device.state()):
                self._pass_on_reserved(message)
                await self._perform(step)
            self._pass_on_reserved(message)  # an upgraded controller may have no other news
        except Exception as error:
            expected = isinstance(error, PecmpError)
            report.error = (str(error) if expected else repr(error))[:_MAX_ERROR_LENGTH]
            if report.error != self._last_error:  # the controller tries again every second
                complain = log.warning if expected else log.exception
                complain("directive failed", node=self.node, error=report.error)
        self._last_error = report.error
        state = self._device.state()
        if message.HasField("memo") and active_label(state) == active_label(goal):
            self._memo = pb.Memo.FromString(message.memo.SerializeToString())  # without the tables
        report.state.CopyFrom(encode_state(state))
        self._send_carrier()  # the controller judges a staged table by it
        self._send(pb.NodeMessage(report=report))

    def _pass_on_reserved(self, message: pb.Directive) -> None:
        if isinstance(self._device, Marker):
            self._device.spare(message.reserved_dscp)

    def _receive_tables(self, message: pb.Directive, goal: DeviceState) -> None:
        """Keeps exactly the goal's tables, which is what the controller assumes."""
        known, self._tables = self._tables, {}  # after an error, the next hello asks for all
        for update in message.tables:
            base = known.get(update.base_cookie) if update.HasField("base_cookie") else None
            known[update.cookie] = apply_update(update, base)
        cookies = {label.cookie for label in goal.banks if label}
        if not cookies <= known.keys():
            raise PecmpError("the controller named a table that it never sent")
        self._tables = {cookie: known[cookie] for cookie in cookies}

    async def _perform(self, step: Step) -> None:
        match step:
            case Stage(bank, label):
                table = decode_table(self._tables[label.cookie])
                validate_table(table, self.node)
                await self._device.stage(bank, label, table)
                log.debug("staged", node=self.node, bank=bank, version=label.version)
            case Commit(bank):
                await self._device.commit(bank)
                log.debug("committed", node=self.node, bank=bank)
            case Free(bank):
                await self._device.free(bank)
                log.debug("freed", node=self.node, bank=bank)


async def _report_expiry(expiry: "Expiry", sessions: Collection[NodeSession]) -> None:
    while True:
        ends = (int(term.end.timestamp()) for term in expiry.terms().values() if term.is_due)
        end = min(ends, default=0)
        for session in sessions:
            session._report_certificate_end(end)
        await asyncio.sleep(renewal.INTERVAL)
