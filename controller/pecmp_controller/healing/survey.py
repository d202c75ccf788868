"""A survey: probes on every path that the live version names, and the faults that they show."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from pecmp.errors import InputError, PecmpError
from pecmp_controller.changes.operations import require_live
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import Part, drained_parts, link_key, link_name, name_some, switch_part
from pecmp_controller.healing.coverage import Coverage, Hop, Pair, Path
from pecmp_controller.healing.exchange import Agent, Exchange
from pecmp_controller.healing.localise import MAX_FAULTS, Fault, Suspect, Tally, localise
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.versions import Version
from pecmp_proto.v1 import probe_pb2 as pb

THOROUGH_ROUNDS = 500  # misses 5% loss on a single path with odds of 2 in 100,000
THOROUGH_SECONDS = 10.0
DEFAULT_RATE = 100_000
NO_HOP_ROWS = "the plan has no hop rows, so a probe cannot name its path"
ADD_HOP_ROWS = "set `policy: {hop: true}` in the fabric file, and `pecmp apply` it"
_ATTEMPTS = 5
_SUSPECTS_NAMED = 8


@dataclass(frozen=True)
class Survey:
    version: Version
    hosts: Sequence[str]  # that were asked to take part
    absent: dict[str, str]  # those that failed to, and why
    rounds: int
    tallies: Sequence[Tally]
    faults: Sequence[Fault]
    no_carrier: frozenset[Part]  # links, which were not probed
    seconds: float

    @property
    def sent(self) -> int:
        return sum(tally.sent for tally in self.tallies)

    @property
    def lost(self) -> int:
        return sum(tally.lost for tally in self.tallies)


class Surveyor:
    def __init__(self, coordinator: Coordinator, rate: float = DEFAULT_RATE) -> None:
        self.agents: dict[str, Agent] = {}
        self.on_survey: list[Callable[[Survey, str], None]] = []  # with its trigger
        self.coordinator = coordinator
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
        """A new version changes what code points mean, so it makes the survey start again."""
        for _ in range(_ATTEMPTS):
            while self.coordinator.rollout.phase is Phase.MOVING_HOSTS:
                await self.coordinator.next_change().wait()
            if survey := await self._attempt(rounds, seconds, among, first):
                for listener in self.on_survey:
                    listener(survey, trigger)
                return survey
        raise PecmpError("the fabric kept changing under the probes", remedy="try again")

    async def _attempt(
        self, rounds: int, seconds: float, among: Collection[str], first: Sequence[Pair]
    ) -> Survey | None:
        started, version = time.monotonic(), require_live(self.coordinator.live)
        if not version.plan.selectors.hops or version.plan.rotor:
            raise PecmpError(NO_HOP_ROWS, remedy=ADD_HOP_ROWS)
        agents = self._participants(version, among)
        if self._coverage is None or self._coverage.plan is not version.plan:
            self._coverage = Coverage(version.plan)
        paths = await asyncio.to_thread(self._coverage.choose, list(agents), first)
        paths = self._dependable(version, paths)
        exchange = Exchange(version, paths, agents, self._rate, self.coordinator.rollout.timing)
        done = 0
        try:
            await exchange.open()
            deadline = time.monotonic() + seconds
            while self.coordinator.live is version and done < rounds:
                step = min(exchange.rounds_per_step, rounds - done)
                await exchange.step(step)
                done += step
                if time.monotonic() > deadline:
                    break
            tallies = await exchange.finish()
        finally:
            exchange.close()
        self.coordinator.rollout.expect_nothing_of(h for h, agent in agents.items() if agent.silent)
        # Probes of a path that lost carrier on the way went elsewhere, and were lost or not there.
        kept = set(self._dependable(version, paths))
        tallies = [tally for tally in tallies if tally.path in kept]
        faults = await asyncio.to_thread(localise, tallies)
        if self.coordinator.live is not version:
            return None
        down, took = self._without_carrier(version), time.monotonic() - started
        return Survey(version, list(agents), exchange.absent, done, tallies, faults, down, took)

    def _participants(self, version: Version, among: Collection[str]) -> dict[str, Agent]:
        topology = version.plan.topology
        for name in among:
            if not topology.node(name).is_host:
                raise InputError.of(f"{name} is a switch", "name only hosts to probe between")
        names = (host.name for host in topology.hosts if not among or host.name in among)
        agents = {
            name: agent
            for name in names
            if (agent := self.agents.get(name)) and not agent.silent and self._holds(version, name)
        }
        if len(agents) < 2:
            raise PecmpError(
                f"probing takes agents on two hosts or more, and {len(agents)} can take part",
                remedy="start `pecmp agent` on the hosts, or see `pecmp status`",
            )
        return agents

    def _dependable(self, version: Version, paths: Sequence[Path]) -> list[Path]:
        """A switch hashes a probe like other traffic if it lacks the version or the port."""
        switches = version.plan.topology.switches
        stale = {switch.name for switch in switches if not self._holds(version, switch.name)}
        down = self._without_carrier(version)
        return [p for p in paths if stale.isdisjoint(p.switches) and down.isdisjoint(p.parts)]

    def _holds(self, version: Version, node: str) -> bool:
        """A node unheard since the controller started is taken to, unless it is frozen."""
        if view := self.coordinator.rollout.nodes.get(node):
            return view.state.banks[version.bank] == version.label(node)
        return node not in version.frozen

    def _without_carrier(self, version: Version) -> frozenset[Part]:
        links = self.coordinator.carrier.unsteady(version.plan.topology, time.monotonic())
        return frozenset(map(link_key, links))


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
    for cause in dict.fromkeys(survey.absent.values()):
        hosts = (host for host in survey.absent if survey.absent[host] == cause)
        yield f"left out {name_some(hosts)}: {cause}"
    count = len(survey.hosts) - len(survey.absent)
    pairs = len({tally.path.ends for tally in survey.tallies})
    if pairs < count * (count - 1):
        yield f"probed {pairs} of {count * (count - 1)} pairs of hosts"
    if survey.rounds < rounds_wanted:
        yield f"time ran out after {survey.rounds} rounds, so light loss may have gone unseen"
    if len(survey.faults) == MAX_FAULTS:
        yield f"a survey names at most {MAX_FAULTS} faults; there may be more"
