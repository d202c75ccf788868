"""The controller's half of the rollout protocol, without I/O. `phases` has the theory.

Tell a Rollout what the nodes do and what time it is. It proposes checkpoints and changes of
standing; store each, then hand it back to `enter` or `set_standings`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from pecmp.names import natural_key
from pecmp.wording import listing
from pecmp_controller.phases import TRANSITIONS, Checkpoint, Event, Phase, Version
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.follower import active_label

_PAUSES = (Phase.PAUSING, Phase.LINGERING)


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    patience: float = 10.0  # how long a phase waits while no node makes progress
    linger: float = 0.2  # how long a packet can be in flight


class Standing(StrEnum):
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


def name_some(names: Iterable[str], most: int = 5) -> str:
    ordered = sorted(names, key=natural_key)
    return listing(ordered, most)


class Rollout:
    def __init__(
        self, stored: Checkpoint, standings: Mapping[str, Standing], timing: Timing, now: float
    ) -> None:
        self.timing = timing
        self.standings = dict(standings)
        self.nodes: dict[str, NodeView] = {}
        self.sequence = 0  # counts phases, and so orders directives
        self.waiting: set[str] = set()  # the nodes that this phase still needs
        self._failure = ""
        self._stalled: set[str] = set()  # failed or fell silent in this rollout
        self._excused: set[str] = set()
        self._evicted_on: dict[str, BankLabel | None] = {}
        self._to_review: set[str] = set()  # whose standing may have to change
        if stored.phase is Phase.STAGING:
            stored = stored.after(Event.FAILED, "the controller restarted before the decision")
        self.enter(stored, now)

    @property
    def phase(self) -> Phase:
        return self.checkpoint.phase

    # What the nodes do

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
                self._failure = self._failure or f"{node} refused its table: {error}"
            self._stalled.add(node)
        self._reconsider(node, now)

    # What they should do

    def goal(self, node: str) -> DeviceState | None:
        if self.is_host(node) and node not in self.standings:
            return None  # it must not mark before the store knows that it might
        return self.checkpoint.goal(node)

    def in_sync(self, node: str) -> bool:
        view = self.nodes.get(node)
        if view is None or not view.connected or not view.sequence or view.error:
            return False
        return view.state == self.goal(node)

    def is_host(self, node: str) -> bool | None:
        """None if no version in play has the node."""
        for version in (self.checkpoint.new, self.checkpoint.old):
            if version and node in version.cookies:
                return node in version.hosts
        return None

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
            more = Event.WAVE_REACHED in possible and self.checkpoint.later_waves
            return self.checkpoint.after(Event.WAVE_REACHED if more else Event.REACHED)
        if self._timed_out and Event.TIMED_OUT in possible:
            silence = (
                f"no answer from {name_some(self.waiting)} in {self.timing.patience:g} s; "
                "start the switch's daemon, or drain the switch"
            )
            return self.checkpoint.after(Event.TIMED_OUT, silence if self.waiting else "")
        return None

    def enrolments(self) -> dict[str, Standing]:
        """Hosts that are here for the first time, and evicted ones that have caught up."""
        self._to_review = set(filter(self._should_enrol, self._to_review))
        return dict.fromkeys(self._to_review, Standing.ENROLLED)

    def fail(self, error: str) -> None:
        """Aborts the rollout, unless it is past the decision."""
        self._failure = self._failure or error

    def excuse(self, switches: Iterable[str]) -> None:
        """Stops waiting for switches that the next version will route around."""
        self._excused.update(switches)
        self.waiting = set(filter(self._awaits, self.waiting))

    # What has been stored

    def enter(self, checkpoint: Checkpoint, now: float) -> None:
        self.checkpoint = checkpoint
        self.sequence += 1
        self._failure, self._timed_out = "", False
        if checkpoint.phase is Phase.STAGING:
            self._stalled.clear()
            self._excused.clear()
            self._to_review.update(self.nodes)
        self.waiting = set(filter(self._awaits, checkpoint.new.cookies if checkpoint.new else ()))
        linger = self.timing.linger if checkpoint.old else 0
        span = linger if checkpoint.phase in _PAUSES else self.timing.patience
        self.deadline = None if checkpoint.phase is Phase.IDLE else now + span

    def set_standings(self, standings: Mapping[str, Standing], now: float) -> None:
        self.standings.update(standings)
        for host, standing in standings.items():
            if standing is Standing.EVICTED and self.in_sync(host):
                self._evicted_on[host] = active_label(self.nodes[host].state)
            self._reconsider(host, now)

    # Whom a phase waits for

    def _awaits(self, node: str) -> bool:
        new, phase = self.checkpoint.new, self.phase
        if new is None or node not in new.cookies or phase in _PAUSES:
            return False
        view = self.nodes.get(node)
        state = view.state if view else DeviceState()
        if phase is Phase.AWAITING_HOSTS:
            marks = node in new.hosts and self.standings.get(node) is Standing.ENROLLED
            return marks and active_label(state) != new.label(node)
        # In an abort, a node that looks untouched may be about to stage; hear from it first.
        heard = phase is not Phase.ABORTING or (view and view.sequence == self.sequence)
        goal = self.checkpoint.goal(node)
        if goal is None or (goal == state and heard):
            return False
        if node in new.hosts:
            evicted = self.standings.get(node) is Standing.EVICTED
            return phase is not Phase.MOVING_SWITCHES and not evicted and self._is_responsive(node)
        wanted = self.checkpoint.old if phase is Phase.ABORTING else new
        if not wanted or node not in wanted.carriers or phase is Phase.MOVING_HOSTS:
            return False
        return self._is_vital(node) or self._is_responsive(node)

    def _is_vital(self, switch: str) -> bool:
        """Whether to wait for a switch in service even when it is silent."""
        if self.checkpoint.old is None:
            # Nothing forwards yet, so an absent switch can be filled later.
            return self.phase is Phase.STAGING and self._is_connected(switch)
        if self.phase is Phase.MOVING_SWITCHES:
            later = self.checkpoint.later_waves
            in_later_wave = any(switch in wave for wave in later)
            return bool(later) and not in_later_wave and switch not in self._excused
        return self.phase is Phase.STAGING

    def _is_responsive(self, node: str) -> bool:
        return self._is_connected(node) and node not in self._stalled

    def _is_connected(self, node: str) -> bool:
        return node in self.nodes and self.nodes[node].connected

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
        if not (self.is_host(node) and self._is_connected(node)):
            return False
        standing = self.standings.get(node)
        if standing is Standing.EVICTED and self.in_sync(node):
            # One that was evicted for refusing new tables has not caught up by keeping old ones.
            return active_label(self.nodes[node].state) != self._evicted_on.get(node)
        return standing is None
