"""The steerings that applications have asked for, and whose they are. It outlasts the daemon."""

import json
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from pecmp.errors import InputError, PecmpError
from pecmp_agent.bpf import structs
from pecmp_agent.settings import Mode, Steering
from pecmp_runtime import bpf

ROUTES_PER_USER = 256
KEPT_FOR_ROOT = 512
MPTCP_PEERS = 2048
MPTCP = -1
"""In the place of a user, for the steerings that the agent makes for subflows."""


class Entry(NamedTuple):
    """Each user has its own, so that no user can keep another's from being freed."""

    steering: Steering
    user: int


class Ledger:
    def __init__(self, node: str, stored: bpf.Map) -> None:
        self._node, self._stored = node, stored
        self.ids = {_load(value): int.from_bytes(key, "little") for key, value in stored.items()}

    def is_at_quota(self, user: int) -> bool:
        return user != 0 and self._count(user) >= (
            MPTCP_PEERS if user == MPTCP else ROUTES_PER_USER
        )

    def has_room(self, user: int) -> bool:
        kept = max(KEPT_FOR_ROOT - self._count(0), 0) if user else 0
        return len(self.ids) + kept < self._stored.max_entries and not self.is_at_quota(user)

    def enter(self, entry: Entry) -> None:
        steering, user = entry
        fields = steering.mode, steering.destination, steering.via, steering.ports, user
        record = json.dumps(fields).encode()
        if len(record) > self._stored.value_size:
            raise InputError.of("the path's names are too long", "name fewer switches")
        if not self.has_room(user):
            own = self._count(user)
            raise PecmpError(
                f"{self._node} has no room for more than this user's {own} pins and sprays",
                remedy="close or release the sockets of some",
            )
        taken, steering_id = {0, *self.ids.values()}, 0
        while steering_id in taken:  # at random, so that no id means two things in turn
            steering_id = secrets.randbelow(structs.SUBFLOW_STEERING_ID)
        self._stored.update(structs.index(steering_id), record.ljust(self._stored.value_size))
        self.ids[entry] = steering_id

    def strike(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._stored.delete(structs.index(self.ids.pop(entry)))

    def _count(self, user: int) -> int:
        return sum(entry.user == user for entry in self.ids)


def _load(record: bytes) -> Entry:
    mode, destination, via, ports, *users = json.loads(record)  # the first release names no user
    user = MPTCP if mode == Mode.SUBFLOW else users[0] if users else 0
    return Entry(Steering(Mode(mode), destination, tuple(via), tuple(ports)), user)
