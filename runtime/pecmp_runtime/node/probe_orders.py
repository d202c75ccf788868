"""An agent's end of the call on which the controller orders probes."""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple, Protocol

from pecmp.errors import PecmpError
from pecmp.packet import Address
from pecmp_proto.v1 import probe_pb2 as pb
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceStub
from pecmp_runtime.controllers import FIRST_BACKOFF, MAX_BACKOFF, reraise_if_stopping, writing
from pecmp_runtime.events import roll_call
from pecmp_runtime.logs import get_logger
from pecmp_runtime.node.session import NodeSession

log = get_logger(__name__)

MAX_PROBES_PER_ORDER = 2**16


class ProbeTarget(NamedTuple):
    path: int
    address: Address
    port: int
    code: int
    flow: int = 0
    ttl: int = 0


class Expiry(NamedTuple):
    path: int
    ttl: int
    router: Address
    code: int


class Prober(Protocol):
    def listen(
        self,
        token: int,
        address: Address,
        paths: Sequence[int],
        codes: Sequence[int] = (),
        flow_label: bool = False,
    ) -> int:
        """Starts counting a survey's probes, and returns the port."""

    def count(self, token: int) -> Mapping[int, int]:
        """What has arrived, by path. Raises PecmpError if the host itself may have lost some."""

    def changed(self, token: int) -> Mapping[int, int]:
        """By path, a code point that has arrived in place of the one in `codes`."""

    def expiries(self, token: int) -> Iterable[Expiry]:
        """What routers have said of the host's own probes since the last call."""

    def forget(self, token: int | None = None) -> None:
        """Ends one survey, or all."""

    async def send(
        self, token: int, targets: Sequence[ProbeTarget], rounds: int, flow_label: bool
    ) -> Mapping[int, int]:
        """Returns how many left, by path."""


async def take_orders(
    session: NodeSession,
    prober: Prober,
    answer_roll_call: roll_call.Answer = roll_call.without_broker,
) -> None:
    """Runs until it is cancelled. The node's session reports any trouble with the controller."""
    backoff, speak_up = FIRST_BACKOFF, partial(answer_roll_call, session.node)
    while True:
        call = None
        try:
            async with session.controllers.leader() as channel:
                call = ProbeServiceStub(channel).TakeOrders(wait_for_ready=True)
                answers = asyncio.Queue[pb.ProbeAnswer]()
                answers.put_nowait(pb.ProbeAnswer(node=session.node))
                with writing(call, answers):
                    async for order in call:
                        answers.put_nowait(await _obey(order, prober, speak_up))
        except PecmpError as error:
            log.debug("no probe orders", node=session.node, cause=str(error))
        finally:
            prober.forget()
        reraise_if_stopping()
        # `wait_for_ready` waits out an absent controller, so only a refusal needs a long pause.
        absent = call is not None and (await call.code()).name in ("UNAVAILABLE", "CANCELLED")
        backoff = FIRST_BACKOFF if absent else min(2 * backoff, MAX_BACKOFF)
        await session.controllers.pause(backoff)


async def _obey(
    order: pb.ProbeOrder, prober: Prober, speak_up: Callable[[], None]
) -> pb.ProbeAnswer:
    try:
        if order.HasField("roll_call"):
            speak_up()
            return pb.ProbeAnswer()
        if order.HasField("listen"):
            return pb.ProbeAnswer(port=_listen(order.token, order.listen, prober), traces=True)
        if order.HasField("send"):
            return pb.ProbeAnswer(counts=await _send(order.token, order.send, prober))
        if not order.HasField("count"):
            raise PecmpError("the agent does not know this order", remedy="upgrade it")
        try:
            return _count(order.token, prober)
        finally:
            if order.count.last:
                prober.forget(order.token)
    except (PecmpError, OSError, ValueError, OverflowError) as error:
        return pb.ProbeAnswer(error=str(error))


def _listen(token: int, order: pb.ProbeOrder.Listen, prober: Prober) -> int:
    address = ip_address(order.address)
    return prober.listen(token, address, order.paths, order.codes, order.flow_label)


def _count(token: int, prober: Prober) -> pb.ProbeAnswer:
    answer = pb.ProbeAnswer(counts=prober.count(token), changed=prober.changed(token))
    for path, ttl, router, code in prober.expiries(token):
        answer.expiries.add(path=path, ttl=ttl, address=router.packed, code=code)
    return answer


async def _send(token: int, order: pb.ProbeOrder.Send, prober: Prober) -> Mapping[int, int]:
    if order.rounds * len(order.targets) > MAX_PROBES_PER_ORDER:
        raise PecmpError(f"an order may ask for {MAX_PROBES_PER_ORDER} probes at most")
    targets = [
        ProbeTarget(t.path, ip_address(t.address), t.port, t.code, t.flow, t.ttl)
        for t in order.targets
    ]
    return await prober.send(token, targets, order.rounds, order.flow_label)
