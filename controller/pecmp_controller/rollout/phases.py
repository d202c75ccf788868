"""The phases of a rollout, and all the ways from one to another.

Theory of operation
-------------------
Every node has two banks. The live version fills one, and a rollout puts the next version in the
other. A switch forwards a marked packet by the bank of its code point, so the packet sees one
version if two rules hold:

1. No host marks with a bank before every switch in service holds the version in it.
2. No switch gives up a bank before every host has left it and its packets have arrived.

STAGING keeps the first rule and is the only phase that can fail. Leaving it for MOVING_HOSTS is
the decision; from there the rollout only goes forward. AWAITING_HOSTS and LINGERING keep the
second rule.

Some machines are always off, so each rule has one exception, which the store records before it
applies. A version may name *frozen* switches, once it is proved to deliver with the tables that
they have; hosts that have no other switch keep their marks. And a host whose lease has run out is
*evicted* when the next version needs its bank.

Unmarked packets follow each switch's active bank, and so do meet both versions. The verifier
puts the switches in waves such that no mixture loops; nearly always there is one. A wave ends,
and its packets arrive (PAUSING), before the next begins. Every other wait is only for good order,
and goes on without a node that is silent.

Neither rule needs a host to stage ahead or to keep its old bank; that only lets it refuse in time.
So under a drain most hosts are *unrehearsed*: they hear once, in MOVING_HOSTS, and not three times.

A phase fixes every node's goal. It is written to the store before any node hears of it, so a
controller that restarts knows what it may have said, and says it again.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from functools import cached_property
from typing import Self

from pecmp.errors import PecmpError
from pecmp_controller.versions import Version
from pecmp_runtime.device import DeviceState


class Phase(StrEnum):
    IDLE = auto()
    STAGING = auto()
    MOVING_HOSTS = auto()
    MOVING_SWITCHES = auto()
    PAUSING = auto()
    AWAITING_HOSTS = auto()
    LINGERING = auto()
    FREEING = auto()
    ABORTING = auto()


class Event(Enum):
    BEGUN = auto()
    REACHED = auto()  # by every node that the phase still waits for
    WAVE_REACHED = auto()  # likewise, and another wave follows
    TIMED_OUT = auto()
    FAILED = auto()  # a node or the store failed, or the controller restarted


TRANSITIONS: Mapping[Phase, Mapping[Event, Phase]] = {
    Phase.IDLE: {
        Event.BEGUN: Phase.STAGING,
    },
    Phase.STAGING: {
        Event.REACHED: Phase.MOVING_HOSTS,
        Event.FAILED: Phase.ABORTING,
    },
    Phase.MOVING_HOSTS: {
        Event.REACHED: Phase.MOVING_SWITCHES,
    },
    Phase.MOVING_SWITCHES: {
        Event.REACHED: Phase.AWAITING_HOSTS,
        Event.WAVE_REACHED: Phase.PAUSING,
    },
    Phase.PAUSING: {
        Event.TIMED_OUT: Phase.MOVING_SWITCHES,
    },
    Phase.AWAITING_HOSTS: {
        Event.REACHED: Phase.LINGERING,
    },
    Phase.LINGERING: {
        Event.TIMED_OUT: Phase.FREEING,
    },
    Phase.FREEING: {
        Event.REACHED: Phase.IDLE,
    },
    Phase.ABORTING: {
        Event.REACHED: Phase.IDLE,
    },
}

_UNDECIDED = (Phase.IDLE, Phase.STAGING, Phase.ABORTING)


@dataclass(frozen=True)
class Checkpoint:
    """Where the rollout stands: all that must survive a crash."""

    phase: Phase = Phase.IDLE
    old: Version | None = None
    new: Version | None = None
    wave: int = 0
    error: PecmpError | None = None  # why it is aborting

    @property
    def live(self) -> Version | None:
        """The latest version that was decided on."""
        return self.old if self.phase in _UNDECIDED else self.new

    @cached_property
    def in_force(self) -> tuple[Version, ...]:
        """The live version, and one that may yet replace it."""
        return tuple(filter(None, (self.live, self.new if self.phase is Phase.STAGING else None)))

    @cached_property
    def concerned(self) -> Collection[str]:
        """The nodes to which this phase gives a goal, or whose answers it needs."""
        match self.new, self.phase:
            case Version() as new, Phase.MOVING_HOSTS | Phase.AWAITING_HOSTS:
                return new.hosts
            case Version() as new, Phase.MOVING_SWITCHES:
                return new.cookies.keys() - new.hosts
            case Version() as new, Phase.STAGING | Phase.ABORTING | Phase.FREEING:
                return new.cookies.keys() - new.unrehearsed
        return ()

    @cached_property
    def versions(self) -> dict[int, Version]:
        """Those in play, by number."""
        return {version.number: version for version in (self.old, self.new) if version}

    @property
    def has_later_wave(self) -> bool:
        return self.new is not None and self.wave + 1 < len(self.new.waves)

    @property
    def must_be_stored(self) -> bool:
        """A restart from the checkpoint before an abort or an end comes to the same thing."""
        return self.phase not in (Phase.ABORTING, Phase.IDLE)

    def in_later_wave(self, switch: str) -> bool:
        return self.new is not None and self.new.wave_of.get(switch, 0) > self.wave

    def after(self, event: Event, error: PecmpError | None = None) -> Self:
        phase = TRANSITIONS[self.phase][event]
        if phase is Phase.IDLE:
            return type(self)(phase, old=self.live)
        wave = self.wave + (self.phase is Phase.PAUSING)
        return replace(self, phase=phase, wave=wave, error=error)

    def goal(self, node: str) -> DeviceState | None:
        """What `node` should hold in this phase. None leaves it alone."""
        if node not in self._goals and (goal := self._goal(node)):
            self._goals[node] = goal
        return self._goals.get(node)

    @cached_property
    def _goals(self) -> dict[str, DeviceState]:
        return {}

    def _goal(self, node: str) -> DeviceState | None:
        old = None if self.phase is Phase.FREEING else self.old
        new = None if self.phase is Phase.ABORTING else self.new
        if new and node in new.unrehearsed:
            old, new = (old, None) if self.phase is Phase.STAGING else (None, new)
        held = [version for version in (old, new) if version and node in version.cookies]
        if not held:
            return None
        is_host = node in held[-1].hosts
        stays = (
            self.phase is Phase.STAGING
            or (self.phase is Phase.MOVING_HOSTS and not is_host)
            or (not is_host and self.in_later_wave(node))
        )
        active = held[0] if stays else held[-1]
        if stays and is_host and active is new:
            return None  # a new switch may forward at once, but a new host must not mark yet
        labels = {version.bank: version.label(node) for version in held}
        return DeviceState((labels.get(0), labels.get(1)), active.bank)
