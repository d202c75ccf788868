"""Follows what the kernel knows of a switch's ports: carrier, MTU, shaper and the peer's MAC."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from pecmp.packet import Address
from pecmp.table import TablePort
from pecmp_runtime.netlink import Interface, Neighbour, Netlink, TokenBucket

DEFAULT_ECN_THRESHOLD = 0.001
MIN_THRESHOLD_FRAMES = 4  # on a slow link, a threshold in time would mark a lone burst

_UNSHAPED_LIMIT_SECONDS = 0.1

_Neighbours = Mapping[tuple[int, Address], Neighbour]


@dataclass(frozen=True, slots=True)
class QueueModel:
    """A port's queue, by which a datapath decides when to mark CE.

    A datapath cannot see the qdisc behind it. But a token bucket is predictable: one number, the
    time at which it will have sent all that it was given, tells how long its queue is. Times are
    in nanoseconds of work owed, which includes the bucket's burst.
    """

    picoseconds_per_byte: int
    burst: int  # up to here, nothing waits
    mark_above: int
    full: int  # beyond here, the qdisc drops

    @classmethod
    def of(cls, bucket: TokenBucket, threshold: float, mtu: int) -> Self:
        per_byte = max(1, round(8e12 / bucket.rate))
        waiting = max(round(threshold * 1e9), MIN_THRESHOLD_FRAMES * mtu * per_byte // 1000)
        burst = bucket.burst_ns
        return cls(per_byte, burst, burst + waiting, burst + bucket.limit * per_byte // 1000)

    def enqueue(self, busy_until: int, now: int, size: int) -> tuple[int, bool]:
        """The new `busy_until`, and whether these bytes found the queue above its threshold."""
        owed = max(busy_until - now, 0)
        cost = size * self.picoseconds_per_byte // 1000
        return now + min(owed + cost, self.full), owed > self.mark_above

    def depth(self, busy_until: int, now: int) -> int:
        """In bytes."""
        return max(busy_until - now - self.burst, 0) * 1000 // self.picoseconds_per_byte


def _assumed_bucket(speed: int) -> TokenBucket:
    """For a port that has a speed but no shaper, such as a real NIC."""
    return TokenBucket(speed, 0, round(speed / 8 * _UNSHAPED_LIMIT_SECONDS))


@dataclass(frozen=True, slots=True)
class Port:
    spec: TablePort
    ifindex: int = 0  # 0 while there is no such interface
    carrier: bool = False
    mtu: int = 0
    peer_mac: bytes | None = None
    queue: QueueModel | None = None

    @property
    def live(self) -> bool:
        return self.carrier and self.peer_mac is not None


class PortWatcher:
    """Calls `changed` with every port whenever one of them changes."""

    def __init__(
        self,
        netlink: Netlink,
        known: Iterable[Port],
        ecn_threshold: float,
        changed: Callable[[Mapping[str, Port]], None],
        kernel_forwards: bool = False,
    ) -> None:
        self._kernel_forwards = kernel_forwards
        self.ports: Mapping[str, Port] = {port.spec.name: port for port in known}
        self._specs = {name: port.spec for name, port in self.ports.items()}
        self._netlink = netlink
        self._ecn_threshold = ecn_threshold
        self._changed = changed
        self._neighbours: _Neighbours = {}
        self._refreshed = asyncio.Event()
        self.news = asyncio.Event()  # set whenever the kernel has told of a change
        asyncio.get_running_loop().add_reader(netlink, self.refresh)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._netlink)

    def watch(self, specs: Mapping[str, TablePort]) -> None:
        if specs != self._specs:
            self._specs = dict(specs)
            self.refresh()

    async def resolved(self, names: Iterable[str], timeout: float) -> None:
        """Waits until those of these ports that have carrier know their peer, or gives up."""
        names = list(names)

        def waiting() -> bool:
            return any(self.ports[name].carrier and not self.ports[name].live for name in names)

        if waiting():
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    while waiting():
                        self._refreshed.clear()
                        await self._refreshed.wait()

    def refresh(self) -> None:
        self._netlink.discard_events()
        interfaces, buckets = self._netlink.interfaces(), self._netlink.token_buckets()
        neighbours = self._netlink.neighbours()
        ports = {
            name: self._observe(spec, interfaces.get(name), buckets, neighbours)
            for name, spec in self._specs.items()
        }
        self._neighbours = neighbours
        if ports != self.ports:
            self._changed(ports)
            self.ports = ports
        for port in ports.values():
            if port.carrier and not self._kernel_forwards:
                self._solicit(port)
        self._refreshed.set()
        self.news.set()

    def _observe(
        self,
        spec: TablePort,
        interface: Interface | None,
        buckets: Mapping[int, TokenBucket],
        neighbours: _Neighbours,
    ) -> Port:
        if interface is None:
            return Port(spec)
        index, mtu = interface.index, min(spec.mtu, interface.mtu)
        if self._kernel_forwards:  # it finds the peer, and runs the queue, by itself
            return Port(spec, index, interface.carrier, mtu, peer_mac=b"")
        # The address stays when the kernel forgets it, and the latest news of either family wins.
        before = self.ports.get(spec.name)
        mac = before.peer_mac if before and before.ifindex == index else None
        for key in ((index, spec.peer_ipv6), (index, spec.peer_ipv4)):
            now = neighbours.get(key)
            if now and now.mac and (mac is None or now != self._neighbours.get(key)):
                mac = now.mac
        bucket = buckets.get(index) or (_assumed_bucket(spec.speed) if spec.speed else None)
        queue = QueueModel.of(bucket, self._ecn_threshold, mtu) if bucket else None
        return Port(spec, index, interface.carrier, mtu, mac, queue)

    def _solicit(self, port: Port) -> None:
        """An attempt that fails ends in an event, which starts the next."""
        for address in (port.spec.peer_ipv4, port.spec.peer_ipv6):
            known = self._neighbours.get((port.ifindex, address))
            if not (known and (known.mac or known.resolving)):
                with suppress(OSError):  # the port has just gone, or lacks this family
                    self._netlink.solicit(port.ifindex, address)
