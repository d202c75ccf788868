"""What a switch asks of its datapath."""

from collections.abc import Mapping
from typing import Protocol

from pecmp.table import NodeTable
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_switchemu.counters import Counters
from pecmp_switchemu.ports import Port


class Datapath(Protocol):
    """Forwards packets. `Switch` keeps the rules of the banks, so a datapath need not."""

    def state(self) -> DeviceState: ...

    def adopted_ports(self) -> list[Port]:
        """The ports as an earlier process left them."""

    def check(self, table: NodeTable) -> None:
        """Raises PecmpError if this datapath cannot serve the table."""

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        """Every port of either bank. Called before a table that names a new one is written."""

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        """Fills the bank, unless it has this label already."""

    def activate(self, bank: int) -> None: ...

    def clear(self, bank: int) -> None: ...

    def counters(self) -> Counters:
        """May be called from any thread."""

    async def close(self) -> None:
        """Lets go of the datapath. One that can forward without this process goes on."""
