"""`policy.auto_drain`: events say when and where to look, and only probes decide.

Three tasks run side by side, so that the search for light loss never delays the answer to a black
hole: one answers each burst with a short survey, one with a thorough survey, and one keeps watch
over whatever is drained or accused.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from ipaddress import ip_address

from pecmp.errors import PecmpError
from pecmp_controller.conductor import Conductor
from pecmp_controller.healing.damping import BURST_SECONDS, Stalls
from pecmp_controller.healing.decisions import Decider
from pecmp_controller.healing.guards import Verdict
from pecmp_controller.healing.likelihood import BACKGROUND_LOSS
from pecmp_controller.healing.metrics import HealingMetrics
from pecmp_controller.healing.survey import NO_HOP_ROWS, THOROUGH_ROUNDS, Survey, Surveyor
from pecmp_runtime.events import Event
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

SHORT_ROUNDS = 8
_STALLS = ("timeout", "loss_probe", "duplicate", "silence")
_SHORT_PAUSE = 0.1
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 16.0  # between thorough surveys
_WATCH_INTERVAL = 0.5
_EVIDENT_LOSS = 0.5  # for a short survey to act on
_PAIRS_SHOWN = 3


class Healer:
    def __init__(
        self, conductor: Conductor, surveyor: Surveyor, decider: Decider, metrics: HealingMetrics
    ) -> None:
        self._conductor, self._surveyor, self._decider = conductor, surveyor, decider
        self._metrics = metrics
        self._stalls = Stalls()
        self._short_due, self._thorough_due = asyncio.Event(), asyncio.Event()
        self._hint_of_loss = asyncio.Event()  # ends a pause between thorough surveys
        self._last_burst = 0.0
        self._burst_unexplored: float | None = None  # the first since a thorough survey
        self._pause, self._thorough_at = _FIRST_PAUSE, 0.0
        self._unresolved = False  # a fault is in service, as far as is known

    def hear(self, events: Sequence[Event]) -> None:
        live, now = self._conductor.live, time.monotonic()
        if live is None or not self._enabled:
            return
        topology = live.plan.topology
        for event in events:
            if event.kind == "repath" and event.cause in _STALLS and event.node in topology.nodes:
                peer = topology.owners.get(ip_address(event.remote))
                if peer and self._stalls.note((event.node, peer), now):
                    self._last_burst = now
                    self._burst_unexplored = self._burst_unexplored or now
                    self._short_due.set()
                    self._thorough_due.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for work in (self._find_black_holes, self._find_loss, self._keep_watch):
                group.create_task(self._repeat(work))

    @property
    def _enabled(self) -> bool:
        live = self._conductor.live
        return live is not None and live.intent.policy.auto_drain

    async def _repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await work()
            except PecmpError as error:
                log.warning("cannot heal for now", error=str(error))
                await asyncio.sleep(BURST_SECONDS)
            except Exception:  # a bug here must not take the rollouts down with it
                log.exception("healing failed")
                await asyncio.sleep(BURST_SECONDS)

    async def _find_black_holes(self) -> None:
        await self._short_due.wait()
        self._short_due.clear()
        survey = await self._look("events", SHORT_ROUNDS, self._last_burst)
        unexplained = survey.lost - sum(fault.lost for fault in survey.faults)
        if unexplained > BACKGROUND_LOSS * survey.sent:
            self._hint_of_loss.set()
        await asyncio.sleep(_SHORT_PAUSE)

    async def _find_loss(self) -> None:
        """Backs off while bursts go on, as they do under a dead peer or a nervous timer."""
        await self._thorough_due.wait()
        if time.monotonic() - self._thorough_at > 2 * _LONGEST_PAUSE:
            self._pause = _FIRST_PAUSE
        await asyncio.sleep(_FIRST_PAUSE)  # a black hole is drained by then
        self._thorough_due.clear()
        self._hint_of_loss.clear()
        since, self._burst_unexplored = self._burst_unexplored, None
        await self._look("events" if since else "watch", THOROUGH_ROUNDS, since)
        self._pause, self._thorough_at = min(2 * self._pause, _LONGEST_PAUSE), time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._pause - _FIRST_PAUSE):
                await self._hint_of_loss.wait()

    async def _keep_watch(self) -> None:
        await asyncio.sleep(_WATCH_INTERVAL)
        self._conductor.set_problem("healing", self._obstacle())
        live = self._conductor.live
        if live and self._enabled and (live.record.auto_drained or self._unresolved):
            started = time.monotonic()
            survey = await self._look("watch", SHORT_ROUNDS)
            if self._decider.screen(survey):
                await self._look("watch", THOROUGH_ROUNDS)
            elif self._unresolved:
                self._thorough_due.set()
            # Probe at most half of the time, and less while nothing can come back soon.
            rest = min(self._decider.shortest_hold(survey) / 10, _LONGEST_PAUSE)
            await asyncio.sleep(max(time.monotonic() - started, rest))

    async def _look(self, trigger: str, rounds: int, burst: float | None = None) -> Survey:
        """Acts on what two surveys in a row agree on: one may have met a passing full queue."""
        cause, thorough = self._describe_stalls(), rounds > SHORT_ROUNDS
        survey, verdicts = await self._survey(trigger, rounds)
        if suspected := {verdict.parts for verdict in verdicts}:
            survey, verdicts = await self._survey(trigger, rounds)
        if thorough or verdicts:
            self._unresolved = bool(verdicts)
        if not survey.release.intent.policy.auto_drain:
            return survey
        confirmed = [verdict for verdict in verdicts if verdict.parts in suspected]
        drained = await self._decider.drain(survey, confirmed, cause)
        if drained and burst:
            self._metrics.drain_seconds.observe(time.monotonic() - burst)
        if thorough and not drained:
            await self._decider.restore(survey)
        return survey

    async def _survey(self, trigger: str, rounds: int) -> tuple[Survey, list[Verdict]]:
        pairs = [pair for pair, _ in self._stalls.commonest(time.monotonic())]
        both_ways = [*pairs, *((target, source) for source, target in pairs)]
        survey = await self._surveyor.survey(trigger, rounds, first=both_ways)
        verdicts = await asyncio.to_thread(self._decider.verdicts, survey)
        least = 0 if rounds > SHORT_ROUNDS else _EVIDENT_LOSS
        return survey, [verdict for verdict in verdicts if verdict.fault.loss >= least]

    def _describe_stalls(self) -> str:
        pairs = self._stalls.commonest(time.monotonic())[:_PAIRS_SHOWN]
        counts = ", ".join(f"{count} from {a} to {b}" for (a, b), count in pairs)
        return f"re-paths in the {BURST_SECONDS:g} s before: {counts or 'none'}"

    def _obstacle(self) -> str | None:
        live, events = self._conductor.live, self._metrics.subscriber
        if not (live and self._enabled):
            return None
        if not live.plan.selectors.hops:
            return f"auto_drain does nothing: {NO_HOP_ROWS}"
        if events is None:
            return "auto_drain hears no events; give the controller and the agents --mqtt"
        if not events.connected:
            return f"auto_drain hears no events, since the broker at {events.broker} is away"
        return None
