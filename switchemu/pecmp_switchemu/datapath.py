"""What a switch asks of its datapath, and what every datapath counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Protocol, Self

from pecmp.errors import PecmpError
from pecmp.table import NodeTable
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_switchemu.ports import Port

# Selectors from here up share one counter. Only flow labels reach so far.
COUNTED_ROWS = 64


class Routing(StrEnum):
    """Who decides, on a Linux router, where packets may go."""

    AUTO = "auto"  # OWN, until a routing daemon's route shows in the main table
    FOLLOW = "follow"  # the main table does; pecmp steers only marked packets, among its next hops
    OWN = "own"  # the plan does, for unmarked packets too


@dataclass(frozen=True)
class LinuxOptions:
    routing: Routing = Routing.AUTO
    state_dir: Path = Path("/run/pecmp-switchemu")


class Drop(StrEnum):
    MALFORMED = "malformed"
    NOT_FOR_US = "not_for_us"  # another station's MAC address, or a VLAN tag
    NO_LIVE_PORT = "no_live_port"
    TTL_EXPIRED = "ttl_expired"
    NO_ROUTE = "no_route"
    TOO_BIG = "too_big"
    OVERLOAD = "overload"  # the daemon fell behind
    SEND_FAILED = "send_failed"


@dataclass(slots=True)
class Counters:
    """A GSO frame counts as the packets that it stands for."""

    packets: Counter[str] = field(default_factory=Counter)  # sent, by port
    bytes: Counter[str] = field(default_factory=Counter)
    marks: Counter[str] = field(default_factory=Counter)
    queue_bytes: Counter[str] = field(default_factory=Counter)
    rows: Counter[int] = field(default_factory=Counter)  # packets, by selector
    drops: Counter[Drop] = field(default_factory=Counter)
    icmp_sent: int = 0
    icmp_limited: int = 0
    punts: int = 0  # frames that the BPF program left to the daemon

    def copy(self) -> Self:
        """Safe while another thread counts: copying a dict is one step for the interpreter."""
        values = (getattr(self, name) for name in self.__slots__)
        return type(self)(*(v.copy() if isinstance(v, Counter) else v for v in values))  # type: ignore[arg-type]


class Datapath(Protocol):
    """Forwards packets. `Switch` keeps the rules of the banks, so a datapath need not."""

    def state(self) -> DeviceState: ...

    def adopted_ports(self) -> list[Port]:
        """The ports as an earlier process left them."""

    def check(self, table: NodeTable) -> None:
        """Raises PecmpError if this datapath cannot serve the table."""

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        """Every port of either bank. Called before a table that names a new one is written."""

    def repair(self, ports: Mapping[str, Port]) -> list[PecmpError]:
        """Mends what other tools have undone on these ports, and returns what it cannot."""

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        """Fills the bank, unless it has this label already."""

    def activate(self, bank: int) -> None: ...

    def clear(self, bank: int) -> None: ...

    def counters(self) -> Counters:
        """May be called from any thread."""

    async def close(self) -> None:
        """Lets go of the datapath. One that can forward without this process goes on."""
