"""A client's channels to the controllers, and which of them leads.

With several addresses it watches every controller's claim, and uses the highest. So it leaves a
leader that is frozen or cut off as soon as there is a successor, without a timeout of its own.
"""

import asyncio
import random
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import grpc

from pecmp.errors import PecmpError
from pecmp_proto.v1.leader_pb2 import Claim, WatchClaimRequest
from pecmp_proto.v1.leader_pb2_grpc import LeaderServiceStub
from pecmp_runtime import renewal
from pecmp_runtime.endpoint import Endpoint, NoLeader, Unreachable, explained
from pecmp_runtime.renewal import Renewable

M = TypeVar("M")

FIRST_BACKOFF = 0.05
MAX_BACKOFF = 2.0
_ELECTION_TIMEOUT = 10.0
_CLOSE_GRACE = 1.0  # for the calls under way when credentials are renewed


class Controllers:
    """Connects at the first call, as the identity that `patterns` find.

    For a `daemon` it connects anew whenever there are new credentials, so that the controller sees
    them.
    """

    def __init__(self, endpoint: Endpoint, *patterns: str, daemon: bool = False) -> None:
        file = endpoint.credentials_file(*patterns)
        load = partial(endpoint.connector, *patterns, patient=daemon)
        self._connectors = Renewable.beside_authority(file, load)
        self._connect = self._connectors.current()
        self._channels = {address: self._connect(address) for address in endpoint.addresses}
        self.address = endpoint.addresses[0]  # of the leader, or the last one
        self._several = len(self._channels) > 1
        self._renews = daemon and file is not None
        self._heard: dict[str, Claim | PecmpError] = {}
        self._news, self._new_leader = asyncio.Event(), asyncio.Event()
        self._tasks: list[asyncio.Task[None]] | None = None

    async def aclose(self) -> None:
        for task in self._tasks or ():
            task.cancel()
        await asyncio.gather(*self._tasks or (), return_exceptions=True)
        for channel in self._channels.values():
            await channel.close(None)

    @asynccontextmanager
    async def leader(self, if_lost: str | None = None) -> AsyncIterator[grpc.aio.Channel]:
        """For calls to the leader; it waits out an election. Their failures become PecmpErrors.

        `if_lost` is the remedy for a call that one of several controllers never finishes.
        """
        self._start()
        if self._several:
            await self._find_leader()
        address = self.address
        try:
            with explained(address):
                yield self._channels[address]
        except asyncio.CancelledError:
            reraise_if_stopping()
            if address == self.address:
                raise Unreachable(f"connecting anew to the controller at {address}") from None
            cause = f"the lead has passed from {address} to {self.address}"
            raise NoLeader(cause, remedy=if_lost) from None
        except Unreachable as error:
            if self._several and if_lost and not isinstance(error, NoLeader):
                error.remedy = if_lost
            raise

    async def pause(self, seconds: float) -> None:
        """Before another try: for up to that long, or until a controller takes the lead."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds * random.uniform(0.5, 1)):
                await self._new_leader.wait()

    def _start(self) -> None:
        if self._tasks is None:
            work = [self._watch(address) for address in self._channels if self._several]
            work += [self._renew()] if self._renews else []
            self._tasks = [asyncio.create_task(one) for one in work]

    def _claims(self) -> dict[str, Claim]:
        return {address: one for address, one in self._heard.items() if isinstance(one, Claim)}

    def _leaders(self) -> dict[str, int]:
        return {at: claim.election_id for at, claim in self._claims().items() if claim.election_id}

    async def _find_leader(self) -> None:
        def may_come() -> bool:
            unheard = len(self._heard) < len(self._channels)
            return unheard or any(claim.standing_by for claim in self._claims().values())

        with suppress(TimeoutError):
            async with asyncio.timeout(_ELECTION_TIMEOUT):
                while not self._leaders() and may_come():
                    await self._news.wait()
        if not self._leaders():
            raise self._why_no_leader()

    def _why_no_leader(self) -> PecmpError:
        """What a controller says tells more than the silence of another."""
        everyone = ",".join(self._channels)
        for address, claim in self._claims().items():
            cause = f"no leader answers at {everyone}; {address} says: {claim.cause}"
            return NoLeader(cause, remedy=claim.remedy or None)
        for error in map(self._heard.get, self._channels):
            if isinstance(error, PecmpError):
                kind = Unreachable if isinstance(error, Unreachable) else PecmpError
                return kind(f"no leader answers at {everyone}: {error.cause}", remedy=error.remedy)
        return Unreachable(f"no leader answers at {everyone}", remedy="check the addresses")

    async def _watch(self, address: str) -> None:
        backoff, absent = FIRST_BACKOFF, False
        while True:
            stub = LeaderServiceStub(self._channels[address])
            call = stub.WatchClaim(WatchClaimRequest(), wait_for_ready=absent)
            try:
                with explained(address):
                    async for claim in call:
                        backoff = FIRST_BACKOFF
                        await self._hear(address, claim)
            except PecmpError as error:
                absent = isinstance(error, Unreachable)
                # An earlier release makes no claim, and is never a standby.
                earlier = await call.code() is grpc.StatusCode.UNIMPLEMENTED
                await self._hear(address, Claim(election_id=1) if earlier else error)
            except asyncio.CancelledError:
                self._heard.pop(address, None)  # its channel was replaced
            finally:
                call.cancel()
            reraise_if_stopping()
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF)

    async def _hear(self, address: str, news: Claim | PecmpError) -> None:
        before, last = self._leaders(), self.address
        self._heard[address] = news
        leaders = self._leaders()
        self.address = max(leaders, key=leaders.__getitem__, default=last)
        self._news.set()
        self._news = asyncio.Event()
        if self.address != last or leaders.get(last, 0) > before.get(last, 0):
            self._new_leader.set()
            self._new_leader = asyncio.Event()
        if self.address != last:
            await self._reconnect(last, None)  # which ends the calls that may hang there

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(renewal.INTERVAL)
            if (connect := self._connectors.current()) is not self._connect:
                self._connect = connect
                await asyncio.gather(*(self._reconnect(at, _CLOSE_GRACE) for at in self._channels))

    async def _reconnect(self, address: str, grace: float | None) -> None:
        old, self._channels[address] = self._channels[address], self._connect(address)
        await old.close(grace)


@contextmanager
def writing(call: "grpc.aio.StreamStreamCall[M, Any]", outbox: asyncio.Queue[M]) -> Iterator[None]:
    """Sends what comes into the outbox while the block reads, and then ends the call.

    Only reading tells reliably that a call is over. A write that waits for a connection never
    returns if its channel is closed meanwhile.
    """

    async def write() -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            while True:
                await call.write(await outbox.get())

    writer = asyncio.create_task(write())
    try:
        yield
    finally:
        writer.cancel()
        call.cancel()


def reraise_if_stopping() -> None:
    """Call it whenever a call has ended, since gRPC's error does not tell whether to go on.

    It raises CancelledError when only the call was ended, and the call's own error when that
    coincides with the cancellation of the task.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
