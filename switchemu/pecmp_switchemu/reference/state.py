"""A switch's banks and ports at one moment, and where they send a packet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pecmp.forwarding import Decision, forward_by_table, longest_match
from pecmp.packet import Packet
from pecmp.table import NodeTable
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.frames import source_mac
from pecmp_switchemu.ports import Port

_REMEMBERED_FLOWS = 1024


class Bank(NamedTuple):
    label: BankLabel
    table: NodeTable


class Lookup(NamedTuple):
    table: NodeTable
    source_mac: bytes
    local: bool
    routed: bool
    decision: Decision | None  # None without a route, or without a live port on it


@dataclass(frozen=True)
class Configuration:
    """Replaced whole at every change, which makes a commit atomic and empties the cache."""

    banks: tuple[Bank | None, Bank | None] = (None, None)
    active: int | None = None
    ports: Mapping[str, Port] = field(default_factory=dict)

    def look_up(self, packet: Packet) -> Lookup | None:
        """None while no bank serves the packet."""
        lookup = self._lookups.get(packet)
        if lookup is None and (lookup := self._look_up(packet)):
            if len(self._lookups) >= _REMEMBERED_FLOWS:
                self._lookups.clear()
            self._lookups[packet] = lookup
        return lookup

    @cached_property
    def _lookups(self) -> dict[Packet, Lookup]:
        return {}

    @cached_property
    def _down(self) -> set[str]:
        return {name for name, port in self.ports.items() if not port.live}

    def _look_up(self, packet: Packet) -> Lookup | None:
        bank, selector = self._select(packet)
        if bank is None:
            return None
        label, table = bank
        decision = forward_by_table(table, packet, self._down, selector)
        routed = bool(decision or longest_match(table, packet.dst))
        local = packet.dst in (table.ipv4, table.ipv6)
        return Lookup(table, source_mac(label.version), local, routed, decision)

    def _select(self, packet: Packet) -> tuple[Bank | None, int]:
        """The bank that owns the packet's code point or, if none does, row 0 of the active one."""
        for number in (1, 0) if self.active == 1 else (0, 1):
            bank = self.banks[number]
            decoded = bank.table.selectors.decode(packet) if bank else None
            if decoded and decoded[0] == number:
                return bank, decoded[1]
        return None if self.active is None else self.banks[self.active], 0
