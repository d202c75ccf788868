"""Turns surveys into drains and restorations, and puts each decision on record."""

import asyncio
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pecmp.errors import InputError, PecmpError
from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import Part, part_names, set_parts_drained
from pecmp_controller.healing.damping import Probation
from pecmp_controller.healing.findings import evidence_of, summary_of
from pecmp_controller.healing.guards import Verdict, clean_probes, judge
from pecmp_controller.healing.metrics import HealingMetrics
from pecmp_controller.healing.survey import Survey
from pecmp_controller.operations import AUTO_DRAIN, AUTO_RESTORE, Operations, Overtaken
from pecmp_controller.rollout import name_some
from pecmp_controller.store import Origin
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

_RETRY = 30.0  # after a rollout that failed


@dataclass(frozen=True)
class Limits:
    share: float = 0.5  # of a node's uplink capacity that may be out of service
    hold: float = 5.0  # seconds that a part must be clean for, the first time

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError.of(f"{self.share:.0%} is not a share", "give --drain-limit 0% to 100%")


class Decider:
    def __init__(
        self, conductor: Conductor, operations: Operations, metrics: HealingMetrics, limits: Limits
    ) -> None:
        self._conductor, self._operations, self._metrics = conductor, operations, metrics
        self._share = limits.share
        self._probation = Probation(limits.hold)
        self._refused: set[tuple[int, frozenset[Part]]] = set()  # once for each version
        self._retry_at: dict[frozenset[Part], float] = {}

    def verdicts(self, survey: Survey) -> list[Verdict]:
        topology = set_parts_drained(survey.release.plan.topology, survey.no_carrier, True)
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
        self._metrics.decisions.labels("drain").inc()
        return True

    def screen(self, survey: Survey) -> bool:
        """Notes which drained parts a short survey fails, and says whether any is left."""
        held = survey.release.record.auto_drained
        failed = [part for part in held if not clean_probes(part, survey.tallies, survey.faults)[0]]
        for part in failed:
            self._probation.failed(part)
        return len(failed) < len(held)

    def shortest_hold(self, survey: Survey) -> float:
        return min(map(self._probation.hold, survey.release.record.auto_drained), default=0)

    async def restore(self, survey: Survey) -> None:
        """Puts back what thorough surveys have found clean for long enough."""
        due, evidence, now = set(), [], time.monotonic()
        for part in sorted(survey.release.record.auto_drained):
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
            await self._operations.heal(survey.release, parts, action == AUTO_DRAIN, origin)
        except Overtaken:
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
        version = survey.release.record.number
        if (version, parts) in self._refused:
            return
        self._refused = {(version, parts), *(old for old in self._refused if old[0] == version)}
        origin = Origin(f"{action} {_names(survey, parts)}", "controller", why, tuple(evidence))
        log.warning("refused", action=origin.action, reason=why)
        await asyncio.to_thread(self._conductor.store.add_refusal, version, origin)
        self._metrics.decisions.labels("refuse").inc()


def _names(survey: Survey, parts: Collection[Part]) -> str:
    return name_some(part_names(survey.release.intent, parts))
