"""The speed and the delay of what leaves each port.

A token bucket limits the speed. netem delays, above the bucket, and where the kernel lacks netem
the delay line does.
"""

import asyncio
import struct
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import cache
from socket import NETLINK_ROUTE
from typing import NamedTuple, Self

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_NEWQDISC, TC_H_ROOT

from pecmp.topology import Link, Topology
from pecmp_lab.delay.control import DelayLine, Port
from pecmp_lab.delay.schedule import MAX_HELD, NO_LATENCY, Latency
from pecmp_lab.registry import LabRecord
from pecmp_lab.setup.ports import MAX_SPEED, End, interface_indexes
from pecmp_lab.setup.routes import route_socket
from pecmp_runtime import netns
from pecmp_runtime.netlink import Channel, attribute

QUEUE_SECONDS = 0.02
_BURST_SECONDS = 0.001
_MIN_QUEUE_FRAMES = 64
_ETHERNET_HEADER = 14
_LOOPBACK = 1
_BUCKET, _NETEM, _UNDER_NETEM = 0x1_0000, 0x2_0000, 0x2_0001  # handles
_KIND, _OPTIONS, _RATE, _RATE64, _LATENCY64, _JITTER64 = 1, 2, 6, 8, 10, 11
_ENDLESS_RATE = 2**50  # netem keeps frames in order only if it has a rate


class Shape(NamedTuple):
    speed: float | None = None  # bit/s
    latency: Latency = NO_LATENCY

    @classmethod
    def of(cls, link: Link) -> Self:
        return cls(link.speed, Latency(link.delay, link.jitter))


class Shaper:
    def __init__(self, record: LabRecord, topology: Topology) -> None:
        self._record, self._topology = record, topology
        self._indexes = interface_indexes(topology)
        self._line = DelayLine(record)

    async def reshape(self, old: Mapping[End, Shape], new: Mapping[End, Shape]) -> None:
        """Takes the same ports from one shape to another. It may be cut short and repeated."""
        changed = {end: shape for end, shape in new.items() if shape != old[end]}
        timed = [end for end in changed if old[end].latency != new[end].latency]
        delayed = {end for end in changed if {old[end].latency, new[end].latency} != {NO_LATENCY}}
        by_line = bool(delayed) and (self._line.in_use or not has_netem())
        if by_line and timed:
            await self._line.set({self._port(end): new[end].latency for end in timed})
        for end, shape in changed.items():
            if end in delayed and not by_line:
                await self._set_qdiscs(end, shape.speed, shape.latency)
            elif shape.speed != old[end].speed:
                await self._set_qdiscs(end, shape.speed)

        if idle := [end for end in timed if new[end].latency == NO_LATENCY]:
            # What is under way must arrive first, or it would be lost or overtaken.
            await asyncio.sleep(max(sum(old[end].latency[:2]) for end in idle) / 1e9)
            if by_line:
                await self._line.unplug(map(self._port, idle))
            for end in () if by_line else idle:
                await self._set_qdiscs(end, None)
                await self._set_qdiscs(end, new[end].speed)

    async def revive(self) -> None:
        await self._line.revive()

    def reap(self) -> None:
        self._line.reap()

    async def _set_qdiscs(
        self, end: End, speed: float | None, netem: Latency | None = None
    ) -> None:
        namespace, index = self._record.netns(end.node), self._indexes[end.node, end.port]
        if netem is not None:
            with netns.entered(namespace):
                _set_netem(index, netem)
        async with route_socket(namespace) as netlink:
            parent = TC_H_ROOT if netem is None else _UNDER_NETEM
            await _set_bucket(netlink, index, parent, end.link, speed)

    def _port(self, end: End) -> Port:
        index, namespace = self._indexes[end.node, end.port], str(self._record.netns(end.node))
        on_host = self._topology.nodes[end.node].is_host
        return Port(index, namespace, end.port, end.link.mtu, on_host)


@cache
def has_netem() -> bool:
    with netns.temporary() as path, netns.entered(path):
        try:
            _set_netem(_LOOPBACK, NO_LATENCY)
        except FileNotFoundError:
            return False
    return True


def _set_netem(index: int, latency: Latency) -> None:
    """Written out, since pyroute2 knows neither nanoseconds nor rates of 64 bits."""
    options = [
        struct.pack("4xI16x", MAX_HELD),
        attribute(_LATENCY64, struct.pack("q", latency.delay)),
        attribute(_JITTER64, struct.pack("q", latency.jitter)),
        attribute(_RATE, bytes(16)),
        b"" if latency.reorder else attribute(_RATE64, struct.pack("Q", _ENDLESS_RATE)),
    ]
    request = struct.pack("4xiII4x", index, _NETEM, TC_H_ROOT)
    request += attribute(_KIND, b"netem\0\0\0") + attribute(_OPTIONS, b"".join(options))
    with closing(Channel(NETLINK_ROUTE)) as channel:
        channel.ask(RTM_NEWQDISC, request, NLM_F_CREATE | NLM_F_REPLACE)


async def _set_bucket(
    netlink: AsyncIPRoute, index: int, parent: int, link: Link, speed: float | None
) -> None:
    """A speed beyond the bucket's range is beyond a veth's too."""
    if speed is None or speed > MAX_SPEED:
        with suppress(NetlinkError):  # there was none
            await netlink.tc("del", index=index, handle=0, parent=parent)
        return
    frame, bytes_per_second = link.mtu + _ETHERNET_HEADER, speed / 8
    await netlink.tc(
        "replace",
        "tbf",
        index,
        _BUCKET,
        parent=parent,
        rate=f"{round(speed)}bit",
        burst=max(2 * frame, round(bytes_per_second * _BURST_SECONDS)),
        limit=max(_MIN_QUEUE_FRAMES * frame, round(bytes_per_second * QUEUE_SECONDS)),
    )
