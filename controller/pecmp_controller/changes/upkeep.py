"""The changes that the controller makes because of what the nodes say, or do not say."""

import asyncio
import time
from collections.abc import Hashable

from pecmp.errors import PecmpError
from pecmp_controller.changes.operations import (
    AUTO_DRAIN,
    AUTO_RESTORE,
    CARRIER,
    TAKE_OVER,
    Operations,
    StaleChange,
)
from pecmp_controller.changes.take_over import loss_by_taking_over
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import name_some
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.versions import Origin, Version

_INTERVAL = 0.25
_RETRY = 15.0

Need = tuple[str, str, tuple[str, ...]]  # an action, its reason and its evidence


class Upkeep:
    def __init__(self, coordinator: Coordinator, operations: Operations) -> None:
        self._coordinator, self._operations = coordinator, operations
        self._failed: tuple[Hashable, float] = None, 0.0  # the last attempt, and when to repeat it

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL)
            if (live := self._coordinator.live) and not self._operations.busy:
                await self._attempt(live, self._take_over(live) or self._adjustment(live))

    async def _attempt(self, live: Version, need: Need | None) -> None:
        if need is None:
            self._coordinator.set_problem("upkeep", None)
            return
        failed, retry_at = self._failed
        if (live.number, need) == failed and time.monotonic() < retry_at:
            return
        action, reason, evidence = need
        try:
            if (
                await self._operations.refresh(Origin(action, "controller", reason, evidence))
            ).changed:
                return
        except StaleChange:
            return
        except PecmpError as error:
            problem = PecmpError(f"{action} failed: {error.cause}", remedy=error.remedy)
            self._coordinator.set_problem("upkeep", problem)
        self._failed = (live.number, need), time.monotonic() + _RETRY

    def _take_over(self, live: Version) -> Need | None:
        coordinator = self._coordinator
        rival, obstacle = coordinator.rival(live.cookies), None
        if rival and not coordinator.may_take_over:
            obstacle = rival.refusal()
        elif rival and not self._operations.applied_here(rival):
            obstacle = loss_by_taking_over(rival, live.intent)
            agreeing = sum(map(coordinator.rollout.in_sync, live.in_service))
            if obstacle and 2 * agreeing > len(live.in_service):
                coordinator.adopt(rival.nodes)  # strays: the fabric runs the store's version
                rival = obstacle = None
        coordinator.set_problem("fence", obstacle)
        return (TAKE_OVER, rival.cause, ()) if rival and not obstacle else None

    def _adjustment(self, live: Version) -> Need | None:
        rollout, carrier = self._coordinator.rollout, self._coordinator.carrier
        if rollout.phase is Phase.MOVING_SWITCHES and rollout.blocked:
            return f"{AUTO_DRAIN} {name_some(rollout.waiting)}", "holds up other switches", ()
        if back := list(filter(rollout.in_sync, live.bypassed - live.hosts)):
            return f"{AUTO_RESTORE} {name_some(back)}", "answers again", ()
        down = carrier.links_down(live.intent, live.links_down, time.monotonic())
        if down != live.links_down:
            return (
                CARRIER,
                "",
                tuple(f"{node}:{port} has no carrier" for node, port in sorted(down)),
            )
        return None
