"""Reads and writes one host's BPF maps."""

import time
from collections.abc import Mapping
from ctypes import Structure
from typing import TypeVar

from pecmp.selectors import BANKS
from pecmp.table import NodeTable
from pecmp_agent.bpf import encoding, structs
from pecmp_agent.bpf.encoding import Entries
from pecmp_agent.bpf.programs import Programs
from pecmp_agent.settings import Settings
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.netlink import Interface

_CLOCK_MONOTONIC_COARSE = 6  # it ticks once a jiffy

_Record = TypeVar("_Record", bound=Structure)


class Datapath:
    def __init__(self, programs: Programs, settings: Settings) -> None:
        self.maps = programs.maps
        self._programs = programs
        jiffy = time.clock_getres(_CLOCK_MONOTONIC_COARSE)
        self.replace("routes", structs.SCOPE, encoding.encode_scope(settings.prefixes))
        self._write("settings", 0, encoding.encode_settings(settings, programs.netns_cookie, jiffy))
        self._update_live(has_rules=bool(settings.rules))
        programs.attach()

    def state(self) -> DeviceState:
        first, second = (self._read("banks", bank, structs.Bank) for bank in BANKS)
        active = self._read("live", 0, structs.Live).active
        return DeviceState((_label(first), _label(second)), active - 1 if active else None)

    def fill(self, bank: int, table: NodeTable) -> None:
        """Writes all of a bank but its label, which `finish` adds."""
        self._write("banks", bank, bytes(structs.Bank()))
        for name, entries in encoding.encode_table(bank, table).items():
            self.replace(name, bank, entries)

    def finish(
        self, bank: int, label: BankLabel, table: NodeTable, interfaces: Mapping[str, Interface]
    ) -> None:
        """May be repeated on the active bank, when an interface has come or gone."""
        ifindexes = {p.name: interfaces[p.name].index for p in table.ports if p.name in interfaces}
        self._programs.attach_egress(ifindexes.values())
        record = encoding.encode_bank(bank, label, table, ifindexes)
        if record != self.maps["banks"].lookup(structs.index(bank)):
            self._write("banks", bank, record)

    def note_carrier(self, interfaces: Mapping[str, Interface]) -> None:
        up = {interface.index for interface in interfaces.values() if interface.carrier}
        down = tuple(
            sum(1 << number for number, port in enumerate(ports) if port.ifindex not in up)
            for ports in (self._read("banks", bank, structs.Bank).ports for bank in BANKS)
        )
        self._update_live(down=down)

    def activate(self, bank: int) -> None:
        self._update_live(active=bank + 1)

    def clear(self, bank: int) -> None:
        self._write("banks", bank, bytes(structs.Bank()))
        for name in encoding.BANKED_MAPS:
            self.replace(name, bank, {})

    def replace(self, name: str, bank: int, entries: Entries) -> None:
        """Makes these the bank's entries in a map. One that stays is never absent."""
        target = self.maps[name]
        if entries:
            target.update_batch(entries)
        own = (key for key in target.keys() if encoding.bank_of(name, key) == bank)  # noqa: SIM118
        if stale := [key for key in own if key not in entries]:
            target.delete_batch(stale)

    def counters(self) -> structs.Counters:
        return self._read("counters", 0, structs.Counters)

    def connection(self, descriptor: int) -> structs.Connection | None:
        value = self.maps["connections"].lookup(structs.index(descriptor))
        return structs.Connection.from_buffer_copy(value) if value else None

    def options(self, descriptor: int) -> structs.SocketOptions:
        return self._read(structs.OPTIONS_BY_SOCKET, descriptor, structs.SocketOptions)

    def set_options(self, descriptor: int, options: structs.SocketOptions) -> None:
        self._write(structs.OPTIONS_BY_SOCKET, descriptor, bytes(options))
        self._update_live(has_options=True)

    def leave_unmarked(self, descriptor: int) -> None:
        self.set_options(descriptor, structs.SocketOptions(marks_itself=True))

    def _update_live(self, **fields: object) -> None:
        live = self._read("live", 0, structs.Live)
        for name, value in fields.items():
            setattr(live, name, value)
        self._write("live", 0, bytes(live))

    def _read(self, name: str, index: int, kind: type[_Record]) -> _Record:
        value = self.maps[name].lookup(structs.index(index))
        return kind.from_buffer_copy(value) if value else kind()

    def _write(self, name: str, index: int, value: bytes) -> None:
        self.maps[name].update(structs.index(index), value)


def _label(bank: structs.Bank) -> BankLabel | None:
    return BankLabel(bank.version, bank.cookie) if bank.version else None
