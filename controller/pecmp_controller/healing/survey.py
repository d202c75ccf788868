"""A survey: probes on every path that the live version names, and the faults that they show."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pecmp.errors import PecmpError
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import Part, drained_parts, link_key, link_name, name_some, switch_part
from pecmp_controller.healing.check import Checker, violation_message
from pecmp_controller.healing.coverage import Coverage, Hop, Pair, Path
from pecmp_controller.healing.exchange import Exchange
from pecmp_controller.healing.fleet import Fleet, absences
from pecmp_controller.healing.localise import MAX_FAULTS, Fault, Suspect, Tally, localise
from pecmp_controller.healing.traces import families_of
from pecmp_controller.healing.violations import Violation
from pecmp_controller.versions import Version
from pecmp_proto.v1 import probe_pb2 as pb

THOROUGH_ROUNDS = 500  # misses 5% loss on a single path with odds of 2 in 100,000
THOROUGH_SECONDS = 10.0
DEFAULT_RATE = 100_000
NO_HOP_ROWS = "the plan has no hop rows, so a probe cannot name its path"
ADD_HOP_ROWS = "set `policy: {hop: true}` in the fabric file, and `pecmp apply` it"
_SUSPECTS_NAMED = 8


@dataclass(frozen=True)
class Survey:
    version: Version
    hosts: Sequence[str]  # that were asked to take part
    absent: dict[str, str]  # those that failed to, and why
    outdated: Collection[str]  # those that cannot see whether a selector has changed
    rounds: int
    tallies: Sequence[Tally]
    changed: Mapping[Path, int]  # a code point that arrived in place of the path's
    no_carrier: frozenset[Part]  # links, which were not probed
    faults: Sequence[Fault] = ()
    violations: Sequence[Violation] = ()
    left_out: int = 0  # paths whose probes those may have sent elsewhere
    seconds: float = 0

    @property
    def sent(self) -> int:
        return sum(tally.sent for tally in self.tallies)

    @property
    def lost(self) -> int:
        return sum(tally.lost for tally in self.tallies)


class Surveyor:
    def __init__(self, coordinator: Coordinator, rate: float = DEFAULT_RATE) -> None:
        self.coordinator = coordinator
        self._fleet = Fleet(coordinator)
        self.agents = self._fleet.agents
        self.checker = Checker(self._fleet, rate)
        self.on_survey: list[Callable[[Survey, str], None]] = []  # with its trigger
        self._rate = rate
        self._coverage: Coverage | None = None

    async def survey(
        self,
        trigger: str,
        rounds: int = THOROUGH_ROUNDS,
        seconds: float = THOROUGH_SECONDS,
        *,
        among: Collection[str] = (),
        first: Sequence[Pair] = (),
    ) -> Survey:
        async def attempt(version: Version) -> Survey:
            started = time.monotonic()
            survey = await self._probe(version, rounds, seconds, among, first)
            survey = await self._interpret(survey, afresh=trigger == "operator")
            return replace(survey, seconds=time.monotonic() - started)

        survey = await self._fleet.under_one_version(attempt)
        for listener in self.on_survey:
            listener(survey, trigger)
        return survey

    async def _probe(
        self,
        version: Version,
        rounds: int,
        seconds: float,
        among: Collection[str],
        first: Sequence[Pair],
    ) -> Survey:
        if not version.plan.selectors.hops or version.plan.rotor:
            raise PecmpError(NO_HOP_ROWS, remedy=ADD_HOP_ROWS)
        hosts = self._fleet.participants(version, among)
        if self._coverage is None or self._coverage.plan is not version.plan:
            self._coverage = Coverage(version.plan)
        paths = await asyncio.to_thread(self._coverage.choose, list(hosts), first)
        paths, done = self._dependable(version, paths), 0
        with self._fleet.crew(version, families_of(version.plan)[0], hosts) as crew:
            exchange = Exchange(crew, paths, self._rate)
            await exchange.open()
            deadline = time.monotonic() + seconds
            while self.coordinator.live is version and done < rounds:
                step = min(exchange.rounds_per_step, rounds - done)
                await exchange.step(step)
                done += step
                if time.monotonic() > deadline:
                    break
            tallies = await exchange.finish()
        # Probes of a path that lost carrier on the way went elsewhere, and were lost or not there.
        kept = set(self._dependable(version, paths))
        tallies = [tally for tally in tallies if tally.path in kept]
        down = self._fleet.without_carrier(version)
        return Survey(
            version, list(hosts), crew.absent, crew.outdated, done, tallies, exchange.changed, down
        )

    async def _interpret(self, survey: Survey, afresh: bool) -> Survey:
        """Finds the faults, from those probes that took the paths which they named.

        A switch that does not go by the selector spreads one fault's losses over all paths, where
        they look like partial loss at the ends. So partial loss is not believed without a check.
        """
        tallies = _unchanged(survey)
        faults = await asyncio.to_thread(localise, tallies)
        lossy = frozenset().union(*(fault.parts for fault in faults if fault.symptom == "loss"))
        worst = sorted((t for t in tallies if t.path.parts & lossy), key=lambda t: -t.lost)
        doubted = [path.ends for path in (*survey.changed, *(tally.path for tally in worst))]
        if self.coordinator.live is survey.version:
            await self.checker.second_opinion(survey.version, doubted, survey.changed, afresh)
        probed = {tally.path.ends for tally in survey.tallies}
        standing = self.checker.standing
        sound = [t for t in tallies if not any(one.misleads(t.path) for one in standing)]
        if len(sound) < len(tallies):
            faults = await asyncio.to_thread(localise, sound)
        left_out = len(survey.tallies) - len(sound)
        met = [one for one in standing if left_out or not probed.isdisjoint(one.pairs)]
        return replace(survey, tallies=sound, faults=faults, violations=met, left_out=left_out)

    def _dependable(self, version: Version, paths: Sequence[Path]) -> list[Path]:
        """A switch hashes a probe like other traffic if it lacks the version or the port."""
        switches = version.plan.topology.switches
        stale = {s.name for s in switches if not self._fleet.holds(version, s.name)}
        down = self._fleet.without_carrier(version)
        return [p for p in paths if stale.isdisjoint(p.switches) and down.isdisjoint(p.parts)]


def _unchanged(survey: Survey) -> Sequence[Tally]:
    """Once any selector is rewritten, a pair counts only if its own were seen to arrive intact."""
    if not survey.changed:
        return survey.tallies
    arrived = (tally.path.ends for tally in survey.tallies if tally.lost < tally.sent)
    intact = {ends for ends in arrived if ends[1] not in survey.outdated}
    intact -= {path.ends for path in survey.changed}
    return [tally for tally in survey.tallies if tally.path.ends in intact]


# A survey, as an operator is told it


def describe(survey: Survey, rounds_wanted: int) -> pb.Findings:
    topology = survey.version.intent
    crossed = survey.no_carrier.union(*(tally.path.parts for tally in survey.tallies))
    return pb.Findings(
        version=survey.version.number,
        suspects=suspects_of(survey),
        paths=len(survey.tallies),
        rounds=survey.rounds,
        sent=survey.sent,
        lost=survey.lost,
        unprobed=(link_name(link) for link in topology.links if link_key(link) not in crossed),
        notes=_notes(survey, rounds_wanted),
        seconds=survey.seconds,
        violations=(violation_message(one, topology) for one in survey.violations),
    )


def suspects_of(survey: Survey) -> list[pb.Suspect]:
    drained = drained_parts(survey.version.intent)
    down = [Fault((suspect,), 0, 0, 0) for suspect in _carrier_suspects(survey)]
    return [
        pb.Suspect(
            kind=suspect.kind,
            name=str(suspect),
            nodes=suspect.nodes,
            ports=suspect.ports,
            direction=("both" if suspect.both_ways else "one-way") if suspect.ports else "",
            symptom=fault.symptom if fault.sent else "no carrier",
            fault=number,
            ambiguous=len(fault.suspects) > 1,
            sent=fault.sent,
            lost=fault.lost,
            paths=fault.paths,
            drained=not drained.isdisjoint((suspect.part, *map(switch_part, suspect.nodes))),
        )
        for number, fault in enumerate((*survey.faults, *down), start=1)
        for suspect in fault.suspects
    ]


def evidence_of(fault: Fault) -> str:
    names = " or ".join(map(str, fault.suspects[:_SUSPECTS_NAMED]))
    if (more := len(fault.suspects) - _SUSPECTS_NAMED) > 0:
        names += f" or {more} more"
    return f"{names}: {fault.lost} of {fault.sent} probes lost on {_paths(fault.paths)}"


def summary_of(survey: Survey) -> str:
    return (
        f"survey of version {survey.version.number}: "
        f"{survey.lost} of {survey.sent} probes lost on {_paths(len(survey.tallies))}"
    )


def _paths(count: int) -> str:
    return f"{count} path{'' if count == 1 else 's'}"


def _carrier_suspects(survey: Survey) -> Iterator[Suspect]:
    topology = survey.version.intent
    if not survey.no_carrier:
        return
    down = [
        switch.name
        for switch in topology.switches
        if len(ports := topology.ports[switch.name]) > 1
        and all(link_key(port.link) in survey.no_carrier for port in ports)
    ]
    yield from map(Suspect.switch, down)
    for link in topology.links:
        if link_key(link) in survey.no_carrier and link.a not in down and link.b not in down:
            hop = Hop(link.a, link.a_port, link.b, link.b_port, link_key(link))
            yield Suspect.link(hop, both_ways=True)


def _notes(survey: Survey, rounds_wanted: int) -> Iterator[str]:
    yield from absences(survey.absent)
    if survey.outdated:
        yield f"the agents of {name_some(survey.outdated)} are too old to see rewritten selectors"
    if survey.left_out:
        yield f"left out {_paths(survey.left_out)}, since their probes may have gone elsewhere"
    count = len(survey.hosts) - len(survey.absent)
    pairs = len({tally.path.ends for tally in survey.tallies})
    if pairs < count * (count - 1):
        yield f"probed {pairs} of {count * (count - 1)} pairs of hosts"
    if survey.rounds < rounds_wanted:
        yield f"time ran out after {survey.rounds} rounds, so light loss may have gone unseen"
    if len(survey.faults) == MAX_FAULTS:
        yield f"a survey names at most {MAX_FAULTS} faults; there may be more"
