"""pyroute2, inside a node."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from os import PathLike

from pyroute2 import AsyncIPRoute

from pecmp_runtime.netns import entered


@asynccontextmanager
async def route_socket(netns: str | PathLike[str]) -> AsyncIterator[AsyncIPRoute]:
    # pyroute2's own `netns=` forks a child for each socket, which is slow and unsafe beside gRPC.
    with entered(netns):
        netlink = AsyncIPRoute(groups=0)
        netlink.fileno()  # it opens its socket on first use, which must be in here
    async with netlink:
        yield netlink
