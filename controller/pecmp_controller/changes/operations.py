"""The changes that can be made to a running fabric, one at a time."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from pecmp import planfile
from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.changes.diff import describe_change
from pecmp_controller.changes.planning import (
    VersionRequest,
    carry_switch_addresses,
    make_version,
    refuse_undraining,
    request_again,
)
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import Metrics
from pecmp_controller.drains import (
    Part,
    Target,
    carry_drains,
    drained_parts,
    parts_of,
    set_parts_drained,
)
from pecmp_controller.store import PLANS_KEPT, load_plan
from pecmp_controller.versions import Origin, Version
from pecmp_proto.documents import pack
from pecmp_proto.v1.operator_pb2 import Outcome
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

MAX_QUEUED_CHANGES = 16
CARRIER = "carrier change"  # the action of versions that follow carrier
AUTO_DRAIN, AUTO_RESTORE = "auto-drain", "auto-restore"  # how the actions of healing begin
_CARRIER_INTERVAL = 0.25
_CARRIER_RETRY = 15.0

RequestMaker = Callable[[Version | None], VersionRequest]
"""Says what is wanted, given what runs when the change's turn comes. Called in a thread."""


class StaleChange(PecmpError):
    """Another change came first, so the evidence for this one is out of date."""


class Operations:
    def __init__(self, coordinator: Coordinator, metrics: Metrics) -> None:
        self._coordinator = coordinator
        self._metrics = metrics
        self._turn = asyncio.Lock()
        self._queued: set[asyncio.Task[Outcome]] = set()

    async def apply(
        self, source: Topology | Plan, origin: Origin, *, fresh: bool = False, dry_run: bool = False
    ) -> Outcome:
        def make_request(running: Version | None) -> VersionRequest:
            if running is None:
                return VersionRequest(source)
            if isinstance(source, Plan):
                refuse_undraining(running.intent, source)
                return VersionRequest(source)
            topology, notes = carry_switch_addresses(running.intent, source)
            carried = carry_drains(running.intent, topology)
            # What the file itself drains is the operator's from now on.
            own = (running.auto_drained & drained_parts(carried)) - drained_parts(source)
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
        """Makes a new version with an earlier one's topology and drains."""

        def make_request(running: Version | None) -> VersionRequest:
            live = require_live(running)
            wanted = self._before_last_change() if number is None else number
            record, plan = load_plan(self._coordinator.store, wanted)
            own = record.auto_drained - (drained_parts(live.intent) - live.auto_drained)
            return replace(request_again(record, plan), auto_drained=own)

        return await self._change(make_request, origin, dry_run)

    async def evict(self, hosts: Sequence[str]) -> None:
        topology = require_live(self._coordinator.live).plan.topology
        for host in hosts:
            if not topology.node(host).is_host:
                raise InputError.of(f"{host} is a switch", f"use `pecmp drain {host}`")
        await self._coordinator.evict(hosts)

    async def follow_carrier(self) -> None:
        """Recomputes capacity weights whenever a link loses carrier or regains it."""
        coordinator, failed, retry_at = self._coordinator, None, 0.0
        while True:
            await asyncio.sleep(_CARRIER_INTERVAL)
            live, now = coordinator.live, time.monotonic()
            if live is None or self._queued:
                continue
            down = coordinator.carrier.links_down(live.intent, live.links_down, now)
            if down == live.links_down:
                coordinator.set_problem("carrier", None)
            elif (attempt := (live.number, down)) != failed or now >= retry_at:
                evidence = [f"{node}:{port} has no carrier" for node, port in sorted(down)]
                origin = Origin(CARRIER, "controller", evidence=tuple(evidence))
                try:
                    await self._change(_as_it_is, origin)
                except PecmpError as error:
                    problem = PecmpError(f"cannot follow a change of carrier: {error}")
                    coordinator.set_problem("carrier", problem)
                    failed, retry_at = attempt, time.monotonic() + _CARRIER_RETRY

    async def _change(self, maker: RequestMaker, origin: Origin, dry_run: bool = False) -> Outcome:
        if len(self._queued) >= MAX_QUEUED_CHANGES:
            raise PecmpError(
                f"{len(self._queued)} changes are waiting already", remedy="try again later"
            )
        task = asyncio.create_task(self._change_in_turn(maker, origin, dry_run))
        self._queued.add(task)
        task.add_done_callback(self._queued.discard)
        return await asyncio.shield(task)  # a caller that hangs up must not leave it half done

    async def _change_in_turn(self, maker: RequestMaker, origin: Origin, dry_run: bool) -> Outcome:
        async with self._turn:
            started = time.monotonic()
            try:
                outcome = await self._carry_out(maker, origin, dry_run)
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

    async def _carry_out(self, maker: RequestMaker, origin: Origin, dry_run: bool) -> Outcome:
        coordinator, running = self._coordinator, self._coordinator.live
        request = await asyncio.to_thread(maker, running)
        if running and isinstance(request.source, Topology):
            now = time.monotonic()
            down = coordinator.carrier.links_down(request.source, running.links_down, now)
            request = replace(request, links_down=down)
        number = coordinator.last_number + 1
        try:
            version = await asyncio.to_thread(make_version, request, running, number, origin)
        except PecmpError:
            if not request.links_down or origin.action == CARRIER:
                raise
            # An outage that cannot be routed around must not stop the operator's own change.
            request = replace(request, links_down=frozenset())
            version = await asyncio.to_thread(make_version, request, running, number, origin)
        if version is None:
            return Outcome()
        outcome = await asyncio.to_thread(describe_change, running, version, dry_run)
        outcome.notes.extend(request.notes)
        if not dry_run:
            content = await asyncio.to_thread(lambda: pack(planfile.dumps(version.plan)))
            await coordinator.await_idle_bank(version)
            log.info("rollout", version=number, action=origin.action, author=origin.author)
            started = time.monotonic()
            await coordinator.roll_out(version, content)
            outcome.rollout_seconds = time.monotonic() - started
        return outcome

    def _before_last_change(self) -> int:
        """Versions that follow carrier or heal are nobody's change."""
        history = self._coordinator.store.history(100 * PLANS_KEPT)
        went_live = (record for record in history if record.state in ("live", "superseded"))
        for record in went_live:
            automatic = record.origin.action.startswith((CARRIER, AUTO_DRAIN, AUTO_RESTORE))
            if not automatic and (earlier := next(went_live, None)):
                return earlier.number
        raise PecmpError("there is no earlier version to roll back to")


def require_live(version: Version | None) -> Version:
    if version is None:
        raise PecmpError("no plan has been applied yet", remedy="start with `pecmp apply`")
    return version


def _as_it_is(running: Version | None) -> VersionRequest:
    live = require_live(running)
    return VersionRequest(live.intent, auto_drained=live.auto_drained)
