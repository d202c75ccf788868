"""The controller's memory. Only `server` and `campaign` know which kind of store is open."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from pecmp import planfile
from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Checkpoint
from pecmp_controller.store.plain import Position
from pecmp_controller.versions import Origin, Version, VersionRecord
from pecmp_proto.documents import unpack
from pecmp_runtime.device import BankLabel

PLANS_KEPT = 200
REFUSALS_KEPT = 1000


class StoreError(PecmpError):
    """The store cannot be read or written."""


class Deposed(StoreError):
    """This controller may use the store no longer, and its last write may or may not count."""


@dataclass(frozen=True)
class Roster:
    """The controllers that share the store. A file has none."""

    leader: str = ""
    standbys: tuple[str, ...] = ()


class Contents(Protocol):
    """What a store holds. Any method may raise StoreError. They block, so call them in a thread."""

    def last_election(self) -> int: ...

    def position(self) -> Position: ...

    def memberships(self) -> dict[str, Membership]: ...

    def history(self, limit: int) -> list[VersionRecord]:
        """The newest first."""

    def record(self, number: int) -> VersionRecord | None: ...

    def plan(self, number: int) -> bytes | None: ...

    def cookies(self, number: int) -> bytes | None: ...

    def has_made(self, label: BankLabel) -> bool | None:
        """Whether a version of this store has that table. None if it cannot tell."""

    def refusals(self, limit: int) -> list[tuple[int, Origin]]:
        """The newest first."""

    def damaged(self, cause: object) -> StoreError:
        """The error for content that makes no sense."""


class Store(Contents, Protocol):
    """Each method is one durable transaction, or raises StoreError."""

    def check(self) -> None:
        """Raises if what is written now would not be there for the next controller."""

    def elect(self, above: int = 0) -> int:
        """An election id above that one, and above all that the store has given out."""

    def begin(self, checkpoint: Checkpoint, version: Version, plan: bytes) -> None:
        """Adds a version that is staging."""

    def advance(self, checkpoint: Checkpoint) -> None: ...

    def take_over(self, version: Version, plan: bytes) -> None:
        """Adds a version that is live at once, and the heir of every lower number on any node."""

    def set_memberships(self, memberships: Mapping[str, Membership | None]) -> None:
        """None forgets the host."""

    def add_refusal(self, version: int, origin: Origin) -> None:
        """Keeps a change that the controller decided against while `version` was live."""


def load_content(store: Store, number: int) -> tuple[VersionRecord, bytes]:
    record = store.record(number)
    if record is None:
        raise InputError.of(f"there is no version {number}", "see `pecmp history`")
    content = store.plan(number)
    if content is None:
        cause = f"the plan of version {number} is no longer kept"
        raise InputError.of(cause, f"choose one of the last {PLANS_KEPT} that went live")
    return record, content


def load_plan(store: Store, number: int) -> tuple[VersionRecord, Plan]:
    record, content = load_content(store, number)
    try:
        return record, planfile.loads(unpack(content), f"version {number}")
    except InputError as error:
        raise store.damaged(f"version {number}: {error.problems[0].cause}") from error
