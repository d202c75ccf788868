"""The controller's half of the rollout protocol, without I/O. `phases` has the theory.

Tell a Rollout what the nodes do and what time it is. It proposes checkpoints and changes of
membership; store each, then hand it back to `enter` or `set_memberships`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from pecmp.errors import PecmpError
from pecmp_controller.drains import name_some
from pecmp_controller.rollout.phases import TRANSITIONS, Checkpoint, Event, Phase
from pecmp_controller.versions import Version
from pecmp_runtime.device import BankLabel, DeviceState, active_label

SILENT_SWITCH_REMEDY = "start the switch's daemon, or drain the switch"
_PAUSES = (Phase.PAUSING, Phase.LINGERING)


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    patience: float = 10.0  # how long a phase waits while no node makes progress
    linger: float = 0.2  # how long a packet can be in flight


class Membership(StrEnum):
    """A host that has neither has never run an agent, and so marks nothing."""

    ENROLLED = auto()
    EVICTED = auto()


@dataclass(slots=True)
class NodeView:
    """What a node last said."""

    connected: bool = False
    state: DeviceState = field(default_factory=DeviceState)
    sequence: int = 0  # of the latest directive that it answered in this session
    error: str = ""


class Rollout:
    def __init__(
        self, stored: Checkpoint, memberships: Mapping[str, Membership], timing: Timing, now: float
    ) -> None:
        self.timing = timing
        self.memberships = dict(memberships)
        self.nodes: dict[str, NodeView] = {}
        self.sequence = 0  # counts phases, and so orders directives
        self.waiting: set[str] = set()  # the nodes that this phase still needs
        self._failure: PecmpError | None = None
        self._stalled: set[str] = set()  # failed or fell silent in this rollout
        self._routed_around: set[str] = set()
        self._evicted_on: dict[str, BankLabel | None] = {}
        self._to_review: set[str] = set()  # whose membership may have to change
        if stored.phase is Phase.STAGING:
            error = PecmpError("the controller restarted before the decision")
            stored = stored.after(Event.FAILED, error)
        self.enter(stored, now)

    @property
    def phase(self) -> Phase:
        return self.checkpoint.phase

    # What the nodes do

    def view(self, node: str) -> NodeView:
        return self.nodes.get(node) or NodeView()

    def connect(self, node: str, state: DeviceState, now: float) -> None:
        self.nodes[node] = NodeView(connected=True, state=state)
        self._stalled.discard(node)
        self._reconsider(node, now)

    def disconnect(self, node: str, now: float) -> None:
        self.nodes[node].connected = False
        self._reconsider(node, now)
        if self.is_host(node) is None:
            del self.nodes[node]

    def report(self, node: str, sequence: int, state: DeviceState, error: str, now: float) -> None:
        view = self.nodes[node]
        if sequence < view.sequence:
            return
        view.sequence, view.state, view.error = sequence, state, error
        if error and sequence == self.sequence:
            if node in self.waiting:
                self.fail(PecmpError(f"{node} refused its table: {error}"))
            self._stalled.add(node)
        self._reconsider(node, now)

    # What they should do

    def goal(self, node: str) -> DeviceState | None:
        if self.is_host(node) and node not in self.memberships:
            return None  # it must not mark before the store knows that it might
        return self.checkpoint.goal(node)

    def in_sync(self, node: str) -> bool:
        view = self.view(node)
        answered = view.connected and view.sequence > 0 and not view.error
        return answered and view.state == self.goal(node)

    def is_host(self, node: str) -> bool | None:
        """None if no version in play has the node."""
        for version in (self.checkpoint.new, self.checkpoint.old):
            if version and node in version.cookies:
                return node in version.hosts
        return None

    def is_expected(self, live: Version, node: str) -> bool:
        """Whether rollouts wait for the node."""
        return node in live.in_service or self.memberships.get(node) is Membership.ENROLLED

    def behind(self, live: Version) -> list[str]:
        """The nodes that should be on the live version and are not known to be."""
        expected = (node for node in live.cookies if self.is_expected(live, node))
        return [n for n in expected if active_label(self.view(n).state) != live.label(n)]

    @property
    def lagging_hosts(self) -> frozenset[str]:
        return frozenset(self.waiting if self.phase is Phase.AWAITING_HOSTS else ())

    @property
    def blocked(self) -> bool:
        """Whether the rollout cannot go on without nodes that show no sign of life."""
        if self.phase is Phase.AWAITING_HOSTS:
            return bool(self.waiting) and not any(map(self._is_responsive, self.waiting))
        return self.phase is Phase.MOVING_SWITCHES and self._timed_out and bool(self.waiting)

    # Proposals

    def begin(self, version: Version) -> Checkpoint:
        return replace(self.checkpoint.after(Event.BEGUN), new=version)

    def due(self, now: float) -> Checkpoint | None:
        """The checkpoint to go to now, if any."""
        if self.deadline is not None and now >= self.deadline:
            self._give_up_waiting()
        possible = TRANSITIONS[self.phase]
        if self._failure and Event.FAILED in possible:
            return self.checkpoint.after(Event.FAILED, self._failure)
        if not self.waiting and Event.REACHED in possible:
            more = Event.WAVE_REACHED in possible and self.checkpoint.has_later_wave
            return self.checkpoint.after(Event.WAVE_REACHED if more else Event.REACHED)
        if self._timed_out and Event.TIMED_OUT in possible:
            cause = f"no answer from {name_some(self.waiting)} in {self.timing.patience:g} s"
            silence = PecmpError(cause, remedy=SILENT_SWITCH_REMEDY) if self.waiting else None
            return self.checkpoint.after(Event.TIMED_OUT, silence)
        return None

    def enrolments(self) -> dict[str, Membership]:
        """Hosts that are here for the first time, and evicted ones that have caught up."""
        self._to_review = set(filter(self._should_enrol, self._to_review))
        return dict.fromkeys(self._to_review, Membership.ENROLLED)

    def fail(self, error: PecmpError) -> None:
        """Aborts the rollout, unless it is past the decision."""
        self._failure = self._failure or error

    def stop_waiting_for(self, switches: Iterable[str]) -> None:
        """For switches that the next version will route around."""
        self._routed_around.update(switches)
        self.waiting = set(filter(self._awaits, self.waiting))

    # What has been stored

    def enter(self, checkpoint: Checkpoint, now: float) -> None:
        self.checkpoint = checkpoint
        self.sequence += 1
        self._failure, self._timed_out = None, False
        if checkpoint.phase is Phase.STAGING:
            self._stalled.clear()
            self._routed_around.clear()
            self._to_review.update(self.nodes)
        self.waiting = set(filter(self._awaits, checkpoint.new.cookies if checkpoint.new else ()))
        linger = self.timing.linger if checkpoint.old else 0
        span = linger if checkpoint.phase in _PAUSES else self.timing.patience
        self.deadline = None if checkpoint.phase is Phase.IDLE else now + span

    def set_memberships(self, memberships: Mapping[str, Membership], now: float) -> None:
        self.memberships.update(memberships)
        for host, membership in memberships.items():
            if membership is Membership.EVICTED and self.in_sync(host):
                self._evicted_on[host] = active_label(self.nodes[host].state)
            self._reconsider(host, now)

    # Whom a phase waits for

    def _awaits(self, node: str) -> bool:
        new, phase = self.checkpoint.new, self.phase
        if new is None or node not in new.cookies or phase in _PAUSES:
            return False
        view = self.view(node)
        if phase is Phase.AWAITING_HOSTS:
            marks = node in new.hosts and self.memberships.get(node) is Membership.ENROLLED
            return marks and active_label(view.state) != new.label(node)
        # In an abort, a node that looks untouched may be about to stage; hear from it first.
        heard = phase is not Phase.ABORTING or view.sequence == self.sequence
        goal = self.checkpoint.goal(node)
        if goal is None or (goal == view.state and heard):
            return False
        if node in new.hosts:
            evicted = self.memberships.get(node) is Membership.EVICTED
            return phase is not Phase.MOVING_SWITCHES and not evicted and self._is_responsive(node)
        wanted = self.checkpoint.old if phase is Phase.ABORTING else new
        if not wanted or node not in wanted.in_service or phase is Phase.MOVING_HOSTS:
            return False
        return self._is_required(node) or self._is_responsive(node)

    def _is_required(self, switch: str) -> bool:
        """Whether to wait for a switch in service even when it is silent."""
        if self.checkpoint.old is None:
            # Nothing forwards yet, so an absent switch can be filled later.
            return self.phase is Phase.STAGING and self.view(switch).connected
        if self.phase is Phase.MOVING_SWITCHES:
            holds_up = self.checkpoint.has_later_wave and not self.checkpoint.in_later_wave(switch)
            return holds_up and switch not in self._routed_around
        return self.phase is Phase.STAGING

    def _is_responsive(self, node: str) -> bool:
        return self.view(node).connected and node not in self._stalled

    def _reconsider(self, node: str, now: float) -> None:
        self._to_review.add(node)
        if self._awaits(node):
            self.waiting.add(node)
        elif node in self.waiting:
            self.waiting.remove(node)
            if self.in_sync(node) and not self._timed_out:
                self.deadline = now + self.timing.patience  # a large fabric is slow, not silent

    def _give_up_waiting(self) -> None:
        self.deadline, self._timed_out = None, True
        self._stalled |= self.waiting
        self.waiting = set(filter(self._awaits, self.waiting))

    def _should_enrol(self, node: str) -> bool:
        if not (self.is_host(node) and self.view(node).connected):
            return False
        membership = self.memberships.get(node)
        if membership is Membership.EVICTED and self.in_sync(node):
            # One that was evicted for refusing new tables has not caught up by keeping old ones.
            return active_label(self.nodes[node].state) != self._evicted_on.get(node)
        return membership is None
