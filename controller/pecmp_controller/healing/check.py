"""A check: whether the switches keep selectors and obey them. What it finds stays in the status."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

from pecmp.errors import InputError, PecmpError
from pecmp.names import natural_key
from pecmp.topology import Topology
from pecmp_controller.drains import name_some
from pecmp_controller.healing.coverage import Pair, Path, choose_pairs
from pecmp_controller.healing.exchange import Agent
from pecmp_controller.healing.fleet import Fleet, absences
from pecmp_controller.healing.traces import (
    ALL_THE_WAY,
    MAX_FLOWS,
    Atlas,
    Trace,
    choose_traces,
    families_of,
    traces_per_flow,
)
from pecmp_controller.healing.tracing import OUTDATED, Tracer
from pecmp_controller.healing.violations import DROPS, Diagnosis, Violation, combine, diagnose
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.versions import Version
from pecmp_proto.v1 import probe_pb2 as pb
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

DEFAULT_SECONDS = 20.0
MAX_TRACES = 16_384  # in each family; a larger fabric gets a sample of the pairs
RECHECK_SECONDS = 30.0
_BRIEF_SECONDS = 1.5
_BRIEF_PAIRS = 16
_TRACES_PER_SECOND, _SHARE_OF_RATE = 1024, 0.25  # which leave most of the time for ICMP errors


@dataclass(frozen=True)
class Pass:
    """A check in one address family."""

    diagnosis: Diagnosis
    pairs: frozenset[Pair]  # that had a probe sent
    sent: int
    absent: Mapping[str, str]  # why, by host
    notes: Sequence[str]


@dataclass(frozen=True)
class Check:
    version: Version
    passes: Mapping[int, Pass]  # by family
    diagnosis: Diagnosis
    notes: Sequence[str] = ()
    seconds: float = 0

    def settles(self, violation: Violation, family: int) -> bool:
        """Whether it would have shown an earlier violation again."""
        own = self.passes.get(family)
        if own is None or not own.diagnosis.unconfirmed.isdisjoint(violation.nodes):
            return False
        return not own.pairs.isdisjoint(violation.pairs)


class Checker:
    def __init__(self, fleet: Fleet, rate: float) -> None:
        self.standing: Sequence[Violation] = ()  # but for drops, which are a survey's business
        self._fleet, self._coordinator, self._rate = fleet, fleet.coordinator, rate
        self._checked_at: dict[Pair, float] = {}  # by second opinions

    async def check(
        self, among: Collection[str], families: Collection[int], seconds: float
    ) -> Check:
        async def attempt(version: Version) -> Check:
            plan = version.plan
            if plan.rotor:
                raise PecmpError("a rotor network has no fixed paths to check")
            if plan.selectors.count == 1:
                raise PecmpError("the plan has no selectors", remedy="set policy.offset or hop")
            for family in set(families).difference(families_of(plan)):
                cause = f"IPv{family} cannot carry this fabric's selectors"
                raise InputError.of(cause, f"check IPv{families_of(plan)[-1]}")
            agents = self._fleet.participants(version, among)
            cost, budget = traces_per_flow(plan) * MAX_FLOWS, self._budget(seconds)
            pairs = choose_pairs(list(agents), self._witnesses(), lambda _: cost, budget)
            check = await self._run(version, agents, pairs, families or families_of(plan), seconds)
            notes = _scope(plan.topology, among, agents, pairs)
            return replace(check, notes=[*notes, *check.notes])

        check = await self._fleet.under_one_version(attempt)
        if not check.passes:
            cause = f"no pair of hosts could be checked ({'; '.join(check.notes)})"
            raise PecmpError(cause, remedy="upgrade the agents, or see `pecmp status`")
        return check

    async def second_opinion(
        self, version: Version, doubted: Iterable[Pair], changed: Mapping[Path, int], afresh: bool
    ) -> None:
        """Briefly checks pairs whose probes a survey doubts, unless that has just been done.

        `changed` is what the survey itself saw, which counts even if no agent can trace.
        """
        now = time.monotonic()
        recent = {p: at for p, at in self._checked_at.items() if now - at < RECHECK_SECONDS}
        self._checked_at = {} if afresh else recent
        wanted = dict.fromkeys(chain(doubted, self._witnesses() if afresh else ()))
        pairs = list(islice(wanted, _BRIEF_PAIRS))
        explained = self.standing or not changed
        if explained and self._checked_at.keys() >= set(pairs):
            return
        codes, family = version.plan.selectors.codes[version.bank], families_of(version.plan)[0]
        seen = [
            Trace(path.ends, 0, path.selector, codes[path.selector], False, arrived=code)
            for path, code in changed.items()
        ]
        families = {family, *(self._families_at_fault() if afresh else ())}
        await self._revisit(version, pairs, families, _BRIEF_SECONDS, seen)
        self._checked_at |= dict.fromkeys(pairs, time.monotonic())

    async def run(self) -> None:
        """Checks again while violations stand, so that a repair clears the status."""
        while True:
            await asyncio.sleep(RECHECK_SECONDS)
            if self.standing and (live := self._coordinator.live):
                families = self._families_at_fault()
                try:
                    await self._revisit(live, self._witnesses(), families, DEFAULT_SECONDS)
                except Exception:  # a bug here must not take the rollouts down with it
                    log.exception("checking failed")

    def _witnesses(self) -> list[Pair]:
        """Of each violation in turn, so that a brief check reaches them all."""
        turns = zip_longest(*(sorted(one.pairs)[:_BRIEF_PAIRS] for one in self.standing))
        return list(filter(None, chain(*turns)))

    def _families_at_fault(self) -> set[int]:
        return {family for one in self.standing for family in one.families}

    def _budget(self, seconds: float) -> float:
        return min(MAX_TRACES, min(_TRACES_PER_SECOND, _SHARE_OF_RATE * self._rate) * seconds)

    async def _revisit(
        self,
        version: Version,
        pairs: Sequence[Pair],
        families: set[int],
        seconds: float,
        seen: Sequence[Trace] = (),
    ) -> None:
        agents = self._fleet.ready(version, set(chain(*pairs)))
        pairs = [pair for pair in dict.fromkeys(pairs) if agents.keys() >= set(pair)]
        families = families.intersection(families_of(version.plan))
        await self._run(version, agents, pairs, families, seconds, seen)

    async def _run(
        self,
        version: Version,
        agents: Mapping[str, Agent],
        pairs: Sequence[Pair],
        families: Collection[int],
        seconds: float,
        seen: Sequence[Trace] = (),
    ) -> Check:
        started, rate = time.monotonic(), self._rate / max(len(families), 1)
        moving = self._coordinator.rollout.phase in (Phase.MOVING_SWITCHES, Phase.PAUSING)

        async def one_pass(family: int) -> Pass:
            plan, down = version.plan, self._fleet.without_carrier(version)
            traces = await asyncio.to_thread(
                choose_traces, plan, version.bank, pairs, self._budget(seconds), not moving
            )
            with self._fleet.crew(version, family, agents) as crew:
                tracer = Tracer(crew, Atlas(plan, down), traces, rate)
                await tracer.run(seconds)
            atlas = Atlas(plan, down | self._fleet.without_carrier(version))
            surveyed = seen if family == families_of(plan)[0] else ()
            diagnosis = await asyncio.to_thread(diagnose, atlas, [*traces, *surveyed])
            tried = frozenset(trace.ends for trace in traces if trace.tries[ALL_THE_WAY])
            return Pass(diagnosis, tried, tracer.sent, crew.absent, [*_gaps(atlas, traces, tracer)])

        order = sorted(families)
        passes = dict(zip(order, await asyncio.gather(*map(one_pass, order)), strict=True))
        diagnosis = combine({family: own.diagnosis for family, own in passes.items()})
        done = {family: own for family, own in passes.items() if own.pairs}
        check = Check(version, done, diagnosis, _notes(passes), time.monotonic() - started)
        if self._coordinator.live is version:
            self._record(check)
        return check

    def _record(self, check: Check) -> None:
        topology, before = check.version.plan.topology, self.standing
        standing = {_key(one): one for one in check.diagnosis.violations if one.symptom != DROPS}
        for old in before:
            exists = any(topology.nodes.keys() >= {*old.nodes, *pair} for pair in old.pairs)
            families = set(old.families).intersection(families_of(check.version.plan))
            if exists and (left := {f for f in families if not check.settles(old, f)}):
                new = standing.get(_key(old), replace(old, families=()))
                standing[_key(old)] = replace(new, families=tuple(sorted(left.union(new.families))))
        self.standing = list(standing.values())
        problems = defaultdict(list)
        for one in self.standing:
            switches = (node for node in one.nodes if not topology.nodes[node].is_host)
            problems[next(switches, one.nodes[0])].append(
                PecmpError(_cause(one), remedy=one.remedy)
            )
        for key in standing.keys() - set(map(_key, before)):
            log.error("the fabric does not obey the plan", cause=_cause(standing[key]))
        if before and not standing:
            log.info("the fabric obeys the plan again")
        if before or standing:
            self._coordinator.set_observed(problems)


def _key(violation: Violation) -> tuple[str, tuple[str, ...]]:
    return violation.symptom, violation.nodes


# A check, as an operator is told it


def describe(check: Check) -> pb.CheckResult:
    diagnosis, passes = check.diagnosis, check.passes.values()
    return pb.CheckResult(
        version=check.version.number,
        violations=(violation_message(one, check.version.intent) for one in diagnosis.violations),
        confirmed=sorted(diagnosis.confirmed, key=natural_key),
        unconfirmed=sorted(diagnosis.unconfirmed, key=natural_key),
        families=check.passes,
        pairs=len(frozenset().union(*(own.pairs for own in passes))),
        sent=sum(own.sent for own in passes),
        notes=check.notes,
        seconds=check.seconds,
    )


def violation_message(violation: Violation, topology: Topology) -> pb.Violation:
    links = [
        f"{node}:{port.name} -> {port.peer}:{port.peer_port}"
        for node, peer in violation.links
        for port in topology.ports.get(node, ())
        if port.peer == peer
    ]
    return pb.Violation(
        symptom=violation.symptom,
        nodes=violation.nodes,
        links=sorted(links, key=natural_key),
        ambiguous=violation.ambiguous,
        selectors=sorted(violation.selectors),
        families=violation.families,
        cause=_cause(violation),
        remedy=violation.remedy,
    )


def _cause(violation: Violation) -> str:
    return f"{violation.cause} ({', '.join(f'IPv{family}' for family in violation.families)})"


def _scope(
    topology: Topology, among: Collection[str], hosts: Collection[str], pairs: Collection[Pair]
) -> Iterator[str]:
    if missing := set(among or (host.name for host in topology.hosts)).difference(hosts):
        yield f"left out {name_some(missing)}: no agent there can probe under the live version"
    if len(pairs) < (count := len(hosts) * (len(hosts) - 1)):
        yield f"checked {len(pairs)} of {count} pairs of hosts"


def _gaps(atlas: Atlas, traces: Sequence[Trace], tracer: Tracer) -> Iterator[str]:
    hops = {answer.hop for trace in traces for answer in trace.answers.values()}
    if strangers := hops - atlas.topology.nodes.keys():
        yield f"answers came from {name_some(strangers)}, which the fabric file gives to no switch"
    if pairs := [f"{source} to {target}" for source, target in tracer.unroutable]:
        yield f"there is no route from {name_some(pairs)}"
    if tracer.cut_short:
        yield "time ran out before every probe was answered"


def _notes(passes: Mapping[int, Pass]) -> list[str]:
    """A note that holds for only one family says which."""
    families = defaultdict(list)
    # Such an agent listens in one family at a time, so in the other it only refuses.
    old = {h: why for own in passes.values() for h, why in own.absent.items() if why == OUTDATED}
    for family, own in passes.items():
        for note in (*absences({**own.absent, **old}), *own.notes):
            families[note].append(family)
    return [n if len(own) == len(passes) else f"IPv{own[0]}: {n}" for n, own in families.items()]
