"""Joins the rollout's state machine to the clock, the store and the nodes' sessions."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress

from pecmp.errors import InputError, PecmpError
from pecmp_controller.coordination import fencing, wiring
from pecmp_controller.coordination.carrier import CarrierView
from pecmp_controller.coordination.session import ServerSession
from pecmp_controller.drains import name_some
from pecmp_controller.rollout.machine import Membership, Rollout, Timing
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import Deposed, Roster, Store, StoreError, load_plan
from pecmp_controller.versions import Version
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import DeviceState, active_label
from pecmp_runtime.logs import get_logger
from pecmp_runtime.node.follower import decode_state, replaced_by
from pecmp_runtime.node.problems import as_text, bounded

log = get_logger(__name__)

_STORE_RETRY = 1.0


class PlanAgain(PecmpError):
    """A switch has fallen silent since the version was planned; another version may do."""


class Coordinator:
    def __init__(self, store: Store, timing: Timing, take_over: bool = False) -> None:
        """Picks up where the store left off. It reads the store, so call it in a thread."""
        self.store = store
        self.sessions: dict[str, ServerSession] = {}
        self.carrier = CarrierView()
        self.problems: dict[str, PecmpError] = {}  # by the part that has one
        self.roster = Roster()
        self._observed: Mapping[str, Sequence[PecmpError]] = {}
        self.on_checkpoint: list[Callable[[Checkpoint], None]] = []
        phase, *numbers, wave = store.position()
        old, new = (self._load(number) if number else None for number in numbers)
        self.rollout = Rollout(
            Checkpoint(phase, old, new, wave), store.memberships(), timing, time.monotonic()
        )
        self.last_number = max((record.number for record in store.history(1)), default=0)
        self.election_id = store.elect()
        store.advance(self.rollout.checkpoint)  # which may be an abort
        self.may_take_over = take_over
        self._obeyed_by: set[str] = set()
        self._outbid_by: dict[ServerSession, int] = {}
        self._abort_error = PecmpError()
        self._writing = asyncio.Lock()  # from a proposal until it is entered
        self._next_change = asyncio.Event()
        log.info("recovered", phase=self.rollout.phase, version=self.live and self.live.number)

    @property
    def live(self) -> Version | None:
        return self.rollout.checkpoint.live

    def frozen(self) -> list[str]:
        """The switches that the live version went on without, and that have not caught up."""
        if not (live := self.live):
            return []
        return [s for s in live.frozen if live.label(s) not in self.rollout.view(s).state.banks]

    def next_change(self) -> asyncio.Event:
        """Is set when anything next changes."""
        return self._next_change

    def set_problem(self, part: str, problem: PecmpError | None) -> None:
        """Shows a lasting problem in the status, or with None takes it away."""
        if problem is None:
            if self.problems.pop(part, None):
                self._notify()
        elif str(self.problems.get(part)) != str(problem):
            self.problems[part] = problem
            log.error("problem", part=part, error=str(problem))
            self._notify()

    def set_roster(self, roster: Roster) -> None:
        if roster != self.roster:
            self.roster = roster
            self._notify()

    def set_observed(self, problems: Mapping[str, Sequence[PecmpError]]) -> None:
        """Shows, by node, what the node does wrong without knowing it."""
        self._observed = problems
        self._notify()

    # Rollouts

    async def run(self) -> None:
        while True:
            change = self.next_change()
            try:
                async with self._writing:
                    await self._advance()
            except Deposed:
                return
            except StoreError as error:
                self.set_problem("store", error)
                await asyncio.sleep(_STORE_RETRY)
                continue
            self.set_problem("store", None)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self.rollout.deadline):
                    await change.wait()

    async def watch_store(self) -> None:
        while True:
            try:
                await asyncio.to_thread(self.store.check)
                self.set_problem("store's place", None)
            except StoreError as error:
                self.set_problem("store's place", error)
            await asyncio.sleep(_STORE_RETRY)

    async def await_idle_bank(self, version: Version) -> None:
        """Brings a rollout that was left unfinished to its end, to make room for `version`."""
        if unfinished := self.rollout.checkpoint.new:
            needed = version.in_service - version.frozen.keys()
            self.rollout.stop_waiting_for(unfinished.in_service - needed)
            self._notify()
        await self._until(self._is_at_rest)
        while self.rollout.blocked and (ends := self.rollout.lease_ends()):
            if expired := [host for host, end in ends.items() if end <= time.monotonic()]:
                await self.evict(expired)
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(min(ends.values())):
                        await self._until(lambda: not self.rollout.blocked)
            await self._until(self._is_at_rest)
        if self.rollout.blocked:
            blockage = self.blockage()
            raise PlanAgain(blockage.cause, remedy=blockage.remedy)
        if not self._is_idle():
            raise self._store_error()

    async def roll_out(
        self, version: Version, content: bytes, freeze: Callable[[Version], Awaitable[Version]]
    ) -> None:
        """Returns when the rollout has ended, or only silent nodes keep it from ending.

        If switches fall silent in staging, `freeze` returns the version without them, or raises.
        """
        async with self._writing:
            if departures := self.rollout.departures():
                await self._set_memberships(departures)
            checkpoint = self.rollout.begin(version)
            await asyncio.to_thread(self.store.begin, checkpoint, version, content)
            self.last_number = version.number
            self.set_problem("store", None)
            self._enter(checkpoint)
        await self._until(self._is_at_rest)
        while self.rollout.phase is Phase.STAGING:
            await self._get_past_silence(freeze)
            await self._until(self._is_at_rest)
        if not self.live or self.live.number != version.number:
            error, cause = self._abort_error, f"version {version.number} was aborted"
            kind = PlanAgain if isinstance(error, PlanAgain) else PecmpError
            raise kind(f"{cause}, and nothing changed: {error.cause}", remedy=error.remedy)
        if self._is_stuck():
            raise self._store_error(
                f"version {version.number} is decided, and its rollout will go on by itself once "
                "the store works: "
            )

    async def take_over(self, version: Version, content: bytes) -> None:
        """Makes `version` live without a rollout, since the one before it is unknown."""
        async with self._writing:
            await asyncio.to_thread(self.store.take_over, version, content)
            self.last_number = version.number
            self._enter(Checkpoint(old=version))
            labels = {n: active_label(self.rollout.view(n).state) for n in self.rollout.foreign}
            self.adopt(
                [n for n, label in labels.items() if label and label.version < version.number]
            )

    def adopt(self, nodes: Collection[str]) -> None:
        """Lets the live version replace whatever these foreign nodes run."""
        self.rollout.adopt(nodes, time.monotonic())
        self._wake(nodes)
        self._notify()

    def rival(self, among: Collection[str]) -> fencing.Rival | None:
        return fencing.find_rival(self.rollout, self.sessions, among)

    async def evict(self, hosts: Collection[str]) -> None:
        async with self._writing:
            memberships = dict.fromkeys(self.rollout.memberships.keys() & hosts, Membership.EVICTED)
            await self._set_memberships(memberships)
        log.warning("evicted", hosts=sorted(memberships))

    def blockage(self) -> PecmpError:
        """What holds up a rollout that is blocked."""
        nodes, lease = name_some(self.rollout.waiting), self.rollout.timing.lease
        if self.rollout.phase is Phase.MOVING_SWITCHES:
            cause = f"other switches must not move before {nodes}"
            return PecmpError(cause, remedy="start the switch's daemon, or drain the switch")
        return PecmpError(
            f"the old tables are kept while {nodes} may still mark packets for them",
            remedy=f"the next change evicts a host that is silent for {lease:g} s",
        )

    # Sessions

    async def attach(self, session: ServerSession, state: DeviceState) -> None:
        node = session.node
        foreign = await fencing.is_foreign(self.store, self.rollout.checkpoint, node, state)
        if earlier := self.sessions.get(node):
            log.warning("a new session replaces an open one", node=node)
            earlier.close()
        self.sessions[node] = session
        self.rollout.connect(node, state, time.monotonic(), foreign=foreign)
        self._wake(self.rollout.hosts_behind(node))
        log.info("node connected", node=node)
        self._notify()

    def detach(self, session: ServerSession) -> None:
        if self.sessions.get(session.node) is session:
            del self.sessions[session.node]
            self.rollout.disconnect(session.node, time.monotonic())
            self.carrier.forget(session.node)
            log.info("node disconnected", node=session.node)
            self._notify()

    def receive(self, session: ServerSession, message: pb.NodeMessage) -> None:
        node = session.node
        if self.sessions.get(node) is not session:
            return
        if message.HasField("report"):
            self._take_report(session, message.report)
        elif message.HasField("carrier") and not session.is_host:
            self.carrier.report(node, message.carrier.down, time.monotonic())
            session.absent_ports = frozenset(message.carrier.absent)
        elif message.HasField("certificate_end"):
            session.certificate_end = message.certificate_end
        elif message.HasField("problems"):
            session.problems = tuple(bounded(message.problems.problems).problems)
            tell = log.warning if session.problems else log.info
            tell("node's problems", node=node, problems=list(map(as_text, session.problems)))
        self._notify()

    def problems_of(self, node: str) -> Sequence[pb.Problem]:
        session, live = self.sessions.get(node), self.live
        own, found = session.problems if session else (), [*self._observed.get(node, ())]
        if session and session.absent_ports and live:
            found += wiring.absences(live.intent, node, session.absent_ports).values()
        return bounded((*own, *found)).problems if found else own

    def directive(self, session: ServerSession) -> pb.Directive | None:
        """What to send the node now. None if it has no goal, or has heard it."""
        goal = self.rollout.goal(session.node)
        if goal is None or goal == session.told:
            return None
        directive = session.tell(goal, self.rollout.checkpoint.versions)
        directive.election_id, directive.sequence = self.election_id, self.rollout.sequence
        directive.take_over = self.may_take_over
        return directive

    # Inside

    def _load(self, number: int) -> Version:
        try:
            return Version.of(*load_plan(self.store, number))
        except InputError as error:
            raise self.store.damaged(error.problems[0].cause) from error

    def _take_report(self, session: ServerSession, report: pb.Report) -> None:
        node, state, checkpoint = session.node, decode_state(report.state), self.rollout.checkpoint
        if not report.error:
            self._obeyed_by.add(node)
        elif other := self._predecessor(node, state, report.error):
            self._outbid_by[session] = other
            return
        else:
            if report.error != self.rollout.nodes[node].error:
                log.warning("node failed", node=node, error=report.error)
            session.retry_later()
        down = self.carrier.ports_down(node)
        if down and checkpoint.new and checkpoint.phase is Phase.STAGING:
            old, new = checkpoint.old.intent if checkpoint.old else None, checkpoint.new.intent
            if error := wiring.miswiring(old, new, node, session.absent_ports, down):
                self.rollout.fail(error)
        self.rollout.report(node, report.sequence, state, report.error, time.monotonic())
        self._wake(self.rollout.hosts_behind(node))

    def _predecessor(self, node: str, state: DeviceState, error: str) -> int | None:
        """The higher id of a controller that came before this one, and got no further than it."""
        newest = max((label.version for label in state.banks if label), default=0)
        current = newest <= self.last_number or self.may_take_over
        return replaced_by(error) if current and node not in self._obeyed_by else None

    async def _outbid(self) -> None:
        """Only the store gives out ids, so a leader that has been replaced gets no higher one."""
        while self._outbid_by:
            session, other = next(iter(self._outbid_by.items()))
            if other >= self.election_id:
                self.election_id = await asyncio.to_thread(self.store.elect, other)
            del self._outbid_by[session]
            session.wake(repeat=True)

    async def _get_past_silence(self, freeze: Callable[[Version], Awaitable[Version]]) -> None:
        staging, waiting = self.rollout.checkpoint, set(self.rollout.waiting)
        assert staging.new is not None
        try:
            if rival := self.rival(waiting):
                raise rival.refusal()
            version = await freeze(staging.new)
            if missed := (waiting & self.rollout.waiting) - version.frozen.keys():
                raise PlanAgain(f"no answer from {name_some(missed)}", remedy="see `pecmp status`")
            async with self._writing:
                if self.rollout.checkpoint is staging:
                    self.rollout.go_on_without(version)
        except PecmpError as error:
            self.rollout.fail(error)
        self._notify()

    def _wake(self, nodes: Iterable[str], *, repeat: bool = False) -> None:
        for node in nodes:
            if session := self.sessions.get(node):
                session.wake(repeat=repeat)

    def _store_error(self, preface: str = "") -> StoreError:
        problem = self.problems["store"]
        return StoreError(preface + problem.cause, remedy=problem.remedy)

    async def _advance(self) -> None:
        await self._outbid()
        was_blocked = self.rollout.blocked
        while checkpoint := self.rollout.due(time.monotonic()):
            try:
                await asyncio.to_thread(self.store.advance, checkpoint)
            except Deposed:
                raise  # a successor may find the checkpoint, so nothing may be done in its place
            except StoreError as error:
                if checkpoint.phase is Phase.MOVING_HOSTS:
                    self.rollout.fail(error)
                    continue
                if checkpoint.must_be_stored:
                    raise
            self._enter(checkpoint)
        if self.rollout.blocked and not was_blocked:  # patience has run out
            self._notify()
        if enrolments := self.rollout.enrolments():
            await self._set_memberships(enrolments)

    async def _set_memberships(self, memberships: Mapping[str, Membership | None]) -> None:
        await asyncio.to_thread(self.store.set_memberships, memberships)
        self.rollout.set_memberships(memberships, time.monotonic())
        self._wake(memberships)
        self._notify()

    def _enter(self, checkpoint: Checkpoint) -> None:
        moved = self.rollout.enter(checkpoint, time.monotonic())
        newest = max(checkpoint.versions, default=None)
        if checkpoint.error:
            self._abort_error = checkpoint.error
            log.warning("rollout aborted", version=newest, error=str(checkpoint.error))
        log.info("phase", phase=checkpoint.phase, version=newest)
        for listener in self.on_checkpoint:
            listener(checkpoint)
        self._wake(moved)
        if checkpoint.phase is Phase.ABORTING:
            self._wake(checkpoint.concerned, repeat=True)
        self._notify()

    def _notify(self) -> None:
        self._next_change.set()
        self._next_change = asyncio.Event()

    def _is_idle(self) -> bool:
        return self.rollout.phase is Phase.IDLE

    def _is_stuck(self) -> bool:
        """Whether a rollout that is past its decision waits for the store."""
        checkpoint = self.rollout.checkpoint
        return (
            "store" in self.problems and not self._is_idle() and checkpoint.live is checkpoint.new
        )

    def _is_at_rest(self) -> bool:
        return self._is_idle() or self.rollout.blocked or self._is_stuck()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self.next_change().wait()
