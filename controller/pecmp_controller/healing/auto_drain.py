"""`policy.auto_drain`: events say when and where to look, and only probes decide.

Three tasks run side by side, so that the search for light loss never delays the answer to a black
hole: one answers each burst with a short survey, one with a thorough survey, and one keeps watch
over whatever is drained or accused.
"""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address

from pecmp.errors import InputError, PecmpError
from pecmp_controller.changes.operations import AUTO_DRAIN, AUTO_RESTORE, Operations, StaleChange
from pecmp_controller.drains import (
    Part,
    link_key,
    name_some,
    part_names,
    set_parts_drained,
    switch_part,
)
from pecmp_controller.healing.coverage import Pair
from pecmp_controller.healing.localise import BACKGROUND_LOSS
from pecmp_controller.healing.metrics import HealingMetrics
from pecmp_controller.healing.safeguards import Probation, Verdict, clean_probes, judge
from pecmp_controller.healing.survey import (
    ADD_HOP_ROWS,
    NO_HOP_ROWS,
    THOROUGH_ROUNDS,
    Survey,
    Surveyor,
    evidence_of,
    summary_of,
)
from pecmp_controller.store import Store
from pecmp_controller.versions import Origin
from pecmp_runtime.events import Event
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

SHORT_ROUNDS = 8
BURST_EVENTS = 3
BURST_SECONDS = 5.0
_EVENTS_KEPT = 1024
_PAIRS_NAMED = 16
_STALLS = ("timeout", "loss_probe", "duplicate", "silence")
_SHORT_PAUSE = 0.1
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 16.0  # between thorough surveys
_WATCH_INTERVAL = 0.5
_EVIDENT_LOSS = 0.5  # for a short survey to act on
_PAIRS_SHOWN = 3
_AGENTS_RETURN = 3.0  # after the controller's start
_RETRY = 30.0  # after a rollout that failed


class Stalls:
    """The latest re-paths that a silent peer caused, and lanes that were taken out."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Pair]] = deque(maxlen=_EVENTS_KEPT)

    def note(self, pair: Pair, now: float) -> bool:
        """Whether this one is part of a burst."""
        self._recent.append((now, pair))
        enough = len(self._recent) >= BURST_EVENTS
        return enough and now - self._recent[-BURST_EVENTS][0] <= BURST_SECONDS

    def commonest(self, now: float) -> list[tuple[Pair, int]]:
        pairs = Counter(pair for time, pair in self._recent if now - time <= BURST_SECONDS)
        return pairs.most_common(_PAIRS_NAMED)


@dataclass(frozen=True)
class Limits:
    share: float = 0.5  # of a node's uplink capacity that may be out of service
    hold: float = 5.0  # seconds that a part must be clean for, the first time

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError.of(f"{self.share:.0%} is not a share", "give --drain-limit 0% to 100%")


class Decider:
    """Turns surveys into drains and restorations, and puts each decision on record."""

    def __init__(
        self, store: Store, operations: Operations, metrics: HealingMetrics, limits: Limits
    ) -> None:
        self._store, self._operations, self._metrics = store, operations, metrics
        self._share = limits.share
        self._probation = Probation(limits.hold)
        self._refused: set[tuple[int, frozenset[Part]]] = set()  # once for each version
        self._retry_at: dict[frozenset[Part], float] = {}

    def verdicts(self, survey: Survey) -> list[Verdict]:
        topology = set_parts_drained(survey.version.plan.topology, survey.no_carrier, True)
        return judge(topology, survey.tallies, survey.faults, self._share)

    async def drain(self, survey: Survey, verdicts: Sequence[Verdict], cause: str) -> bool:
        """Carries out the verdicts in one rollout, and says whether there was one."""
        context = (summary_of(survey), cause)
        for verdict in verdicts:
            if verdict.refusal:
                own = (evidence_of(verdict.fault), *context)
                await self._refuse(survey, verdict.parts, AUTO_DRAIN, verdict.refusal, own)
        granted = [verdict for verdict in verdicts if not verdict.refusal]
        parts = frozenset().union(*(verdict.parts for verdict in granted))
        symptoms = ", ".join(dict.fromkeys(verdict.fault.symptom for verdict in granted))
        evidence = (*(evidence_of(verdict.fault) for verdict in granted), *context)
        if not await self._change(survey, parts, AUTO_DRAIN, symptoms, evidence):
            return False
        self._probation.drained(parts, time.monotonic())
        self._metrics.refused = frozenset(own for own in self._metrics.refused if not own <= parts)
        self._metrics.decisions.labels("drain").inc()
        return True

    def screen(self, survey: Survey) -> bool:
        """Notes which drained parts a short survey fails, and says whether any is left."""
        held = survey.version.auto_drained
        failed = [part for part in held if not clean_probes(part, survey.tallies, survey.faults)[0]]
        for part in failed:
            self._probation.failed(part)
        return len(failed) < len(held)

    def shortest_hold(self, survey: Survey) -> float:
        return min(map(self._probation.hold, survey.version.auto_drained), default=0)

    async def restore(self, survey: Survey) -> None:
        """Puts back what thorough surveys have found clean for long enough."""
        due, evidence, now = set(), [], time.monotonic()
        for part in sorted(survey.version.auto_drained):
            sent, lost = clean_probes(part, survey.tallies, survey.faults)
            if not sent:
                self._probation.failed(part)
            elif self._probation.passed(part, now - survey.seconds, now):
                due.add(part)
                evidence.append(
                    f"{_names(survey, [part])}: {lost} of {sent} probes lost, "
                    f"and clean in every survey for {self._probation.hold(part):g} s"
                )
        evidence.append(summary_of(survey))
        if await self._change(survey, frozenset(due), AUTO_RESTORE, "healthy again", evidence):
            self._probation.restored(due, time.monotonic())
            self._metrics.decisions.labels("restore").inc()

    async def _change(
        self,
        survey: Survey,
        parts: frozenset[Part],
        action: str,
        reason: str,
        evidence: Sequence[str],
    ) -> bool:
        now = time.monotonic()
        self._retry_at = {failed: at for failed, at in self._retry_at.items() if at > now}
        if not parts or parts in self._retry_at:
            return False
        origin = Origin(f"{action} {_names(survey, parts)}", "controller", reason, tuple(evidence))
        try:
            await self._operations.heal(survey.version, parts, action == AUTO_DRAIN, origin)
        except StaleChange:
            return False
        except PecmpError as error:
            self._retry_at[parts] = time.monotonic() + _RETRY
            await self._refuse(survey, parts, action, str(error), evidence)
            return False
        log.warning("healed", action=origin.action, evidence=origin.evidence)
        return True

    async def _refuse(
        self, survey: Survey, parts: frozenset[Part], action: str, why: str, evidence: Sequence[str]
    ) -> None:
        number = survey.version.number
        if action == AUTO_DRAIN:
            self._metrics.refused |= {parts}
        if (number, parts) in self._refused:
            return
        self._refused = {(number, parts), *(old for old in self._refused if old[0] == number)}
        origin = Origin(f"{action} {_names(survey, parts)}", "controller", why, tuple(evidence))
        log.warning("refused", action=origin.action, reason=why)
        await asyncio.to_thread(self._store.add_refusal, number, origin)
        self._metrics.decisions.labels("refuse").inc()


class Healer:
    def __init__(self, surveyor: Surveyor, decider: Decider, metrics: HealingMetrics) -> None:
        self._coordinator, self._surveyor, self._decider = surveyor.coordinator, surveyor, decider
        self._metrics = metrics
        self._stalls = Stalls()
        self._short_due, self._thorough_due = asyncio.Event(), asyncio.Event()
        self._hint_of_loss = asyncio.Event()  # ends a pause between thorough surveys
        self._last_burst = 0.0
        self._burst_unexplored: float | None = None  # the first since a thorough survey
        self._pause, self._thorough_at = _FIRST_PAUSE, 0.0
        self._unresolved = False  # a fault is in service, as far as is known
        self._inherited = self._coordinator.live is not None  # from an earlier controller

    def hear(self, events: Sequence[Event]) -> None:
        live, now = self._coordinator.live, time.monotonic()
        if live is None or not self._enabled:
            return
        topology = live.plan.topology
        for event in events:
            is_verdict = event.kind == "lane_out"  # which needs no burst to be believed
            is_stall = event.kind == "repath" and event.cause in _STALLS
            if (is_stall or is_verdict) and event.node in topology.nodes:
                peer = topology.owner_of(ip_address(event.remote))
                if peer and (self._stalls.note((event.node, peer), now) or is_verdict):
                    self._last_burst = now
                    self._burst_unexplored = self._burst_unexplored or now
                    self._short_due.set()
                    self._thorough_due.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for work in (self._find_black_holes, self._find_loss, self._keep_watch):
                group.create_task(self._repeat(work))
            if self._inherited:  # flows have left any fault that is still there, so no event comes
                await asyncio.sleep(_AGENTS_RETURN)
                self._unresolved = True

    @property
    def _enabled(self) -> bool:
        live = self._coordinator.live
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
        self._coordinator.set_problem("healing", self._obstacle())
        live = self._coordinator.live
        if not self._enabled:
            self._metrics.refused = frozenset()
        if live and self._enabled and (live.auto_drained or self._unresolved):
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
        if verdicts:
            self._unresolved = True
        if thorough and survey.sent:
            self._metrics.refused = not_cleared(self._metrics.refused, survey, verdicts)
            self._unresolved = bool(verdicts or self._metrics.refused)
        if not survey.version.intent.policy.auto_drain:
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
        return f"re-paths and lanes out in the {BURST_SECONDS:g} s before: {counts or 'none'}"

    def _obstacle(self) -> PecmpError | None:
        live, events = self._coordinator.live, self._metrics.subscriber
        if not (live and self._enabled):
            return None
        if not live.plan.selectors.hops:
            return PecmpError(f"auto_drain does nothing: {NO_HOP_ROWS}", remedy=ADD_HOP_ROWS)
        cause = "auto_drain hears no events"
        if events is None:
            return PecmpError(cause, remedy="give the controller and the agents --mqtt")
        if not events.connected:
            return PecmpError(f"{cause}, since the broker at {events.broker} is away")
        return None


def not_cleared(
    refused: frozenset[frozenset[Part]], survey: Survey, verdicts: Sequence[Verdict]
) -> frozenset[frozenset[Part]]:
    """The drains whose parts are accused again, or are in service and were crossed by no probe."""
    if not refused:
        return refused
    topology = survey.version.plan.topology
    links = map(link_key, filter(topology.in_service, topology.links))
    unheard = {*links, *map(switch_part, survey.version.in_service)} - survey.no_carrier
    unheard.difference_update(*(tally.path.parts for tally in survey.tallies if tally.sent))
    doubtful = unheard.union(*(verdict.parts for verdict in verdicts))
    return frozenset(own for own in refused if own & doubtful)


def _names(survey: Survey, parts: Collection[Part]) -> str:
    return name_some(part_names(survey.version.intent, parts))
