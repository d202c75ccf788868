"""The controller's end of one node's session: what it has been told, and what to tell it next."""

import asyncio
from collections.abc import Iterable, Mapping

from pecmp_controller.release import Release
from pecmp_proto.delta import make_update
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import DeviceState
from pecmp_runtime.follower import Directive
from pecmp_runtime.wire import encode_state

_RETRY_DELAY = 1.0


class Peer:
    """Nothing is queued: a node that reads slowly is sent only the latest goal."""

    def __init__(self, node: str, is_host: bool, cookies: Iterable[int]) -> None:
        self.node = node
        self.is_host = is_host
        self.closed = False
        self._cookies = set(cookies)  # of the tables that the node holds
        self._told: DeviceState | None = None
        self._retry: asyncio.TimerHandle | None = None
        self._woken = asyncio.Event()

    def wake(self, *, repeat: bool = False) -> None:
        """With `repeat`, the node is told its goal even if it has heard it."""
        if repeat:
            self._told = None
        self._woken.set()

    def close(self) -> None:
        self.closed = True
        self.wake()

    async def wait(self) -> None:
        await self._woken.wait()
        self._woken.clear()

    def retry_later(self) -> None:
        def retry() -> None:
            self._retry = None
            self.wake(repeat=True)

        self._retry = self._retry or asyncio.get_running_loop().call_later(_RETRY_DELAY, retry)

    def message(
        self, directive: Directive | None, releases: Mapping[int, Release]
    ) -> pb.ControllerMessage | None:
        """The directive with the tables that the node lacks, unless it has heard the goal."""
        if directive is None or directive.goal == self._told:
            return None
        message = pb.Directive(
            election_id=directive.election_id,
            sequence=directive.sequence,
            goal=encode_state(directive.goal),
            take_over=directive.take_over,
        )
        sources = {label.cookie: releases[label.version] for label in directive.goal.banks if label}
        base = next((sources[cookie] for cookie in self._cookies & sources.keys()), None)
        for cookie in sources.keys() - self._cookies:
            table = sources[cookie].table(self.node)
            message.tables.append(make_update(table, base.table(self.node) if base else None))
        self._told, self._cookies = directive.goal, set(sources)
        return pb.ControllerMessage(directive=message)
