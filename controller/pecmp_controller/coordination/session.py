"""The controller's end of one node's session."""

import asyncio
from collections.abc import Mapping, Sequence

from pecmp_controller.versions import Version
from pecmp_proto.tables import make_update
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_runtime.device import DeviceState, active_label
from pecmp_runtime.node.follower import encode_state

_RETRY_DELAY = 1.0
# A memo comes back in a hello, which is limited; and hosts are many.
_MAX_SWITCH_MEMO_BYTES, _MAX_HOST_MEMO_BYTES = 48 * 2**10, 2**10


class ServerSession:
    """What the node has said and been told, and what to tell it next.

    Nothing is queued: a node that reads slowly is sent only the latest goal.
    """

    def __init__(self, hello: pb.Hello) -> None:
        self.node = hello.node
        self.is_host = hello.kind == pb.NODE_KIND_HOST
        self.memo = hello.memo
        self.closed = False
        self.told: DeviceState | None = None
        self.problems: Sequence[pb.Problem] = ()
        self.absent_ports: frozenset[str] = frozenset()
        self.certificate_end = 0  # of one for metrics or MQTT, if that is due
        self._cookies = set(hello.cookies)  # of the tables that the node holds
        self._retry: asyncio.TimerHandle | None = None
        self._woken = asyncio.Event()

    def wake(self, *, repeat: bool = False) -> None:
        """With `repeat`, the node is told its goal even if it has heard it."""
        if repeat:
            self.told = None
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

    def tell(self, goal: DeviceState, versions: Mapping[int, Version]) -> pb.Directive:
        """Notes that the node is told `goal`, and adds what it lacks for that."""
        directive = pb.Directive(goal=encode_state(goal))
        sources = {label.cookie: versions[label.version] for label in goal.banks if label}
        base = next((sources[cookie] for cookie in self._cookies & sources.keys()), None)
        for cookie in sources.keys() - self._cookies:
            if base:
                table = sources[cookie].table(self.node)
                directive.tables.append(make_update(table, base.table(self.node)))
            else:
                whole = directive.tables.add(cookie=cookie).changes
                whole.MergeFromString(sources[cookie].tables[self.node])
        if self.is_host:
            specs = (
                versions[label.version].plan.topology.selector for label in goal.banks if label
            )
            directive.reserved_dscp.extend(sorted({one for s in specs for one in s.reserved}))
        active = active_label(goal)
        if active and not (self.told and active_label(self.told) == active):
            memo = versions[active.version].memo
            if memo.ByteSize() <= (
                _MAX_HOST_MEMO_BYTES if self.is_host else _MAX_SWITCH_MEMO_BYTES
            ):
                directive.memo.CopyFrom(memo)
        self.told, self._cookies = goal, set(sources)
        return directive
