"""The program's array of ports. A port keeps its slot, and so its counters, across versions."""

import os
from collections.abc import Collection, Iterator
from ipaddress import IPv4Address, IPv6Address

from pecmp.table import TablePort
from pecmp_switchemu.bpf import layout
from pecmp_switchemu.ports import Port
from pecmp_switchemu.queues import QueueModel

_UNSHAPED = QueueModel(0, 0, 0, 0)


class PortSlots:
    def __init__(self, state: layout.State) -> None:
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


def _queue(entry: layout.Port) -> QueueModel | None:
    queue = entry.queue
    model = QueueModel(queue.picoseconds_per_byte, queue.burst, queue.mark_above, queue.full)
    return model if model.picoseconds_per_byte else None
