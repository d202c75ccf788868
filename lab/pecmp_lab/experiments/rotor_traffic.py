"""Short and long TCP flows for a rotor network, and what its ToRs counted meanwhile."""

import asyncio
import math
import random
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Self

from pecmp_lab.lab import Lab
from pecmp_lab.node import Node
from pecmp_lab.workloads import Bulk

SHORT_FLOW_BYTES = 4096
_PATIENCE = 30.0


@dataclass(frozen=True)
class Tally:
    """The ToRs' counters, summed. Subtract two to get what happened between them."""

    packets: Counter[tuple[int, int]]  # delivered, by bucket and hops
    bytes: Counter[tuple[int, int]]
    events: Counter[str]  # waited_slices, reroutes, backup_packets, drops, ...

    @classmethod
    async def of(cls, lab: Lab) -> Self:
        tally = cls(Counter(), Counter(), Counter())
        delivered = {"delivered_packets": tally.packets, "delivered_bytes": tally.bytes}
        for sample in (await lab.metrics("switchemu")).samples:
            name = sample.name.removeprefix("pecmp_rotor_").removesuffix("_total")
            if name in delivered:
                key = int(sample.labels["bucket"]), int(sample.labels["hops"])
                delivered[name][key] += int(sample.value)
            elif name == "late_seconds":
                tally.events["late_microseconds"] += int(sample.value * 1e6)
            elif sample.name.startswith("pecmp_rotor_"):
                tally.events[name] += int(sample.value)
        return tally

    def __sub__(self, earlier: Self) -> Self:
        return type(self)(
            self.packets - earlier.packets, self.bytes - earlier.bytes, self.events - earlier.events
        )

    @property
    def hops_per_byte(self) -> float:
        return sum(hops * size for (_, hops), size in self.bytes.items()) / self.bytes.total()

    def per_packet(self, event: str) -> float:
        return self.events[event] / self.packets.total()


async def short_flows(hosts: Sequence[Node], count: int, gap: float, seed: int) -> list[float]:
    """Fetches between random hosts, each on a new connection, `gap` seconds apart on average.

    Returns their completion times, from the SYN to the last byte.
    """
    generator = random.Random(seed)
    servers = {host: await host.start_server(_answer) for host in hosts}
    ports = {host: server.sockets[0].getsockname()[1] for host, server in servers.items()}
    fetches = []
    for _ in range(count):
        await asyncio.sleep(generator.expovariate(1 / gap))
        client, target = generator.sample(hosts, 2)
        fetches.append(asyncio.create_task(_fetch(client, target.ipv4, ports[target])))
    try:
        return await asyncio.gather(*fetches)
    finally:
        for server in servers.values():
            server.close()


@asynccontextmanager
async def long_flows(hosts: Sequence[Node], size: int | None) -> AsyncIterator[list[Bulk]]:
    """Every host sends to the next."""
    async with AsyncExitStack() as stack:
        pairs = zip(hosts, [*hosts[1:], hosts[0]], strict=True)
        yield [await stack.enter_async_context(Bulk(*pair, size=size)) for pair in pairs]


async def _answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        if await reader.read(1):
            writer.write(bytes(SHORT_FLOW_BYTES))
    writer.close()


async def _fetch(client: Node, address: str, port: int) -> float:
    started = time.monotonic()
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE):
            reader, writer = await client.open_connection(address, port)
            try:
                writer.write(b"?")
                await reader.readexactly(SHORT_FLOW_BYTES)
                return time.monotonic() - started
            finally:
                writer.close()
    return math.inf
