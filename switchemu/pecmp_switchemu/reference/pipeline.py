"""What a switch does with a frame, without any I/O. `datapath.bpf.c` follows the same steps."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from pecmp.forwarding import Decision, forward_by_table, longest_match
from pecmp.packet import Address, Packet
from pecmp.table import NodeTable
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.datapath import COUNTED_ROWS, Counters, Drop
from pecmp_switchemu.frames import ETHERNET, Frame, frame_of, source_mac
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference import icmp
from pecmp_switchemu.reference.headers import (
    ECN_CE,
    Codec,
    Headers,
    MalformedError,
    dissect,
    next_hop_bytes,
)
from pecmp_switchemu.reference.splitting import fragments, on_the_wire

_REMEMBERED_FLOWS = 1024

Elsewhere = Callable[[bytes, Packet], bool]
"""Is offered each IP packet that has no route, and says whether it took it."""

InBand = Callable[[Address], Collection[int]]
"""The indexes of the interfaces that lead to another switch's own address."""

Output = Iterator[tuple[str, Frame]]
"""Frames to send, each with the name of its port."""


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
    """A switch's banks and ports at one moment, and where they send a packet.

    It is replaced whole at every change, which makes a commit atomic and empties the cache.
    """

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


class Pipeline:
    def __init__(
        self,
        codec: Codec,
        counters: Counters,
        elsewhere: Elsewhere | None = None,
        in_band: InBand = lambda _: (),
    ) -> None:
        self.busy_until: dict[str, int] = {}  # by port; see QueueModel
        self._codec = codec
        self._counters = counters
        self._elsewhere, self._in_band = elsewhere, in_band
        self._icmp_limit = icmp.RateLimit()

    def process(
        self, config: Configuration, frame: Frame, now: int, *, own: bool = False
    ) -> Output:
        """`now` is in nanoseconds. The switch's `own` packets keep their TTL."""
        try:
            headers = dissect(self._codec, frame.data)
        except MalformedError:
            self._counters.drops[Drop.MALFORMED] += 1
            return
        lookup = config.look_up(headers.packet) if headers.routable else None
        if lookup is None or lookup.local:
            return  # the kernel has seen it too, and will deal with it

        if not lookup.routed:
            lookup = self._toward_a_switch(config, lookup, headers.packet)
        ttl = headers.ttl if own else headers.ttl - 1
        if ttl <= 0:
            yield from self._refuse(Drop.TTL_EXPIRED, config, lookup, frame, headers, now)
        elif not lookup.routed:
            if not self._taken_elsewhere(frame, headers, ttl):
                yield from self._refuse(Drop.NO_ROUTE, config, lookup, frame, headers, now)
        elif lookup.decision is None:
            # No ICMP: it would abort a connect() that a re-path is about to save.
            self._counters.drops[Drop.NO_LIVE_PORT] += 1
        else:
            port = config.ports[lookup.decision.port.name]
            if on_the_wire(frame, headers).longest <= port.mtu:
                yield self._transmit(port, lookup, frame, headers, ttl, now)
            elif headers.dont_fragment:
                yield from self._refuse(Drop.TOO_BIG, config, lookup, frame, headers, now, port.mtu)
            else:
                for piece in map(frame_of, fragments(frame, headers, port.mtu)):
                    its_headers = dissect(self._codec, piece.data)
                    yield self._transmit(port, lookup, piece, its_headers, ttl, now)

    def _toward_a_switch(self, config: Configuration, lookup: Lookup, packet: Packet) -> Lookup:
        """A plan leads only to hosts."""
        if not (indexes := self._in_band(packet.dst)):
            return lookup
        live = (port for port in config.ports.values() if port.live and port.ifindex in indexes)
        decisions = (Decision(port.spec, selector=0, row=0, column=0) for port in live)
        return lookup._replace(routed=True, decision=next(decisions, None))

    def _transmit(
        self, port: Port, lookup: Lookup, frame: Frame, headers: Headers, ttl: int, now: int
    ) -> tuple[str, Frame]:
        assert lookup.decision
        assert port.peer_mac
        name, counters, ecn = port.spec.name, self._counters, headers.ecn
        packets, size, _ = on_the_wire(frame, headers)
        if port.queue:
            busy_until = self.busy_until.get(name, 0)
            self.busy_until[name], congested = port.queue.enqueue(busy_until, now, size)
            if congested and 0 < ecn < ECN_CE:
                ecn = ECN_CE
                counters.marks[name] += packets
        counters.packets[name] += packets
        counters.bytes[name] += size
        counters.rows[min(lookup.decision.selector, COUNTED_ROWS)] += packets
        rest = next_hop_bytes(frame.data, headers, ttl, ecn)
        return name, Frame(port.peer_mac + lookup.source_mac + rest, frame.offload)

    def _taken_elsewhere(self, frame: Frame, headers: Headers, ttl: int) -> bool:
        if self._elsewhere is None:
            return False
        data = frame.data[: ETHERNET + headers.length]
        return self._elsewhere(next_hop_bytes(data, headers, ttl, headers.ecn)[2:], headers.packet)

    def _refuse(
        self,
        reason: Drop,
        config: Configuration,
        lookup: Lookup,
        frame: Frame,
        headers: Headers,
        now: int,
        mtu: int = 0,
    ) -> Output:
        self._counters.drops[reason] += 1
        if not icmp.deserves_error(frame.data, headers):
            return
        if not self._icmp_limit.allows(now):
            self._counters.icmp_limited += 1
            return
        self._counters.icmp_sent += 1
        sender = headers.packet.src
        own_address = lookup.table.ipv4 if sender.version == 4 else lookup.table.ipv6
        error = self._codec.error(reason, own_address, sender, mtu, icmp.quote(frame.data, headers))
        yield from self.process(config, frame_of(error), now, own=True)
