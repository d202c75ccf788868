"""A survey: probes on every path that the live version names, and the faults that they show."""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from pecmp.errors import InputError, PecmpError
from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import Part, link_key
from pecmp_controller.healing.agents import Agent
from pecmp_controller.healing.coverage import Coverage, Pair, Path
from pecmp_controller.healing.exchange import Exchange, Pace
from pecmp_controller.healing.localise import Fault, Tally, localise
from pecmp_controller.operations import require_live
from pecmp_controller.phases import Phase
from pecmp_controller.release import Release

THOROUGH_ROUNDS = 500  # misses 5% loss on a single path with odds of 2 in 100,000
THOROUGH_SECONDS = 10.0
DEFAULT_RATE = 100_000
NO_HOP_ROWS = (
    "the plan has no hop rows, so a probe cannot name its path; "
    "set `policy: {hop: true}` in the fabric file, and `pecmp apply` it"
)
_ATTEMPTS = 5


@dataclass(frozen=True)
class Survey:
    release: Release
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
    def __init__(self, conductor: Conductor, rate: float = DEFAULT_RATE) -> None:
        self.agents: dict[str, Agent] = {}
        self.on_survey: list[Callable[[Survey, str], None]] = []  # with its trigger
        self._conductor = conductor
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
            while self._conductor.rollout.phase is Phase.MOVING_HOSTS:
                await self._conductor.news().wait()
            if survey := await self._attempt(rounds, seconds, among, first):
                for listener in self.on_survey:
                    listener(survey, trigger)
                return survey
        raise PecmpError("the fabric kept changing under the probes", remedy="try again")

    async def _attempt(
        self, rounds: int, seconds: float, among: Collection[str], first: Sequence[Pair]
    ) -> Survey | None:
        started, release = time.monotonic(), require_live(self._conductor.live)
        if not release.plan.selectors.hops or release.plan.rotor:
            raise PecmpError(NO_HOP_ROWS)
        agents = self._participants(release, among)
        if self._coverage is None or self._coverage.plan is not release.plan:
            self._coverage = Coverage(release.plan)
        paths = await asyncio.to_thread(self._coverage.choose, list(agents), first)
        paths = self._dependable(release, paths)
        timing, done = self._conductor.rollout.timing, 0
        exchange = Exchange(
            release, paths, agents, Pace(self._rate, timing.linger, timing.patience)
        )
        try:
            await exchange.open()
            deadline = time.monotonic() + seconds
            while self._conductor.live is release and done < rounds:
                step = min(exchange.rounds_per_step, rounds - done)
                await exchange.step(step)
                done += step
                if time.monotonic() > deadline:
                    break
            tallies = await exchange.finish()
        finally:
            exchange.close()
        # Probes of a path that lost carrier on the way went elsewhere, and were lost or not there.
        kept = set(self._dependable(release, paths))
        tallies = [tally for tally in tallies if tally.path in kept]
        faults = await asyncio.to_thread(localise, tallies)
        if self._conductor.live is not release:
            return None
        down, took = self._without_carrier(release), time.monotonic() - started
        return Survey(release, list(agents), exchange.absent, done, tallies, faults, down, took)

    def _participants(self, release: Release, among: Collection[str]) -> dict[str, Agent]:
        topology = release.plan.topology
        for name in among:
            if not topology.node(name).is_host:
                raise InputError.of(f"{name} is a switch", "probes run between hosts")
        names = (host.name for host in topology.hosts if not among or host.name in among)
        agents = {
            name: agent
            for name in names
            if (agent := self.agents.get(name)) and not agent.silent and self._holds(release, name)
        }
        if len(agents) < 2:
            raise PecmpError(
                f"probing takes agents on two hosts or more, and {len(agents)} can take part",
                remedy="start `pecmp agent` on the hosts, or see `pecmp status`",
            )
        return agents

    def _dependable(self, release: Release, paths: Sequence[Path]) -> list[Path]:
        """A switch hashes a probe like other traffic if it lacks the version or the port."""
        switches = release.plan.topology.switches
        stale = {switch.name for switch in switches if not self._holds(release, switch.name)}
        down = self._without_carrier(release)
        return [p for p in paths if stale.isdisjoint(p.switches) and down.isdisjoint(p.parts)]

    def _holds(self, release: Release, node: str) -> bool:
        """A node that has not been heard since the controller started is taken to."""
        view = self._conductor.rollout.nodes.get(node)
        return not view or view.state.banks[release.record.bank] == release.version.label(node)

    def _without_carrier(self, release: Release) -> frozenset[Part]:
        links = self._conductor.carrier.unsteady(release.plan.topology, time.monotonic())
        return frozenset(map(link_key, links))
