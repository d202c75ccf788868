"""A node's half of the rollout protocol, without I/O.

The controller never says "stage" or "commit"; it states the goal, and the node works out the
steps from what is installed. So a restart, a repeated directive and a missed one need no cases
of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pecmp.errors import PecmpError
from pecmp.selectors import BANKS
from pecmp_runtime.device import BankLabel, DeviceState

__all__ = ["Commit", "Directive", "Follower", "Free", "Stage", "Step", "active_label"]


@dataclass(frozen=True, slots=True)
class Directive:
    election_id: int
    sequence: int
    goal: DeviceState
    take_over: bool = False


@dataclass(frozen=True, slots=True)
class Stage:
    bank: int
    label: BankLabel


@dataclass(frozen=True, slots=True)
class Commit:
    bank: int


@dataclass(frozen=True, slots=True)
class Free:
    bank: int


Step = Stage | Commit | Free


def active_label(state: DeviceState) -> BankLabel | None:
    return None if state.active is None else state.banks[state.active]


class Follower:
    """Lives as long as the node's daemon."""

    def __init__(self) -> None:
        self._latest = (0, 0)  # election id and sequence
        self._staged: list[BankLabel | None] = [None, None]  # by this process

    def steps(self, directive: Directive, state: DeviceState) -> Iterator[Step]:
        """What leads from `state` to the goal. Carry out each step before asking for the next.

        Raises PecmpError, before any step, if the directive comes from a stale controller.
        """
        if not self._admit(directive, state):
            return
        goal, banks, active = directive.goal, list(state.banks), state.active
        if active is not None and goal.active is None:
            return  # tables that we did not put there forward until we have some to replace them
        if active is not None and (label := goal.banks[active]) and label != banks[active]:
            # The node missed a version, and the bank to rewrite is in use: step aside first.
            active = 1 - active
            banks[active] = label = goal.banks[active] or label
            yield from self._stage(active, label)
            yield Commit(active)
        for bank in BANKS:
            # A bank that an earlier process filled is staged too, to hand the device its table.
            if (label := goal.banks[bank]) and not label == banks[bank] == self._staged[bank]:
                yield from self._stage(bank, label)
        if goal.active is not None and goal.active != active:
            yield Commit(goal.active)
        yield from (Free(bank) for bank in BANKS if banks[bank] and not goal.banks[bank])

    def _stage(self, bank: int, label: BankLabel) -> Iterator[Step]:
        yield Stage(bank, label)
        self._staged[bank] = label

    def _admit(self, directive: Directive, state: DeviceState) -> bool:
        election_id, sequence = self._latest
        if directive.election_id < election_id:
            raise PecmpError(
                f"this controller (election id {directive.election_id}) has been replaced by "
                f"another ({election_id}); stop one of them"
            )
        if directive.election_id == election_id and directive.sequence < sequence:
            return False
        # Election ids die with the daemon. Versions are kept with the tables and only rise.
        running, wanted = active_label(state), active_label(directive.goal)
        if running and not directive.take_over and _is_unknown(running, directive.goal):
            raise PecmpError(
                f"the node runs a version {running.version} that this controller"
                f"{f', at version {wanted.version},' if wanted else ''} did not make; "
                "restore the latest store, or start the controller with --take-over"
            )
        self._latest = directive.election_id, directive.sequence
        return True


def _is_unknown(running: BankLabel, goal: DeviceState) -> bool:
    """Whether the goal would replace `running` with anything but a later version."""
    wanted = active_label(goal) or next(filter(None, goal.banks), None)
    return wanted is not None and running != wanted and running.version >= wanted.version
