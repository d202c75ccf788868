"""What a switch does with a frame, without any I/O. `datapath.bpf.c` follows the same steps."""

from collections.abc import Callable, Iterator

from pecmp.packet import Packet
from pecmp_switchemu.counters import COUNTED_ROWS, Counters, Drop
from pecmp_switchemu.frames import ETHERNET, Frame, frame_of
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference import icmp
from pecmp_switchemu.reference.codec import Codec
from pecmp_switchemu.reference.headers import (
    ECN_CE,
    Headers,
    MalformedError,
    dissect,
    next_hop_bytes,
)
from pecmp_switchemu.reference.splitting import fragments, on_the_wire
from pecmp_switchemu.reference.state import Configuration, Lookup

Elsewhere = Callable[[bytes, Packet], bool]
"""Is offered each IP packet that has no route, and says whether it took it."""

Output = Iterator[tuple[str, Frame]]
"""Frames to send, each with the name of its port."""


class Pipeline:
    def __init__(
        self, codec: Codec, counters: Counters, elsewhere: Elsewhere | None = None
    ) -> None:
        self.busy_until: dict[str, int] = {}  # by port; see QueueModel
        self._codec = codec
        self._counters = counters
        self._elsewhere = elsewhere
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
