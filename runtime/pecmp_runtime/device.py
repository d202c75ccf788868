"""What the controller drives on a node: a switch's datapath or a host's marker."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from pecmp.errors import PecmpError
from pecmp.table import NodeTable


@dataclass(frozen=True, slots=True)
class BankLabel:
    """Names a bank's content. It is stored with the tables, so it outlives the daemon."""

    version: int  # 64 bits, from 1
    cookie: int  # 64 bits: a hash of the table


@dataclass(frozen=True, slots=True)
class DeviceState:
    banks: tuple[BankLabel | None, BankLabel | None] = (None, None)
    active: int | None = None

    def check_stage(self, node: str, bank: int, label: BankLabel) -> None:
        if bank == self.active and label != self.banks[bank]:
            raise PecmpError(f"bank {bank} of {node} is active", remedy="stage the other one")

    def check_commit(self, node: str, bank: int) -> None:
        if self.banks[bank] is None:
            raise PecmpError(f"bank {bank} of {node} is empty", remedy="stage it first")

    def check_free(self, node: str, bank: int) -> None:
        if bank == self.active:
            remedy = "commit the other one first"
            raise PecmpError(f"bank {bank} of {node} is active", remedy=remedy)


def active_label(state: DeviceState) -> BankLabel | None:
    return None if state.active is None else state.banks[state.active]


class Device(Protocol):
    """Two banks of tables, one of them active. Every method may be repeated.

    A switch forwards a marked packet by the bank that its code point belongs to, and any other
    packet by row 0 of the active bank. A host marks packets with the active bank's code points.
    Failures raise PecmpError and leave the active bank as it was.
    """

    def state(self) -> DeviceState:
        """Reads back what is installed, by this process or by an earlier one."""

    async def stage(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        """Fills a bank. The label appears last, so a half-written bank reads back as empty.

        Staging the active bank with the label that it has writes nothing; it hands a restarted
        daemon the table that it adopted. Any other label for the active bank is refused.
        """

    async def commit(self, bank: int) -> None:
        """Makes a staged bank the active one, atomically for packets."""

    async def free(self, bank: int) -> None:
        """Empties the bank that is not active. Its code points become ordinary traffic."""


@runtime_checkable
class Marker(Protocol):
    """A host that writes selectors into its packets."""

    def spare(self, reserved_dscp: Collection[int]) -> None:
        """Names all the values that the fabric reserves, before any table that they go with."""
