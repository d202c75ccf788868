"""Serves operators: their changes, and the fabric as the controller sees it."""

import asyncio
import time
from dataclasses import asdict

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.plan import Plan
from pecmp.topology import Node, Topology
from pecmp_controller.api.access import READERS, WRITERS, Access, Context
from pecmp_controller.api.expiry import Expiry
from pecmp_controller.changes.operations import Operations, require_live
from pecmp_controller.coordination import fencing
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import Target, link_key, link_name, part_names
from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.store import load_content
from pecmp_controller.versions import Origin, Version
from pecmp_proto.documents import unpack
from pecmp_proto.v1 import node_pb2
from pecmp_proto.v1 import operator_pb2 as pb
from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceServicer
from pecmp_runtime.device import active_label
from pecmp_runtime.identity import Identity

MAX_HISTORY = 1000
MAX_NOTE_BYTES = 16 * 2**10
MAX_TARGETS = 1000
_WATCH_INTERVAL = 0.02
_WATCH_SHARE = 0.1  # of the controller's time, at most, for one watcher


class OperatorService(OperatorServiceServicer):
    def __init__(
        self, coordinator: Coordinator, operations: Operations, access: Access, expiry: Expiry
    ) -> None:
        self._expiry = expiry
        self._coordinator = coordinator
        self._operations = operations
        self._access = access

    async def Apply(self, request: pb.ApplyRequest, context: Context) -> pb.Outcome:
        async with self._access.call(context, WRITERS) as identity:
            source = await asyncio.to_thread(_read_source, request)
            what = f"plan {source.topology.name}" if isinstance(source, Plan) else source.name
            origin = _origin(f"apply {what}", identity, request.options)
            return await self._operations.apply(
                source, origin, fresh=request.fresh, dry_run=request.options.dry_run
            )

    async def Drain(self, request: pb.DrainRequest, context: Context) -> pb.Outcome:
        async with self._access.call(context, WRITERS) as identity:
            if not 1 <= len(request.targets) <= MAX_TARGETS:
                cause = f"the request names {len(request.targets)} switches and links"
                raise InputError.of(cause, f"name from 1 to {MAX_TARGETS}")
            targets = [Target(t.node, t.toward, t.port) for t in request.targets]
            action = f"{'undrain' if request.undrain else 'drain'} {', '.join(map(str, targets))}"
            origin = _origin(action, identity, request.options)
            return await self._operations.drain(
                targets, not request.undrain, origin, dry_run=request.options.dry_run
            )

    async def Rollback(self, request: pb.RollbackRequest, context: Context) -> pb.Outcome:
        async with self._access.call(context, WRITERS) as identity:
            number = request.version if request.HasField("version") else None
            action = "rollback" if number is None else f"rollback to {number}"
            origin = _origin(action, identity, request.options)
            return await self._operations.rollback(number, origin, dry_run=request.options.dry_run)

    async def Evict(self, request: pb.EvictRequest, context: Context) -> pb.Status:
        async with self._access.call(context, WRITERS):
            await self._operations.evict(request.hosts)
            return _status(self._coordinator, self._expiry)

    async def GetStatus(self, request: pb.GetStatusRequest, context: Context) -> pb.Status:
        async with self._access.call(context, READERS):
            return _status(self._coordinator, self._expiry)

    async def WatchStatus(  # type: ignore[override]
        self, request: pb.GetStatusRequest, context: Context
    ) -> None:
        async with self._access.call(context, READERS):
            last = None
            while True:
                change, started = self._coordinator.next_change(), time.monotonic()
                status = _status(self._coordinator, self._expiry)
                pause = max(_WATCH_INTERVAL, (time.monotonic() - started) / _WATCH_SHARE)
                if status != last:
                    await context.write(status)
                    last = status
                await asyncio.sleep(pause)
                await change.wait()

    async def GetHistory(self, request: pb.GetHistoryRequest, context: Context) -> pb.History:
        async with self._access.call(context, READERS):
            limit = min(request.limit or MAX_HISTORY, MAX_HISTORY)
            records = await asyncio.to_thread(self._coordinator.store.history, limit)
            refusals = await asyncio.to_thread(self._coordinator.store.refusals, limit)
            history = pb.History()
            for number, origin in refusals:
                history.refusals.add(version=number, state="refused", **asdict(origin))
            for r in records:
                fate = {"state": r.state, "digest": r.digest, "error": r.error}
                history.versions.add(version=r.number, **fate, **asdict(r.origin))
            return history

    async def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> pb.GetPlanResponse:
        async with self._access.call(context, READERS):
            live = require_live(self._coordinator.live)
            number = request.version if request.HasField("version") else live.number
            _, content = await asyncio.to_thread(load_content, self._coordinator.store, number)
            return pb.GetPlanResponse(version=number, plan=content)


def _read_source(request: pb.ApplyRequest) -> Topology | Plan:
    if request.HasField("topology"):
        return planfile.loads_topology(unpack(request.topology), "the topology")
    if request.fresh:
        raise InputError.of("a plan file is not compiled again", "leave out --fresh")
    return planfile.loads(unpack(request.plan), "the plan")


def _origin(action: str, identity: Identity | None, options: pb.ChangeOptions) -> Origin:
    if options.ByteSize() > MAX_NOTE_BYTES:
        cause = f"the reason and evidence are longer than {MAX_NOTE_BYTES} bytes"
        raise InputError.of(cause, "shorten them")
    author = identity.name if identity else "anonymous"
    return Origin(action, author, options.reason, tuple(options.evidence))


def _status(coordinator: Coordinator, expiry: Expiry) -> pb.Status:
    rollout, live = coordinator.rollout, coordinator.live
    new = rollout.checkpoint.new
    status = pb.Status(
        phase=pb.Phase.Value(f"PHASE_{rollout.phase.name}"),
        staging_version=new.number if new and rollout.phase is Phase.STAGING else None,
        election_id=coordinator.election_id,
        waiting_for=sorted(rollout.waiting),
        lagging=sorted(rollout.lagging_hosts),
        strangers=sorted(node for node in coordinator.sessions if rollout.is_host(node) is None),
        problems=map(str, coordinator.problems.values()),
        warnings=expiry.warnings(coordinator.sessions.values()),
        leader=coordinator.roster.leader,
        standbys=coordinator.roster.standbys,
    )
    if live is None:
        return status
    topology = live.intent
    status.version, status.bank, status.fabric = live.number, live.bank, topology.name
    status.nodes.extend(_node_status(coordinator, live, node) for node in topology.nodes.values())
    status.drained.extend(live.drained)
    status.auto_drained.extend(part_names(topology, live.restorable))
    status.frozen.extend(sorted(coordinator.frozen()))
    if down := live.links_down:
        status.links_down.extend(link_name(x) for x in topology.links if link_key(x) in down)
    in_sync = all(node.in_sync for node in status.nodes if node.expected)
    status.converged = in_sync and rollout.phase is Phase.IDLE
    return status


def _node_status(coordinator: Coordinator, live: Version, node: Node) -> pb.NodeStatus:
    rollout = coordinator.rollout
    view = rollout.view(node.name)
    label, error = active_label(view.state), view.error
    if node.name in rollout.foreign:
        error = f"this store did not make its version; {fencing.REMEDY}"
    return pb.NodeStatus(
        name=node.name,
        kind=node_pb2.NODE_KIND_HOST if node.is_host else node_pb2.NODE_KIND_SWITCH,
        connected=view.connected,
        version=label.version if label else None,
        in_sync=rollout.in_sync(node.name),
        drained=node.drained or node.name in live.bypassed,
        expected=rollout.is_expected(live, node.name),
        evicted=rollout.memberships.get(node.name) is Membership.EVICTED,
        ports_down=coordinator.carrier.ports_down(node.name),
        error=error,
        problems=coordinator.problems_of(node.name),
    )
