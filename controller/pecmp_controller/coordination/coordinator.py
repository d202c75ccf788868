"""Joins the rollout's state machine to the clock, the store and the nodes' sessions."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress

from pecmp.errors import InputError, PecmpError
from pecmp_controller.coordination.carrier import CarrierView
from pecmp_controller.drains import name_some
from pecmp_controller.rollout.machine import SILENT_SWITCH_REMEDY, Membership, Rollout, Timing
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import Store, StoreError, load_plan
from pecmp_controller.versions import Version
from pecmp_proto.tables import make_update
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_proto.v1.table_pb2 import TableUpdate
from pecmp_runtime.device import DeviceState
from pecmp_runtime.logs import get_logger
from pecmp_runtime.node.follower import decode_state, encode_state
from pecmp_runtime.node.problems import as_text, bounded

log = get_logger(__name__)

_STORE_RETRY = 1.0
_RETRY_DELAY = 1.0


class ServerSession:
    """The controller's end of one node's session: what it has been told, and what to tell it next.

    Nothing is queued: a node that reads slowly is sent only the latest goal.
    """

    def __init__(self, node: str, is_host: bool, cookies: Iterable[int]) -> None:
        self.node = node
        self.is_host = is_host
        self.closed = False
        self.told: DeviceState | None = None
        self.problems: Sequence[pb.Problem] = ()
        self._cookies = set(cookies)  # of the tables that the node holds
        self._retry: asyncio.TimerHandle | None = None
        self._woken = asyncio.Event()

    def wake(self, *, repeat: bool = False) -> None:
        """With `repeat`, the node is told its goal even if it has heard it."""
        if repeat:
            self.told = None
        self._woken.set()

    def close(self) -> None:
        self.closed = True
        self.wake()

    async def wait(self) -> None:
        await self._woken.wait()
        self._woken.clear()

    def retry_later(self) -> None:
        def retry() -> None:
            self._retry = None
            self.wake(repeat=True)

        self._retry = self._retry or asyncio.get_running_loop().call_later(_RETRY_DELAY, retry)

    def tell(self, goal: DeviceState, versions: Mapping[int, Version]) -> list[TableUpdate]:
        """Notes that the node is told `goal`, and returns the tables that it lacks for that."""
        sources = {label.cookie: versions[label.version] for label in goal.banks if label}
        base = next((sources[cookie] for cookie in self._cookies & sources.keys()), None)
        lacking = [sources[cookie].table(self.node) for cookie in sources.keys() - self._cookies]
        self.told, self._cookies = goal, set(sources)
        return [make_update(table, base.table(self.node) if base else None) for table in lacking]


class Coordinator:
    def __init__(self, store: Store, timing: Timing, take_over: bool = False) -> None:
        """Picks up where the store left off."""
        self.store = store
        self.sessions: dict[str, ServerSession] = {}
        self.carrier = CarrierView()
        self.problems: dict[str, PecmpError] = {}  # by the part that has one
        self.on_checkpoint: list[Callable[[Checkpoint], None]] = []
        phase, *numbers, wave = store.position()
        old, new = (self._load(number) if number else None for number in numbers)
        self.rollout = Rollout(
            Checkpoint(phase, old, new, wave), store.memberships(), timing, time.monotonic()
        )
        self.last_number = max((record.number for record in store.history(1)), default=0)
        self.election_id = store.elect()
        store.advance(self.rollout.checkpoint)  # which may be an abort
        self._take_over = take_over
        self._abort_error = PecmpError()
        self._writing = asyncio.Lock()  # from a proposal until it is entered
        self._next_change = asyncio.Event()
        log.info("recovered", phase=self.rollout.phase, version=self.live and self.live.number)

    @property
    def live(self) -> Version | None:
        return self.rollout.checkpoint.live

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

    # Rollouts

    async def run(self) -> None:
        while True:
            change = self.next_change()
            try:
                async with self._writing:
                    await self._advance()
            except StoreError as error:
                self.set_problem("store", error)
                await asyncio.sleep(_STORE_RETRY)
                continue
            self.set_problem("store", None)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self.rollout.deadline):
                    await change.wait()

    async def await_idle_bank(self, version: Version) -> None:
        """Gives a rollout that was left unfinished the chance to make room for `version`."""
        if unfinished := self.rollout.checkpoint.new:
            self.rollout.stop_waiting_for(unfinished.in_service - version.in_service)
            self._notify()
        await self._until(self._is_at_rest)
        with suppress(TimeoutError):
            async with asyncio.timeout(self.rollout.timing.patience):
                await self._until(lambda: not self.rollout.blocked)
        await self._until(self._is_at_rest)
        if self.rollout.blocked:
            raise self.blockage()
        if not self._is_idle():
            raise self._store_error()

    async def roll_out(self, version: Version, content: bytes) -> None:
        """Returns when the rollout has ended, or only silent nodes keep it from ending."""
        async with self._writing:
            checkpoint = self.rollout.begin(version)
            await asyncio.to_thread(self.store.begin, checkpoint, version, content)
            self.last_number = version.number
            self.set_problem("store", None)
            self._enter(checkpoint)
        await self._until(self._is_at_rest)
        if self.live is not version:
            cause = f"version {version.number} was aborted, and nothing changed"
            raise PecmpError(f"{cause}: {self._abort_error.cause}", remedy=self._abort_error.remedy)
        if self._is_stuck():
            raise self._store_error(
                f"version {version.number} is decided, and its rollout will go on by itself once "
                "the store works: "
            )

    async def evict(self, hosts: Collection[str]) -> None:
        async with self._writing:
            memberships = dict.fromkeys(self.rollout.memberships.keys() & hosts, Membership.EVICTED)
            await self._set_memberships(memberships)
        log.warning("evicted", hosts=sorted(memberships))

    def blockage(self) -> PecmpError:
        """What holds up a rollout that is blocked."""
        nodes = name_some(self.rollout.waiting)
        if self.rollout.phase is Phase.MOVING_SWITCHES:
            cause = f"other switches must not move before {nodes}"
            return PecmpError(cause, remedy=SILENT_SWITCH_REMEDY)
        return PecmpError(
            f"the idle bank cannot be reused while {nodes} may still mark packets with it",
            remedy="bring the agent back, or give the host up with `pecmp evict`",
        )

    # Sessions

    def attach(self, session: ServerSession, state: DeviceState) -> None:
        if earlier := self.sessions.get(session.node):
            log.warning("a new session replaces an open one", node=session.node)
            earlier.close()
        self.sessions[session.node] = session
        self.rollout.connect(session.node, state, time.monotonic())
        log.info("node connected", node=session.node)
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
            report, state = message.report, decode_state(message.report.state)
            if report.error and report.error != self.rollout.nodes[node].error:
                log.warning("node failed", node=node, error=report.error)
            self.rollout.report(node, report.sequence, state, report.error, time.monotonic())
            if report.error:
                session.retry_later()
        elif message.HasField("carrier") and not session.is_host:
            self.carrier.report(node, message.carrier.down, time.monotonic())
        elif message.HasField("problems"):
            session.problems = tuple(bounded(message.problems.problems).problems)
            tell = log.warning if session.problems else log.info
            tell("node's problems", node=node, problems=list(map(as_text, session.problems)))
        self._notify()

    def problems_of(self, node: str) -> Sequence[pb.Problem]:
        session = self.sessions.get(node)
        return session.problems if session else ()

    def directive(self, session: ServerSession) -> pb.Directive | None:
        """What to send the node now. None if it has no goal, or has heard it."""
        goal = self.rollout.goal(session.node)
        if goal is None or goal == session.told:
            return None
        return pb.Directive(
            election_id=self.election_id,
            sequence=self.rollout.sequence,
            goal=encode_state(goal),
            tables=session.tell(goal, self.rollout.checkpoint.versions),
            take_over=self._take_over,
        )

    # Inside

    def _load(self, number: int) -> Version:
        try:
            return Version.of(*load_plan(self.store, number))
        except InputError as error:
            raise self.store.damaged(error.problems[0].cause) from error

    def _store_error(self, preface: str = "") -> StoreError:
        problem = self.problems["store"]
        return StoreError(preface + problem.cause, remedy=problem.remedy)

    async def _advance(self) -> None:
        was_blocked = self.rollout.blocked
        while checkpoint := self.rollout.due(time.monotonic()):
            try:
                await asyncio.to_thread(self.store.advance, checkpoint)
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

    async def _set_memberships(self, memberships: Mapping[str, Membership]) -> None:
        await asyncio.to_thread(self.store.set_memberships, memberships)
        self.rollout.set_memberships(memberships, time.monotonic())
        for host in memberships.keys() & self.sessions.keys():
            self.sessions[host].wake()
        self._notify()

    def _enter(self, checkpoint: Checkpoint) -> None:
        self.rollout.enter(checkpoint, time.monotonic())
        newest = max(checkpoint.versions, default=None)
        if checkpoint.error:
            self._abort_error = checkpoint.error
            log.warning("rollout aborted", version=newest, error=str(checkpoint.error))
        log.info("phase", phase=checkpoint.phase, version=newest)
        for listener in self.on_checkpoint:
            listener(checkpoint)
        for session in self.sessions.values():
            session.wake(repeat=checkpoint.phase is Phase.ABORTING)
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
