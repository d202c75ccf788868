"""The controller's half of the rollout protocol, without I/O. `phases` has the theory.

Tell a Rollout what the nodes do and what time it is. It proposes checkpoints and changes of
membership; store each, then hand it back to `enter` or `set_memberships`.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from pecmp.errors import PecmpError
from pecmp_controller.rollout.phases import TRANSITIONS, Checkpoint, Event, Phase
from pecmp_controller.versions import Version
from pecmp_runtime.device import BankLabel, DeviceState, active_label

_PAUSES = (Phase.PAUSING, Phase.LINGERING)


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    patience: float = 10.0  # how long a phase waits while most nodes make no progress
    linger: float = 0.2  # how long a packet can be in flight
    lease: float = 10.0  # how long a silent host keeps its bank from the next version

    @property
    def grace(self) -> float:
        """How long the last few are waited for, once the others have answered."""
        return self.patience / 20

    @property
    def to_stage(self) -> float:
        """The least that a switch gets, since it may wait a second for a new neighbour."""
        return self.patience / 8

    @property
    def to_reconnect(self) -> float:
        """What nodes get to find a controller that has just started."""
        return self.patience / 2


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
    synced_at: float = 0.0


class Rollout:
    deadline: float | None  # when `due` must next be asked

    def __init__(
        self, stored: Checkpoint, memberships: Mapping[str, Membership], timing: Timing, now: float
    ) -> None:
        self.timing = timing
        self.memberships = dict(memberships)
        self.nodes: dict[str, NodeView] = {}
        self.sequence = 0  # counts phases, and so orders directives
        self.waiting: set[str] = set()  # the nodes that this phase still needs
        self.foreign: set[str] = set()  # run what this store did not make, and are told nothing
        self._started = now
        self._failure: PecmpError | None = None
        self._stalled: set[str] = set()  # failed or fell silent, and have not caught up since
        self._lost_at: dict[str, float] = {}  # when each did that, or disconnected
        self._routed_around: set[str] = set()
        self._evicted_on: dict[str, BankLabel | None] = {}
        self._to_review: set[str] = set()  # whose membership may have to change
        if stored.phase is Phase.STAGING:
            error = PecmpError("the controller restarted before the decision")
            stored = stored.after(Event.FAILED, error)
        self.checkpoint = stored
        self.enter(stored, now)

    @property
    def phase(self) -> Phase:
        return self.checkpoint.phase

    # What the nodes do

    def view(self, node: str) -> NodeView:
        return self.nodes.get(node) or NodeView()

    def connect(self, node: str, state: DeviceState, now: float, *, foreign: bool = False) -> None:
        self.nodes[node] = NodeView(connected=True, state=state)
        self._stalled.discard(node)
        (self.foreign.add if foreign else self.foreign.discard)(node)
        self._reconsider(node, now)

    def disconnect(self, node: str, now: float) -> None:
        self.nodes[node].connected = False
        self.foreign.discard(node)
        self._lost_at.setdefault(node, now)
        self._reconsider(node, now)
        if self.is_host(node) is None:
            del self.nodes[node], self._lost_at[node]

    def report(self, node: str, sequence: int, state: DeviceState, error: str, now: float) -> None:
        view = self.nodes[node]
        if sequence < view.sequence:
            return
        view.sequence, view.state, view.error = sequence, state, error
        if error and sequence == self.sequence:
            if node in self.waiting:
                self.fail(PecmpError(f"{node} refused its table: {error}"))
            self._stall({node}, now)
        elif self.in_sync(node):
            view.synced_at = now
            self._stalled.discard(node)
            self._lost_at.pop(node, None)
        self._reconsider(node, now)

    def expect_nothing_of(self, hosts: Iterable[str]) -> None:
        """For hosts whose agents were found silent in another way."""
        self._stalled.update(hosts)
        self.waiting = set(filter(self._awaits, self.waiting))

    # What they should do

    def goal(self, node: str) -> DeviceState | None:
        if node in self.foreign:
            return None
        if self.is_host(node) and (node not in self.memberships or self._is_held(node)):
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
        return [node for node in expected if not live.is_active_on(node, self.view(node).state)]

    def hosts_behind(self, switch: str) -> list[str]:
        """Those whose goal depends on what this switch holds."""
        versions = (version for version in self.checkpoint.in_force if switch in version.frozen)
        return [
            h for version in versions for h, own in version.behind_frozen.items() if switch in own
        ]

    # Who is silent

    def silent(self, switches: Collection[str], now: float) -> set[str]:
        """Those that a version should do without. If most have left, they may be restarting."""

        def has_left(switch: str) -> bool:
            if switch not in self.nodes:
                return now >= self._started + self.timing.to_reconnect
            return now >= self._lost_at[switch] + self.timing.grace

        away = {switch for switch in switches if not self.view(switch).connected}
        refusing = {switch for switch in switches if self.view(switch).error} - away
        stalled = self._stalled.intersection(switches) - refusing
        return stalled | set(filter(has_left, away if 2 * len(away) <= len(switches) else ()))

    @property
    def lagging_hosts(self) -> frozenset[str]:
        return frozenset(self.waiting if self.phase is Phase.AWAITING_HOSTS else ())

    def lease_ends(self) -> dict[str, float]:
        """For each lagging host, when the next version may have it evicted."""
        lost, lease = self._lost_at, self.timing.lease
        return {
            host: lease + (lost.get(host, self._entered) if host in self.nodes else self._started)
            for host in self.lagging_hosts
        }

    @property
    def blocked(self) -> bool:
        """Whether the rollout cannot go on without nodes that show no sign of life."""
        if self.phase is Phase.AWAITING_HOSTS:
            return bool(self.waiting) and not any(map(self._is_responsive, self.waiting))
        failing = self.phase is Phase.STAGING and self._failure
        return bool(self.waiting) and self.waiting <= self._stalled and not failing

    # Proposals

    def begin(self, version: Version) -> Checkpoint:
        return replace(self.checkpoint.after(Event.BEGUN), new=version)

    def due(self, now: float) -> Checkpoint | None:
        """The checkpoint to go to now, if any."""
        if self.deadline is not None and now >= self.deadline:
            self._look_at_the_clock(now)
        possible = TRANSITIONS[self.phase]
        if self._failure and Event.FAILED in possible:
            return self.checkpoint.after(Event.FAILED, self._failure)
        if not self.waiting and Event.REACHED in possible:
            more = Event.WAVE_REACHED in possible and self.checkpoint.has_later_wave
            return self.checkpoint.after(Event.WAVE_REACHED if more else Event.REACHED)
        if self.deadline is None and Event.TIMED_OUT in possible:
            return self.checkpoint.after(Event.TIMED_OUT)
        return None

    def enrolments(self) -> dict[str, Membership]:
        """Hosts that are here for the first time, and evicted ones that have caught up."""
        self._to_review = set(filter(self._should_enrol, self._to_review))
        return dict.fromkeys(self._to_review, Membership.ENROLLED)

    def departures(self) -> dict[str, None]:
        """Hosts that have left the fabric. One that is declared again starts afresh."""
        return dict.fromkeys(host for host in self.memberships if not self.is_host(host))

    def fail(self, error: PecmpError) -> None:
        """Aborts the rollout, unless it is past the decision."""
        self._failure = self._failure or error

    def go_on_without(self, version: Version) -> None:
        """Replaces the version that is staging by the same one with more switches frozen."""
        self.checkpoint = replace(self.checkpoint, new=version)
        self.waiting = set(filter(self._awaits, self.waiting))

    def stop_waiting_for(self, switches: Iterable[str]) -> None:
        """For switches that the next version will do without."""
        self._routed_around.update(switches)
        self.waiting = set(filter(self._awaits, self.waiting))

    def adopt(self, nodes: Iterable[str], now: float) -> None:
        """Lets foreign nodes be told their goals."""
        for node in self.foreign.intersection(nodes):
            self.foreign.remove(node)
            self._reconsider(node, now)

    # What has been stored

    def enter(self, checkpoint: Checkpoint, now: float) -> Collection[str]:
        """Returns the nodes whose goals may have changed."""
        # Which hosts are held depends on the versions in force.
        all_change = (
            checkpoint.phase is Phase.ABORTING or checkpoint.live is not self.checkpoint.live
        )
        self.checkpoint = checkpoint
        self.sequence += 1
        self._failure = None
        self._entered = self._progressed = now
        if checkpoint.phase is Phase.STAGING:
            # A node that refused is not silent, and may take the next table.
            self._stalled -= {n for n, view in self.nodes.items() if view.connected and view.error}
            self._routed_around.clear()
        if checkpoint.phase in (Phase.STAGING, Phase.IDLE):
            self._to_review.update(self.nodes.keys() - self.memberships.keys())
        self.waiting = set(filter(self._awaits, checkpoint.concerned))
        linger = self.timing.linger if checkpoint.old else 0
        span = linger if checkpoint.phase in _PAUSES else self.timing.grace
        self.deadline = None if checkpoint.phase is Phase.IDLE else now + span
        if all_change:
            return self.nodes.keys()
        return () if checkpoint.phase is Phase.AWAITING_HOSTS else checkpoint.concerned

    def set_memberships(self, memberships: Mapping[str, Membership | None], now: float) -> None:
        for host, membership in memberships.items():
            if membership is None:
                del self.memberships[host]
                continue
            self.memberships[host] = membership
            if membership is Membership.EVICTED and self.in_sync(host):
                self._evicted_on[host] = active_label(self.nodes[host].state)
            self._reconsider(host, now)

    # Whom a phase waits for

    def _awaits(self, node: str) -> bool:
        new, phase = self.checkpoint.new, self.phase
        if new is None or node not in self.checkpoint.concerned or self._is_held(node):
            return False
        view = self.view(node)
        if phase is Phase.AWAITING_HOSTS:
            marks = self.memberships.get(node) is Membership.ENROLLED
            return marks and not new.is_active_on(node, view.state)
        # In an abort, a node that looks untouched may be about to stage; hear from it first.
        heard = phase is not Phase.ABORTING or view.sequence == self.sequence
        goal = self.checkpoint.goal(node)
        if goal is None or (goal == view.state and heard):
            return False
        if node in new.hosts:
            evicted = self.memberships.get(node) is Membership.EVICTED
            return not evicted and self._is_responsive(node)
        wanted = self.checkpoint.old if phase is Phase.ABORTING else new
        if not wanted or node not in wanted.in_service:
            return False
        return (node not in new.frozen and self._is_required(node)) or self._is_responsive(node)

    def _is_required(self, switch: str) -> bool:
        """Whether to wait for a switch in service even when it is silent."""
        if self.checkpoint.old is None:
            return False  # nothing forwards yet, so it can be filled later
        if self.phase is Phase.MOVING_SWITCHES:
            holds_up = self.checkpoint.has_later_wave and not self.checkpoint.in_later_wave(switch)
            return holds_up and switch not in self._routed_around
        return self.phase is Phase.STAGING

    def _is_responsive(self, node: str) -> bool:
        return self.view(node).connected and node not in self._stalled and node not in self.foreign

    def _is_held(self, host: str) -> bool:
        """A host keeps the marks that its frozen switches know, and so can still re-path there."""
        for version in self.checkpoint.in_force:
            if switches := version.behind_frozen.get(host):
                view = self.nodes.get(host)
                marks = view is None or view.state.active is not None
                if marks and all(
                    version.label(s) not in self.view(s).state.banks for s in switches
                ):
                    return True
        return False

    def _reconsider(self, node: str, now: float) -> None:
        self._to_review.add(node)
        if self._awaits(node):
            self.waiting.add(node)
            if self.deadline is None and self._is_responsive(node):
                self.deadline = now + self.timing.grace
        elif node in self.waiting:
            self.waiting.remove(node)
            if self.in_sync(node):  # a large fabric is slow, not silent
                self._progressed, self.deadline = now, now + self.timing.grace
        for host in self.hosts_behind(node):
            self._reconsider(host, now)

    def _look_at_the_clock(self, now: float) -> None:
        if (end := self._end_of_patience()) > now:
            self.deadline = min(end, now + self.timing.grace)
            return
        self.deadline = None
        self._stall(self.waiting, self._entered)
        self.waiting = set(filter(self._awaits, self.waiting))

    def _end_of_patience(self) -> float:
        """A few that lag behind their kind are silent. If most do, the table may be hard work."""
        new, late = self.checkpoint.new, self.waiting - self._stalled
        if new is None or not late:
            return 0
        hosts, switches = late & new.hosts, late - new.hosts
        agents = sum(standing is Membership.ENROLLED for standing in self.memberships.values())
        ends = [0.0]
        if 2 * len(hosts) > agents or 2 * len(switches) > len(new.in_service):
            ends.append(self._progressed + self.timing.patience)
        if switches and self.phase is Phase.STAGING:
            ends.append(self._entered + self.timing.to_stage)
        if not switches <= self.nodes.keys():
            ends.append(self._started + self.timing.to_reconnect)
        return max(ends)

    def _stall(self, nodes: set[str], since: float) -> None:
        self._stalled |= nodes
        for node in nodes & self.nodes.keys():
            self._lost_at.setdefault(node, max(since, self.nodes[node].synced_at))

    def _should_enrol(self, node: str) -> bool:
        if not (self.is_host(node) and self.view(node).connected):
            return False
        membership = self.memberships.get(node)
        if membership is Membership.EVICTED and self.in_sync(node):
            # One that was evicted for refusing new tables has not caught up by keeping old ones.
            return active_label(self.nodes[node].state) != self._evicted_on.get(node)
        return membership is None
