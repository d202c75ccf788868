"""Joins the rollout's state machine to the clock, the store and the nodes' sessions."""

import asyncio
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from pecmp.errors import InputError, PecmpError
from pecmp_controller.carrier import CarrierView
from pecmp_controller.peer import Peer
from pecmp_controller.phases import Checkpoint, Phase
from pecmp_controller.release import Release, load_plan
from pecmp_controller.rollout import Rollout, Standing, Timing, name_some
from pecmp_controller.store import Store, StoreError
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import DeviceState
from pecmp_runtime.follower import Directive
from pecmp_runtime.logs import get_logger
from pecmp_runtime.wire import decode_state

log = get_logger(__name__)

_STORE_RETRY = 1.0


class Conductor:
    def __init__(self, store: Store, timing: Timing, take_over: bool = False) -> None:
        """Picks up where the store left off."""
        self.store = store
        self.releases: dict[int, Release] = {}  # those in play, by number
        self.peers: dict[str, Peer] = {}
        self.carrier = CarrierView()
        self.problems: dict[str, str] = {}  # by the part that has one
        self.on_checkpoint: list[Callable[[Checkpoint], None]] = []
        phase, *numbers, wave = store.position()
        old, new = (self._load(number).version if number else None for number in numbers)
        self.rollout = Rollout(
            Checkpoint(phase, old, new, wave), store.standings(), timing, time.monotonic()
        )
        self.last_number = max((record.number for record in store.history(1)), default=0)
        self.election_id = store.elect()
        store.advance(self.rollout.checkpoint)  # which may be an abort
        self._take_over = take_over
        self._abort_error = ""
        self._writing = asyncio.Lock()  # from a proposal until it is entered
        self._news = asyncio.Event()
        log.info(
            "recovered", phase=self.rollout.phase, version=self.live and self.live.record.number
        )

    @property
    def live(self) -> Release | None:
        version = self.rollout.checkpoint.live
        return self.releases[version.number] if version else None

    def news(self) -> asyncio.Event:
        """Is set when anything next changes."""
        return self._news

    def set_problem(self, part: str, problem: object | None) -> None:
        """Shows a lasting problem in the status, or with None takes it away."""
        if problem is None:
            if self.problems.pop(part, None):
                self._announce()
        elif self.problems.get(part) != str(problem):
            self.problems[part] = str(problem)
            log.error("problem", part=part, error=str(problem))
            self._announce()

    # Rollouts

    async def run(self) -> None:
        while True:
            news = self.news()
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
                    await news.wait()

    async def await_idle_bank(self, release: Release) -> None:
        """Gives a rollout that was left unfinished the chance to make room for `release`."""
        if unfinished := self.rollout.checkpoint.new:
            self.rollout.excuse(unfinished.carriers - release.version.carriers)
            self._announce()
        await self._until(self._is_at_rest)
        with suppress(TimeoutError):
            async with asyncio.timeout(self.rollout.timing.patience):
                await self._until(lambda: not self.rollout.blocked)
        await self._until(self._is_at_rest)
        if self.rollout.blocked:
            raise PecmpError(self.describe_lag())
        if not self._is_idle():
            raise StoreError(self.problems["store"])

    async def roll_out(self, release: Release, content: bytes) -> None:
        """Returns when the rollout has ended, or only silent nodes keep it from ending."""
        number = release.record.number
        async with self._writing:
            checkpoint = self.rollout.begin(release.version)
            await asyncio.to_thread(self.store.begin, checkpoint, release.record, content)
            self.releases[number], self.last_number = release, number
            self.set_problem("store", None)
            self._enter(checkpoint)
        await self._until(self._is_at_rest)
        if self.live is not release:
            raise PecmpError(
                f"version {number} was aborted, and nothing changed: {self._abort_error}"
            )
        if self._is_stuck():
            raise StoreError(
                f"version {number} is decided, and its rollout will go on by itself once the "
                f"store works: {self.problems['store']}"
            )

    async def evict(self, hosts: Collection[str]) -> None:
        async with self._writing:
            standings = dict.fromkeys(self.rollout.standings.keys() & hosts, Standing.EVICTED)
            await self._set_standings(standings)
        log.warning("evicted", hosts=sorted(standings))

    def describe_lag(self) -> str:
        nodes = name_some(self.rollout.waiting)
        if self.rollout.phase is Phase.MOVING_SWITCHES:
            return (
                f"other switches must not move before {nodes}; "
                "start the switch's daemon, or drain the switch"
            )
        return (
            f"the idle bank cannot be reused while {nodes} may still mark packets with it; "
            "bring the agent back, or give the host up with `pecmp evict`"
        )

    # Sessions

    def attach(self, peer: Peer, state: DeviceState) -> None:
        if earlier := self.peers.get(peer.node):
            log.warning("a new session replaces an open one", node=peer.node)
            earlier.close()
        self.peers[peer.node] = peer
        self.rollout.connect(peer.node, state, time.monotonic())
        log.info("node connected", node=peer.node)
        self._announce()

    def detach(self, peer: Peer) -> None:
        if self.peers.get(peer.node) is peer:
            del self.peers[peer.node]
            self.rollout.disconnect(peer.node, time.monotonic())
            self.carrier.forget(peer.node)
            log.info("node disconnected", node=peer.node)
            self._announce()

    def receive(self, peer: Peer, message: pb.NodeMessage) -> None:
        if self.peers.get(peer.node) is not peer:
            return
        if message.HasField("report"):
            report, state = message.report, decode_state(message.report.state)
            if report.error and report.error != self.rollout.nodes[peer.node].error:
                log.warning("node failed", node=peer.node, error=report.error)
            self.rollout.report(peer.node, report.sequence, state, report.error, time.monotonic())
            if report.error:
                peer.retry_later()
        elif message.HasField("carrier") and not peer.is_host:
            self.carrier.report(peer.node, message.carrier.down, time.monotonic())
        self._announce()

    def directive(self, node: str) -> Directive | None:
        goal = self.rollout.goal(node)
        if goal is None:
            return None
        return Directive(self.election_id, self.rollout.sequence, goal, self._take_over)

    # Inside

    def _load(self, number: int) -> Release:
        try:
            self.releases[number] = Release.make(*load_plan(self.store, number))
        except InputError as error:
            raise self.store.damaged(error.problems[0].cause) from error
        return self.releases[number]

    async def _advance(self) -> None:
        was_blocked = self.rollout.blocked
        while checkpoint := self.rollout.due(time.monotonic()):
            try:
                await asyncio.to_thread(self.store.advance, checkpoint)
            except StoreError as error:
                if checkpoint.phase is Phase.MOVING_HOSTS:
                    self.rollout.fail(str(error))
                    continue
                if checkpoint.must_be_stored:
                    raise
            self._enter(checkpoint)
        if self.rollout.blocked and not was_blocked:  # patience has run out
            self._announce()
        if enrolments := self.rollout.enrolments():
            await self._set_standings(enrolments)

    async def _set_standings(self, standings: Mapping[str, Standing]) -> None:
        await asyncio.to_thread(self.store.set_standings, standings)
        self.rollout.set_standings(standings, time.monotonic())
        for host in standings.keys() & self.peers.keys():
            self.peers[host].wake()
        self._announce()

    def _enter(self, checkpoint: Checkpoint) -> None:
        self.rollout.enter(checkpoint, time.monotonic())
        in_play = [version.number for version in (checkpoint.old, checkpoint.new) if version]
        self.releases = {number: self.releases[number] for number in in_play}
        if checkpoint.error:
            self._abort_error = checkpoint.error
            log.warning("rollout aborted", version=in_play[-1], error=checkpoint.error)
        log.info("phase", phase=checkpoint.phase, version=max(in_play, default=None))
        for listener in self.on_checkpoint:
            listener(checkpoint)
        for peer in self.peers.values():
            peer.wake(repeat=checkpoint.phase is Phase.ABORTING)
        self._announce()

    def _announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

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
            await self.news().wait()
