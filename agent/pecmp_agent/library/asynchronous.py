"""The library for asyncio: `Agent`'s methods as coroutines, which also take streams."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress
from os import PathLike

from pecmp.errors import InputError
from pecmp_agent.client import AgentUnavailable, ConnectionInfo, Socket
from pecmp_agent.library.blocking import Agent, Path, PathLost, Route

Connection = Socket | asyncio.StreamWriter | asyncio.BaseTransport


class AsyncRoute:
    def __init__(self, route: Route) -> None:
        self._route = route

    async def paths(self) -> list[Path]:
        return await asyncio.to_thread(self._route.paths)

    async def wait_lost(self, interval: float = 0.25) -> PathLost:
        """Returns once the path no longer exists. It asks every `interval` seconds."""
        while True:
            try:
                with suppress(AgentUnavailable):  # a restart loses no path
                    await self.paths()
            except PathLost as lost:
                return lost
            await asyncio.sleep(interval)


class AsyncAgent:
    def __init__(self, netns: str | PathLike[str] | None = None) -> None:
        self._agent = Agent(netns)

    async def repath(self, connection: Connection) -> None:
        await asyncio.to_thread(self._agent.repath, _socket(connection))

    async def info(self, connection: Connection) -> ConnectionInfo | None:
        return await asyncio.to_thread(self._agent.info, _socket(connection))

    async def paths(self, to: str) -> list[Path]:
        return await asyncio.to_thread(self._agent.paths, to)

    async def pin(
        self, connection: Connection, via: str | Iterable[str] | Path, to: str | None = None
    ) -> AsyncRoute:
        return AsyncRoute(await asyncio.to_thread(self._agent.pin, _socket(connection), via, to))

    async def spray(
        self, connection: Connection, to: str | None = None, via: str | Iterable[str] = ()
    ) -> AsyncRoute:
        return AsyncRoute(await asyncio.to_thread(self._agent.spray, _socket(connection), to, via))

    async def disjoint(
        self, connections: Sequence[Connection], to: str | None = None
    ) -> list[AsyncRoute]:
        routes = await asyncio.to_thread(self._agent.disjoint, list(map(_socket, connections)), to)
        return list(map(AsyncRoute, routes))

    async def release(self, connection: Connection) -> None:
        await asyncio.to_thread(self._agent.release, _socket(connection))


def _socket(connection: Connection) -> Socket:
    if not isinstance(connection, asyncio.StreamWriter | asyncio.BaseTransport):
        return connection
    sock: Socket | None = connection.get_extra_info("socket")
    if sock is None:
        raise InputError.of("the transport has no socket", "pass a TCP or UDP connection")
    return sock
