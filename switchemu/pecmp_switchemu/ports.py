"""Follows what the kernel knows of a switch's ports: carrier, MTU, shaper and the peer's MAC."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from pecmp.packet import Address
from pecmp.table import TablePort
from pecmp_runtime.netlink import Interface, Neighbour, Netlink, TokenBucket
from pecmp_switchemu.queues import QueueModel, imagined_bucket

_Neighbours = Mapping[tuple[int, Address], Neighbour]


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
    ) -> None:
        self.ports: Mapping[str, Port] = {port.spec.name: port for port in known}
        self._specs = {name: port.spec for name, port in self.ports.items()}
        self._netlink = netlink
        self._ecn_threshold = ecn_threshold
        self._changed = changed
        self._neighbours: _Neighbours = {}
        self._refreshed = asyncio.Event()
        asyncio.get_running_loop().add_reader(netlink, self.refresh)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._netlink)

    def watch(self, specs: Mapping[str, TablePort]) -> None:
        if specs != self._specs:
            self._specs = dict(specs)
            self.refresh()

    async def resolved(self, names: Iterable[str], patience: float) -> None:
        """Waits until those of these ports that have carrier know their peer, or gives up."""
        names = list(names)

        def waiting() -> bool:
            return any(self.ports[name].carrier and not self.ports[name].live for name in names)

        if waiting():
            with suppress(TimeoutError):
                async with asyncio.timeout(patience):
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
            if port.carrier:
                self._solicit(port)
        self._refreshed.set()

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
        # The address stays when the kernel forgets it, and the latest news of either family wins.
        before = self.ports.get(spec.name)
        mac = before.peer_mac if before and before.ifindex == index else None
        for key in ((index, spec.peer_ipv6), (index, spec.peer_ipv4)):
            now = neighbours.get(key)
            if now and now.mac and (mac is None or now != self._neighbours.get(key)):
                mac = now.mac
        bucket = buckets.get(index) or (imagined_bucket(spec.speed) if spec.speed else None)
        queue = QueueModel.of(bucket, self._ecn_threshold, mtu) if bucket else None
        return Port(spec, index, interface.carrier, mtu, mac, queue)

    def _solicit(self, port: Port) -> None:
        """An attempt that fails ends in an event, which starts the next."""
        for address in (port.spec.peer_ipv4, port.spec.peer_ipv6):
            known = self._neighbours.get((port.ifindex, address))
            if not (known and (known.mac or known.resolving)):
                with suppress(OSError):  # the port has just gone, or lacks this family
                    self._netlink.solicit(port.ifindex, address)
