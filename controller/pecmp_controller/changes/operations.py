"""The changes that can be made to a running fabric, one at a time."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pecmp import planfile
from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.changes.addresses import carry_addresses
from pecmp_controller.changes.diff import describe_change
from pecmp_controller.changes.outage import notes_on
from pecmp_controller.changes.planning import (
    VersionRequest,
    make_version,
    refuse_undraining,
    request_again,
)
from pecmp_controller.changes.silence import find_outage
from pecmp_controller.changes.take_over import TAKES_OVER, loss_by_taking_over, with_drains_of
from pecmp_controller.coordination.coordinator import Coordinator, PlanAgain
from pecmp_controller.coordination.fencing import Rival
from pecmp_controller.coordination.metrics import Metrics
from pecmp_controller.drains import (
    Part,
    Target,
    carry_drains,
    drained_parts,
    name_some,
    parts_of,
    same_parts,
    set_parts_drained,
)
from pecmp_controller.store import PLANS_KEPT, load_plan
from pecmp_controller.versions import Origin, Version
from pecmp_proto.documents import pack
from pecmp_proto.v1.operator_pb2 import Outcome
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

MAX_QUEUED_CHANGES = 16
# How the actions of the controller's own versions begin.
CARRIER, AUTO_DRAIN, AUTO_RESTORE = "carrier change", "auto-drain", "auto-restore"
TAKE_OVER = "take over"
_AUTOMATIC = CARRIER, AUTO_DRAIN, AUTO_RESTORE
_ATTEMPTS = 3  # at one change, while switches keep falling silent

RequestMaker = Callable[[Version | None], VersionRequest]
"""Says what is wanted, given what runs when the change's turn comes. Called in a thread."""


class StaleChange(PecmpError):
    """Another change comes first, so the evidence for this one is out of date."""


class Operations:
    def __init__(self, coordinator: Coordinator, metrics: Metrics) -> None:
        self._coordinator = coordinator
        self._metrics = metrics
        self._turn = asyncio.Lock()
        self._queued: dict[asyncio.Task[Outcome], Origin] = {}
        self._began_empty = coordinator.live is None

    @property
    def busy(self) -> bool:
        return bool(self._queued)

    def close(self) -> None:
        """Leaves any change under way to the next controller."""
        for task in self._queued:
            task.cancel()

    def applied_here(self, rival: Rival) -> bool:
        """Whether the live fabric was given to this process, and the rival's drains are known."""
        return self._began_empty and rival.memo is not None

    async def apply(
        self, source: Topology | Plan, origin: Origin, *, fresh: bool = False, dry_run: bool = False
    ) -> Outcome:
        def make_request(running: Version | None) -> VersionRequest:
            if running is None:
                return VersionRequest(source)
            if isinstance(source, Plan):
                refuse_undraining(running.intent, source)
                return VersionRequest(source)
            topology, notes = carry_addresses(running.intent, source)
            # What the file itself drains is the operator's from now on.
            own = same_parts(running.intent, running.auto_drained, source) - drained_parts(source)
            carried = carry_drains(running.intent, topology)
            return VersionRequest(carried, fresh, notes=tuple(notes), auto_drained=own)

        return await self._change(make_request, origin, dry_run)

    async def drain(
        self, targets: Sequence[Target], drained: bool, origin: Origin, *, dry_run: bool = False
    ) -> Outcome:
        def make_request(running: Version | None) -> VersionRequest:
            live = require_live(running)
            parts = parts_of(live.intent, targets)
            own = live.auto_drained - parts
            return VersionRequest(set_parts_drained(live.intent, parts, drained), auto_drained=own)

        return await self._change(make_request, origin, dry_run)

    async def heal(
        self, surveyed: Version, parts: frozenset[Part], drained: bool, origin: Origin
    ) -> Outcome:
        """Drains or restores in the controller's own name, if `surveyed` is still live."""

        def make_request(running: Version | None) -> VersionRequest:
            if running is not surveyed:
                raise StaleChange(f"version {surveyed.number} is no longer live")
            own = surveyed.auto_drained
            mine = parts - drained_parts(surveyed.intent) if drained else parts & own
            topology = set_parts_drained(surveyed.intent, mine, drained)
            return VersionRequest(topology, auto_drained=own ^ mine)

        return await self._change(make_request, origin)

    async def rollback(
        self, number: int | None, origin: Origin, *, dry_run: bool = False
    ) -> Outcome:
        """Makes a new version with an earlier one's topology and drains, and keeps faults out."""

        def make_request(running: Version | None) -> VersionRequest:
            live = require_live(running)
            wanted = self._before_last_change() if number is None else number
            record, plan = load_plan(self._coordinator.store, wanted)
            own = record.auto_drained - (drained_parts(live.intent) - live.auto_drained)
            request = replace(request_again(record, plan), auto_drained=own)
            faulty = same_parts(live.intent, live.auto_drained, plan.topology)
            return request.keeping(faulty, faulty)

        return await self._change(make_request, origin, dry_run)

    async def evict(self, hosts: Sequence[str]) -> None:
        topology = require_live(self._coordinator.live).plan.topology
        for host in hosts:
            if not topology.node(host).is_host:
                raise InputError.of(f"{host} is a switch", f"use `pecmp drain {host}`")
        await self._coordinator.evict(hosts)

    async def refresh(self, origin: Origin) -> Outcome:
        """Fits the live fabric to what is silent and what has carrier now."""

        def make_request(running: Version | None) -> VersionRequest:
            live = require_live(running)
            return VersionRequest(live.intent, auto_drained=live.auto_drained)

        return await self._change(make_request, origin)

    async def _change(self, maker: RequestMaker, origin: Origin, dry_run: bool = False) -> Outcome:
        if len(self._queued) >= MAX_QUEUED_CHANGES:
            raise PecmpError(
                f"{len(self._queued)} changes are waiting already", remedy="try again later"
            )
        task = asyncio.create_task(self._change_in_turn(maker, origin, dry_run))
        self._queued[task] = origin
        task.add_done_callback(self._forget)
        return await asyncio.shield(task)  # a caller that hangs up must not leave it half done

    def _forget(self, task: asyncio.Task[Outcome]) -> None:
        del self._queued[task]
        error = None if task.cancelled() else task.exception()  # its caller may have gone
        if error and not isinstance(error, PecmpError):
            log.error("change failed", error=repr(error))

    async def _change_in_turn(self, maker: RequestMaker, origin: Origin, dry_run: bool) -> Outcome:
        async with self._turn:
            started = time.monotonic()
            try:
                outcome = await self._persist(maker, origin, dry_run)
            except StaleChange:
                raise
            except PecmpError as error:
                log.warning(
                    "change failed", action=origin.action, author=origin.author, error=error
                )
                if not dry_run:
                    self._metrics.count_change("failed")
                raise
        if not dry_run:
            self._metrics.count_change("applied" if outcome.changed else "unchanged")
        if live := self._coordinator.live:
            outcome.version = live.number
            outcome.lagging.extend(self._coordinator.rollout.behind(live))
        if self._coordinator.rollout.blocked:
            outcome.notes.append(str(self._coordinator.blockage()))
        outcome.seconds = time.monotonic() - started
        return outcome

    async def _persist(self, maker: RequestMaker, origin: Origin, dry_run: bool) -> Outcome:
        for _ in range(_ATTEMPTS - 1):
            with suppress(PlanAgain):
                return await self._carry_out(maker, origin, dry_run)
        return await self._carry_out(maker, origin, dry_run)

    async def _carry_out(self, maker: RequestMaker, origin: Origin, dry_run: bool) -> Outcome:
        coordinator, running = self._coordinator, self._coordinator.live
        waiting = (other for task, other in self._queued.items() if not task.done())
        if _is_automatic(origin) and not all(map(_is_automatic, waiting)):
            raise StaleChange("an operator's change goes first")
        request = await asyncio.to_thread(maker, running)
        if rival := coordinator.rival(request.topology.nodes):
            if coordinator.may_take_over and self._replaces(rival, request, origin):
                return await self._take_over(rival, request, origin, dry_run)
            self._refuse_beside(rival, request.topology)
        version = await self._plan(request, running, origin)
        if version is None:
            return Outcome()
        outcome = await asyncio.to_thread(describe_change, running, version, dry_run)
        if not dry_run:
            content = await asyncio.to_thread(_content_of, version)
            await coordinator.await_idle_bank(version)
            log.info("rollout", version=version.number, action=origin.action, author=origin.author)
            started = time.monotonic()
            await coordinator.roll_out(version, content, partial(self._freeze, request))
            outcome.rollout_seconds = time.monotonic() - started
            version = require_live(coordinator.live)
        outcome.notes.extend((*request.notes, *notes_on(version)))
        return outcome

    async def _plan(
        self, request: VersionRequest, running: Version | None, origin: Origin
    ) -> Version | None:
        coordinator = self._coordinator
        outage = await find_outage(coordinator, running, request.topology) if running else None

        async def make(links_down: frozenset[Part]) -> Version | None:
            wanted = replace(request, links_down=links_down, urgent=_is_automatic(origin))
            number = coordinator.last_number + 1
            return await asyncio.to_thread(make_version, wanted, outage, number, origin)

        if not running or isinstance(request.source, Plan):
            return await make(frozenset())
        down = coordinator.carrier.links_down(request.source, running.links_down, time.monotonic())
        # An outage that cannot be routed around must stop no other change, nor undo what was done.
        choices = (
            [down] if origin.action == CARRIER else [down, down & running.links_down, frozenset()]
        )
        *hopeful, last = dict.fromkeys(choices)
        for links_down in hopeful:
            with suppress(PecmpError):
                return await make(links_down)
        return await make(last)

    async def _freeze(self, request: VersionRequest, version: Version) -> Version:
        outage = await find_outage(
            self._coordinator, require_live(self._coordinator.live), version.intent
        )
        compiled = isinstance(request.source, Topology)
        if compiled and (unfit := await asyncio.to_thread(outage.to_drain, version.plan)):
            raise PlanAgain(f"no answer from {name_some(unfit)}", remedy="try again")
        return await asyncio.to_thread(outage.freeze, version)

    # Nodes that run what the store did not make

    def _replaces(self, rival: Rival, request: VersionRequest, origin: Origin) -> bool:
        """An operator who applies a fabric, or drains where nothing is known, has the last word."""
        if origin.action.startswith("apply") or self.applied_here(rival):
            return True
        if rival.memo is None:
            return origin.action.startswith("drain")
        return loss_by_taking_over(rival, request.topology) is None

    def _refuse_beside(self, rival: Rival, topology: Topology) -> None:
        """A stray host or a drained switch is no reason to stop the rest of the fabric."""
        nodes = (topology.nodes[name] for name in rival.nodes)
        others = (self._coordinator.sessions.keys() & topology.nodes.keys()) - rival.nodes
        if not others or any(not node.is_host and not node.drained for node in nodes):
            loss = self._coordinator.may_take_over and loss_by_taking_over(rival, topology)
            raise loss or rival.refusal()

    async def _take_over(
        self, rival: Rival, request: VersionRequest, origin: Origin, dry_run: bool
    ) -> Outcome:
        coordinator, request = self._coordinator, with_drains_of(rival, request)
        number = max(coordinator.last_number, rival.number) + 1
        origin = replace(origin, evidence=(*origin.evidence, *request.notes))
        made = await asyncio.to_thread(make_version, request, None, number, origin)
        version = replace(require_live(made), bank=1 - rival.bank)
        outcome = await asyncio.to_thread(describe_change, coordinator.live, version, dry_run)
        outcome.notes.extend(request.notes)
        if not dry_run:
            log.warning("taking over", version=number, notes=request.notes)
            await coordinator.take_over(version, await asyncio.to_thread(_content_of, version))
        return outcome

    def _before_last_change(self) -> int:
        """Versions that follow carrier or heal are nobody's change."""
        history = self._coordinator.store.history(100 * PLANS_KEPT)
        went_live = (record for record in history if record.state in ("live", "superseded"))
        for record in went_live:
            if any(line.startswith(TAKES_OVER) for line in record.origin.evidence):
                raise PecmpError(
                    f"version {record.number} took over from versions that this store does not"
                    " have, so going back further could undo their drains",
                    remedy="name a version from `pecmp history`, and try it with --dry-run",
                )
            automatic = record.origin.action.startswith(_AUTOMATIC)
            if not automatic and (earlier := next(went_live, None)):
                return earlier.number
        raise PecmpError("there is no earlier version to roll back to")


def require_live(version: Version | None) -> Version:
    if version is None:
        raise PecmpError("no plan has been applied yet", remedy="start with `pecmp apply`")
    return version


def _is_automatic(origin: Origin) -> bool:
    return origin.action.startswith((*_AUTOMATIC, TAKE_OVER))


def _content_of(version: Version) -> bytes:
    return pack(planfile.dumps(version.plan))
