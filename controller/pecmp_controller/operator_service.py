"""Serves operators."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import asdict

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.access import READERS, WRITERS, Access, Context
from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import Target
from pecmp_controller.operations import Operations, require_live
from pecmp_controller.release import load_content
from pecmp_controller.status import build_status
from pecmp_controller.store import Origin
from pecmp_proto.documents import unpack
from pecmp_proto.v1 import operator_pb2 as pb
from pecmp_proto.v1.operator_pb2_grpc import OperatorServiceServicer
from pecmp_runtime.identity import Identity

MAX_HISTORY = 1000
MAX_NOTE_BYTES = 16 * 2**10
MAX_TARGETS = 1000
_WATCH_INTERVAL = 0.02
_WATCH_SHARE = 0.1  # of the controller's time, at most, for one watcher


class OperatorService(OperatorServiceServicer):
    def __init__(self, conductor: Conductor, operations: Operations, access: Access) -> None:
        self._conductor = conductor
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
            return build_status(self._conductor)

    async def GetStatus(self, request: pb.GetStatusRequest, context: Context) -> pb.Status:
        async with self._access.call(context, READERS):
            return build_status(self._conductor)

    async def WatchStatus(
        self, request: pb.GetStatusRequest, context: Context
    ) -> AsyncIterator[pb.Status]:
        async with self._access.call(context, READERS):
            last = None
            while True:
                news, started = self._conductor.news(), time.monotonic()
                status = build_status(self._conductor)
                pause = max(_WATCH_INTERVAL, (time.monotonic() - started) / _WATCH_SHARE)
                if status != last:
                    yield status
                    last = status
                await asyncio.sleep(pause)
                await news.wait()

    async def GetHistory(self, request: pb.GetHistoryRequest, context: Context) -> pb.History:
        async with self._access.call(context, READERS):
            limit = min(request.limit or MAX_HISTORY, MAX_HISTORY)
            records = await asyncio.to_thread(self._conductor.store.history, limit)
            refusals = await asyncio.to_thread(self._conductor.store.refusals, limit)
            return pb.History(
                refusals=(
                    pb.HistoryEntry(version=version, state="refused", **asdict(origin))
                    for version, origin in refusals
                ),
                versions=(
                    pb.HistoryEntry(
                        version=r.number,
                        state=r.state,
                        digest=r.digest,
                        error=r.error,
                        **asdict(r.origin),
                    )
                    for r in records
                ),
            )

    async def GetPlan(self, request: pb.GetPlanRequest, context: Context) -> pb.GetPlanResponse:
        async with self._access.call(context, READERS):
            live = require_live(self._conductor.live)
            number = request.version if request.HasField("version") else live.record.number
            _, content = await asyncio.to_thread(load_content, self._conductor.store, number)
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
