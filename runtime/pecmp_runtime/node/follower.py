"""A node's half of the rollout protocol, without I/O.

The controller never says "stage" or "commit"; it states the goal, and the node works out the
steps from what is installed. So a restart, a repeated directive and a missed one need no cases
of their own.
"""

import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass

from pecmp.errors import PecmpError
from pecmp.selectors import BANKS
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import BankLabel, DeviceState, active_label

MAX_ELECTION_STEP = 2**20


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


class Follower:
    """Lives as long as the node's daemon."""

    def __init__(self) -> None:
        self._latest = (0, 0)  # election id and sequence
        self._staged: list[BankLabel | None] = [None, None]  # by this process

    def steps(self, directive: Directive, state: DeviceState) -> Iterator[Step]:
        """What leads from `state` to the goal. Carry out each step before asking for the next.

        Raises PecmpError, before any step, if the directive comes from a stale controller.
        """
        goal, wanted = directive.goal, active_label(directive.goal)
        if goal.active is None or wanted is None:
            raise PecmpError("the goal has no active bank")
        if not self._admit(directive, active_label(state), wanted):
            return
        banks, active = list(state.banks), state.active
        if active is not None and goal.banks[active] not in (None, banks[active]):
            # The node missed a version, and the bank to rewrite is in use: step aside first.
            active = 1 - active
            banks[active] = wanted
            yield from self._stage(active, wanted)
            yield Commit(active)
        for bank in (goal.active, 1 - goal.active):
            # A bank that an earlier process filled is staged too, to hand the device its table.
            if (label := goal.banks[bank]) and not label == banks[bank] == self._staged[bank]:
                yield from self._stage(bank, label)
            if bank == goal.active != active:
                yield Commit(bank)
            if banks[bank] and not label:
                yield Free(bank)

    def _stage(self, bank: int, label: BankLabel) -> Iterator[Step]:
        yield Stage(bank, label)
        self._staged[bank] = label

    def _admit(self, directive: Directive, running: BankLabel | None, wanted: BankLabel) -> bool:
        election_id, sequence = self._latest
        if directive.election_id < election_id:
            raise PecmpError(
                f"this controller (election id {directive.election_id}) "
                f"has been replaced by another ({election_id})",
                remedy="stop one of them",
            )
        if directive.election_id == election_id and directive.sequence < sequence:
            return False
        # Election ids die with the daemon. Versions are kept with the tables, and only rise.
        foreign = running and running != wanted and running.version >= wanted.version
        if running and foreign and not directive.take_over:
            raise PecmpError(
                f"the node runs a version {running.version} that this controller did not make",
                remedy="restore the latest store, or start the controller with --take-over",
            )
        self._latest = directive.election_id, directive.sequence
        return True


def election_step() -> int:
    """What a controller adds to the highest election id that it knows."""
    return 1 + secrets.randbelow(MAX_ELECTION_STEP)


def replaced_by(error: str) -> int | None:
    """The election id that a node named in refusing a lower one. Every release says it so."""
    found = re.search(r"has been replaced by another \((\d{1,18})\)", error)
    return int(found[1]) if found else None


def encode_state(state: DeviceState) -> pb.DeviceState:
    message = pb.DeviceState(active=state.active)
    for label in state.banks:
        bank = message.banks.add()
        if label:
            bank.version, bank.cookie = label.version, label.cookie
    return message


def decode_state(message: pb.DeviceState) -> DeviceState:
    if len(message.banks) != len(BANKS) or message.active not in BANKS:
        raise PecmpError("a device has exactly two banks, 0 and 1")
    first, second = (BankLabel(b.version, b.cookie) if b.version else None for b in message.banks)
    return DeviceState((first, second), message.active if message.HasField("active") else None)
