"""Loads, fills and adopts the BPF program. All that it needs to forward is in its maps."""

import errno
import os
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from ctypes import sizeof
from ipaddress import IPv4Address, IPv6Address

from pecmp.errors import PecmpError
from pecmp.table import NodeTable, TablePort
from pecmp_runtime import bpf
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Netlink
from pecmp_switchemu.bpf import OBJECT, structs
from pecmp_switchemu.bpf.image import encode
from pecmp_switchemu.bpf.slow_path import SlowPath
from pecmp_switchemu.bpf.structs import CELL, LAYOUT, LAYOUT_BY_SOURCE, MAX_PORTS, NO_BANK
from pecmp_switchemu.datapath import Counters, Drop
from pecmp_switchemu.frames import source_mac
from pecmp_switchemu.ports import Port, QueueModel

log = get_logger(__name__)

MAX_BANK_BYTES = 64 << 20

_PROGRAM = "pecmp_switch"
_ONLY_KEY = bytes(4)
_UNSHAPED = QueueModel(0, 0, 0, 0)


class BpfDatapath:
    def __init__(self, node: str, namespace: str | None, netlink: Netlink) -> None:
        """Adopts the maps of a program on any interface."""
        self._node = node
        self._attachment = bpf.Attachment(
            _PROGRAM, bpf.tc.INGRESS, netlink, namespace, prefers_tc=True
        )
        ifindexes = (interface.index for interface in netlink.interfaces().values())
        found = {i: program for i in ifindexes if (program := self._attachment.installed(i))}
        # A daemon that died while it moved to a larger map left two, and either is whole.
        maps = _shared_maps(next(iter(found.values())).maps()) if found else {}
        if maps and not _is_our_layout(maps):
            log.warning("another release's tables are installed; starting empty", node=node)
            maps = {}
        self._load(maps)
        self._state = structs.State.from_buffer(self._maps["state"].memory())
        if not maps:
            self._state.active, self._state.layout = NO_BANK, LAYOUT
        self._ports = _PortSlots(self._state)
        self._attached: set[int] = set()
        self._attach(found)  # this release's code takes over, between two packets
        self.slow_path = SlowPath(namespace)
        if self._state.active != NO_BANK:
            self.slow_path.activate(self._state.active)
            log.info("adopted", node=node, version=self._state.banks[self._state.active].version)

    def state(self) -> DeviceState:
        banks, active = self._state.banks, self._state.active
        first, second = (BankLabel(b.version, b.cookie) if b.staged else None for b in banks)
        return DeviceState((first, second), None if active == NO_BANK else active)

    def adopted_ports(self) -> list[Port]:
        ports = list(self._ports.read())
        self.set_ports({port.spec.name: port for port in ports})
        return ports

    def check(self, table: NodeTable) -> None:
        if table.rotor:
            raise PecmpError(
                f"{self._node} is part of a rotor network, and the BPF datapath cannot hold"
                " packets until their slice",
                remedy="use --datapath scapy",
            )
        needed = len(self._ports.slots.keys() | {port.name for port in table.ports})
        if needed > MAX_PORTS:
            raise PecmpError(
                f"{self._node} needs {needed} ports, and the BPF datapath has {MAX_PORTS}",
                remedy="use --datapath scapy",
            )

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        self._ports.keep_only(ports)
        for port in ports.values():
            self._ports.write(port)
        wanted = {port.ifindex for port in ports.values() if port.ifindex}
        self._attach(wanted - self._attached)
        for ifindex in self._attached - wanted:
            self._attachment.remove(ifindex)
        self._attached &= wanted
        self.slow_path.set_ports(ports)

    def repair(self, ports: Mapping[str, Port]) -> list[PecmpError]:
        problems = []
        for name, port in ports.items():
            try:
                if self._attachment.put_first(self.program, port.ifindex):
                    log.warning("put the program back in its place", node=self._node, port=name)
            except bpf.BpfError as error:
                remedy = error.remedy or f"see `tc filter show dev {name} ingress`"
                problems.append(PecmpError(f"{name}: {error.cause}", remedy=remedy))
        return problems

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        if self.state().banks[bank] != label:
            image = encode(table, bank, [self._ports.slots[port.name] for port in table.ports])
            header = image.header
            header.version, header.cookie = label.version, label.cookie
            header.source_mac[:] = source_mac(label.version)
            header.base = self._make_room(bank, header.size)
            self._state.banks[bank].staged = False
            self._cells[header.base * CELL : (header.base + header.size) * CELL] = image.cells
            self._state.banks[bank] = header
            self._state.banks[bank].staged = True
            self._mark_layout()
        self.slow_path.write(bank, label, table)

    def activate(self, bank: int) -> None:
        self._state.active = bank
        self.slow_path.activate(bank)

    def clear(self, bank: int) -> None:
        self._state.banks[bank].staged = False
        self._mark_layout()
        self.slow_path.clear(bank)

    def counters(self) -> Counters:
        total, slots, now = self.slow_path.counters(), self._ports.slots, time.monotonic_ns()
        for value in self._maps["counters"].lookup_per_cpu(_ONLY_KEY):
            counted = structs.Counters.from_buffer_copy(value)
            total.punts += counted.punts
            for reason in (Drop.MALFORMED, Drop.NOT_FOR_US, Drop.NO_LIVE_PORT):
                total.drops[reason] += getattr(counted, reason)
            total.rows.update({row: count for row, count in enumerate(counted.rows) if count})
            for name, slot in slots.items():
                total.packets[name] += counted.ports[slot].packets
                total.bytes[name] += counted.ports[slot].bytes
                total.marks[name] += counted.ports[slot].marks
        for name, slot in slots.items():
            total.queue_bytes[name] = self._ports.queue_bytes(slot, now)
        return total

    async def close(self) -> None:
        await self.slow_path.close()

    def _mark_layout(self) -> None:
        """A release that would skip the routes by source must not adopt them."""
        by_source = any(bank.staged and bank.sources for bank in self._state.banks)
        self._state.layout = LAYOUT_BY_SOURCE if by_source else LAYOUT

    def _load(self, maps: Mapping[str, bpf.Map]) -> None:
        loaded = bpf.load(OBJECT, reuse=maps)
        self.program = loaded.programs[_PROGRAM]
        self._maps = _shared_maps(loaded.maps)
        self._cells = self._maps["cells"].memory()

    def _attach(self, ifindexes: Iterable[int]) -> None:
        for ifindex in list(ifindexes):
            try:
                self._attachment.put_first(self.program, ifindex)
            except bpf.BpfError as error:
                if error.errno == errno.ENODEV:  # the event that says so is on its way
                    continue
                if error.errno != errno.EEXIST:  # it is attached, but not first: `repair` tells
                    raise
            self._attached.add(ifindex)

    def _make_room(self, bank: int, size: int) -> int:
        """The first cell of a place for `size` of them, clear of the other bank."""
        if size * CELL > MAX_BANK_BYTES:
            raise PecmpError(
                f"the table of {self._node} takes {size * CELL >> 20} MiB,"
                f" and a bank holds {MAX_BANK_BYTES >> 20}",
                remedy="use fewer routes or hop selectors",
            )
        other = self._state.banks[1 - bank]
        base: int = other.base + other.size if other.staged and size > other.base else 0
        if base + size > self._maps["cells"].max_entries:
            self._grow(max(base + size, 2 * size) * 5 // 4)
        return base

    def _grow(self, capacity: int) -> None:
        """Every cell keeps its place, so the old program and the new forward alike."""
        larger = bpf.Map.create(bpf.Map.ARRAY, "cells", 4, CELL, capacity, bpf.Map.MMAPABLE)
        larger.memory()[: len(self._cells)] = self._cells[:]
        smaller = self.program, self._maps, self._cells
        try:
            self._load(self._maps | {"cells": larger})
            self._attach(self._attached)
        except bpf.BpfError:
            # No port may be left with a program that would miss the next write.
            self.program, self._maps, self._cells = smaller
            self._attach(self._attached)
            raise


def remove_program(namespace: str | None, netlink: Netlink) -> None:
    attachment = bpf.Attachment(_PROGRAM, bpf.tc.INGRESS, netlink, namespace)
    with suppress(bpf.BpfError):  # without libbpf or privileges, nobody attached one either
        for interface in netlink.interfaces().values():
            attachment.remove(interface.index)


def _is_our_layout(maps: dict[str, bpf.Map]) -> bool:
    state = maps.get("state")
    if state is None or state.value_size != sizeof(structs.State):
        return False
    return structs.State.from_buffer_copy(state.memory()).layout in (LAYOUT, LAYOUT_BY_SOURCE)


def _shared_maps(maps: Mapping[str, bpf.Map]) -> dict[str, bpf.Map]:
    """Without the program's constants."""
    return {name: found for name, found in maps.items() if "." not in name}


class _PortSlots:
    """The program's array of ports. A port keeps its slot, and its counters, across versions."""

    def __init__(self, state: structs.State) -> None:
        self._entries = state.ports
        # Replaced and never changed, since other threads read it.
        self.slots = {os.fsdecode(e.name): slot for slot, e in enumerate(state.ports) if e.in_use}

    def read(self) -> Iterator[Port]:
        for name, slot in self.slots.items():
            entry = self._entries[slot]
            addresses = IPv4Address(bytes(entry.peer_ipv4)), IPv6Address(bytes(entry.peer_ipv6))
            spec = TablePort(name, "", *addresses, entry.table_mtu, entry.speed or None)
            mac = bytes(entry.peer_mac) if any(entry.peer_mac) else None
            yield Port(spec, entry.ifindex, bool(entry.carrier), entry.mtu, mac, _queue(entry))

    def write(self, port: Port) -> None:
        """Packets may be reading the entry, so it is live only while all its fields are right."""
        spec, queue = port.spec, port.queue or _UNSHAPED
        if spec.name not in self.slots:
            self.slots = self.slots | {spec.name: self._free_slot()}
        entry = self._entries[self.slots[spec.name]]
        entry.live &= port.live
        entry.ifindex, entry.mtu, entry.carrier = port.ifindex, port.mtu, port.carrier
        entry.peer_mac[:] = port.peer_mac or bytes(6)
        entry.queue.burst, entry.queue.full = queue.burst, queue.full
        entry.queue.mark_above = queue.mark_above
        entry.queue.picoseconds_per_byte = queue.picoseconds_per_byte
        entry.name, entry.table_mtu, entry.speed = os.fsencode(spec.name), spec.mtu, spec.speed or 0
        entry.peer_ipv4[:], entry.peer_ipv6[:] = spec.peer_ipv4.packed, spec.peer_ipv6.packed
        entry.in_use, entry.live = True, port.live

    def keep_only(self, names: Collection[str]) -> None:
        for name in self.slots.keys() - names:
            entry = self._entries[self.slots[name]]
            entry.live = entry.in_use = False
        self.slots = {name: slot for name, slot in self.slots.items() if name in names}

    def queue_bytes(self, slot: int, now: int) -> int:
        entry = self._entries[slot]
        queue = _queue(entry)
        return queue.depth(entry.queue.busy_until, now) if queue else 0

    def _free_slot(self) -> int:
        """One that was never used, if there is one, so that its counters start at zero."""
        fresh = (slot for slot, entry in enumerate(self._entries) if not entry.name)
        vacant = (slot for slot, entry in enumerate(self._entries) if not entry.in_use)
        slot = next(fresh, None)
        return next(vacant) if slot is None else slot


def _queue(entry: structs.Port) -> QueueModel | None:
    queue = entry.queue
    model = QueueModel(queue.picoseconds_per_byte, queue.burst, queue.mark_above, queue.full)
    return model if model.picoseconds_per_byte else None
