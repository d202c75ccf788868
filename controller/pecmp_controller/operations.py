"""The changes that can be made to a running fabric, one at a time."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

from pecmp import planfile
from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller import diff
from pecmp_controller.addresses import carry_switch_addresses
from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import (
    Part,
    Target,
    carry_drains,
    drained_parts,
    parts_of,
    set_parts_drained,
)
from pecmp_controller.metrics import Metrics
from pecmp_controller.planning import Wish, make_release, refuse_undraining, wish_again
from pecmp_controller.release import Release, load_plan
from pecmp_controller.status import behind
from pecmp_controller.store import PLANS_KEPT, Origin
from pecmp_proto.documents import pack
from pecmp_proto.v1.operator_pb2 import Outcome
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

MAX_QUEUED_CHANGES = 16
CARRIER = "carrier change"  # the action of versions that follow carrier
AUTO_DRAIN, AUTO_RESTORE = "auto-drain", "auto-restore"  # how the actions of healing begin
_MAX_CHANGES_LISTED = 1000
_CARRIER_INTERVAL = 0.25
_CARRIER_RETRY = 15.0

Wisher = Callable[[Release | None], Wish]
"""Says what is wanted, given what runs when the change's turn comes. Called in a thread."""


class Overtaken(PecmpError):
    """Another change came first, so the evidence for this one is out of date."""


class Operations:
    def __init__(self, conductor: Conductor, metrics: Metrics) -> None:
        self._conductor = conductor
        self._metrics = metrics
        self._turn = asyncio.Lock()
        self._queued: set[asyncio.Task[Outcome]] = set()

    async def apply(
        self, source: Topology | Plan, origin: Origin, *, fresh: bool = False, dry_run: bool = False
    ) -> Outcome:
        def wish(running: Release | None) -> Wish:
            if running is None:
                return Wish(source)
            if isinstance(source, Plan):
                refuse_undraining(running.intent, source)
                return Wish(source)
            topology, notes = carry_switch_addresses(running.intent, source)
            carried = carry_drains(running.intent, topology)
            # What the file itself drains is the operator's from now on.
            own = (running.record.auto_drained & drained_parts(carried)) - drained_parts(source)
            return Wish(carried, fresh, notes=tuple(notes), auto_drained=own)

        return await self._change(wish, origin, dry_run)

    async def drain(
        self, targets: Sequence[Target], drained: bool, origin: Origin, *, dry_run: bool = False
    ) -> Outcome:
        def wish(running: Release | None) -> Wish:
            live = require_live(running)
            parts = parts_of(live.intent, targets)
            own = live.record.auto_drained - parts
            return Wish(set_parts_drained(live.intent, parts, drained), auto_drained=own)

        return await self._change(wish, origin, dry_run)

    async def heal(
        self, surveyed: Release, parts: frozenset[Part], drained: bool, origin: Origin
    ) -> Outcome:
        """Drains or restores in the controller's own name, if `surveyed` is still live."""

        def wish(running: Release | None) -> Wish:
            if running is not surveyed:
                raise Overtaken(f"version {surveyed.record.number} is no longer live")
            own = surveyed.record.auto_drained
            mine = parts - drained_parts(surveyed.intent) if drained else parts & own
            return Wish(set_parts_drained(surveyed.intent, mine, drained), auto_drained=own ^ mine)

        return await self._change(wish, origin)

    async def rollback(
        self, number: int | None, origin: Origin, *, dry_run: bool = False
    ) -> Outcome:
        """Makes a new version with an earlier one's topology and drains."""

        def wish(running: Release | None) -> Wish:
            live = require_live(running)
            wanted = self._before_last_change() if number is None else number
            record, plan = load_plan(self._conductor.store, wanted)
            own = record.auto_drained - (drained_parts(live.intent) - live.record.auto_drained)
            return replace(wish_again(record, plan), auto_drained=own)

        return await self._change(wish, origin, dry_run)

    async def evict(self, hosts: Sequence[str]) -> None:
        topology = require_live(self._conductor.live).plan.topology
        for host in hosts:
            if not topology.node(host).is_host:
                raise InputError.of(f"{host} is a switch", f"use `pecmp drain {host}`")
        await self._conductor.evict(hosts)

    async def follow_carrier(self) -> None:
        """Recomputes capacity weights whenever a link loses carrier or regains it."""
        conductor, failed, retry_at = self._conductor, None, 0.0
        while True:
            await asyncio.sleep(_CARRIER_INTERVAL)
            live, now = conductor.live, time.monotonic()
            if live is None or self._queued:
                continue
            down = conductor.carrier.links_down(live.intent, live.record.links_down, now)
            if down == live.record.links_down:
                conductor.set_problem("carrier", None)
            elif (attempt := (live.record.number, down)) != failed or now >= retry_at:
                evidence = [f"{node}:{port} has no carrier" for node, port in sorted(down)]
                origin = Origin(CARRIER, "controller", evidence=tuple(evidence))
                try:
                    await self._change(_as_it_is, origin)
                except PecmpError as error:
                    conductor.set_problem("carrier", f"cannot follow a change of carrier: {error}")
                    failed, retry_at = attempt, time.monotonic() + _CARRIER_RETRY

    async def _change(self, wisher: Wisher, origin: Origin, dry_run: bool = False) -> Outcome:
        if len(self._queued) >= MAX_QUEUED_CHANGES:
            raise PecmpError(
                f"{len(self._queued)} changes are waiting already", remedy="try again later"
            )
        task = asyncio.create_task(self._change_in_turn(wisher, origin, dry_run))
        self._queued.add(task)
        task.add_done_callback(self._queued.discard)
        return await asyncio.shield(task)  # a caller that hangs up must not leave it half done

    async def _change_in_turn(self, wisher: Wisher, origin: Origin, dry_run: bool) -> Outcome:
        async with self._turn:
            started = time.monotonic()
            try:
                outcome = await self._carry_out(wisher, origin, dry_run)
            except Overtaken:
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
        live = self._conductor.live
        outcome.version = live.record.number if live else 0
        outcome.lagging.extend(behind(self._conductor.rollout))
        if self._conductor.rollout.blocked:
            outcome.notes.append(self._conductor.describe_lag())
        outcome.seconds = time.monotonic() - started
        return outcome

    async def _carry_out(self, wisher: Wisher, origin: Origin, dry_run: bool) -> Outcome:
        conductor, running = self._conductor, self._conductor.live
        wish = await asyncio.to_thread(wisher, running)
        if running and isinstance(wish.source, Topology):
            before, now = running.record.links_down, time.monotonic()
            wish = replace(wish, links_down=conductor.carrier.links_down(wish.source, before, now))
        number = conductor.last_number + 1
        try:
            release = await asyncio.to_thread(make_release, wish, running, number, origin)
        except PecmpError:
            if not wish.links_down or origin.action == CARRIER:
                raise
            # An outage that cannot be routed around must not stop the operator's own change.
            wish = replace(wish, links_down=frozenset())
            release = await asyncio.to_thread(make_release, wish, running, number, origin)
        if release is None:
            return Outcome()
        outcome = await asyncio.to_thread(_describe, running, release, dry_run)
        outcome.notes.extend(wish.notes)
        if not dry_run:
            content = await asyncio.to_thread(lambda: pack(planfile.dumps(release.plan)))
            await conductor.await_idle_bank(release)
            log.info("rollout", version=number, action=origin.action, author=origin.author)
            started = time.monotonic()
            await conductor.roll_out(release, content)
            outcome.rollout_seconds = time.monotonic() - started
        return outcome

    def _before_last_change(self) -> int:
        """Versions that follow carrier or heal are nobody's change."""
        history = self._conductor.store.history(100 * PLANS_KEPT)
        went_live = (record for record in history if record.state in ("live", "superseded"))
        for record in went_live:
            automatic = record.origin.action.startswith((CARRIER, AUTO_DRAIN, AUTO_RESTORE))
            if not automatic and (earlier := next(went_live, None)):
                return earlier.number
        raise PecmpError("there is no earlier version to roll back to")


def require_live(release: Release | None) -> Release:
    if release is None:
        raise PecmpError("no plan has been applied yet", remedy="start with `pecmp apply`")
    return release


def _as_it_is(running: Release | None) -> Wish:
    live = require_live(running)
    return Wish(live.intent, auto_drained=live.record.auto_drained)


def _describe(old: Release | None, new: Release, in_detail: bool) -> Outcome:
    nodes = diff.changed_nodes(old, new)
    changes = diff.topology_changes(old.intent if old else None, new.intent)
    listed = list(islice(changes, _MAX_CHANGES_LISTED))
    if more := sum(1 for _ in changes):
        listed.append(f"and {more} more")
    return Outcome(
        changed=True,
        changes=listed,
        tables=[diff.table_diff(old, new, node) for node in nodes] if in_detail else [],
        tables_changed=len(nodes),
        notes=new.plan.notes,
    )
