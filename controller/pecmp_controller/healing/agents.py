"""The controller's end of the call on which an agent takes probe orders."""

import asyncio
from collections import deque

from pecmp.errors import PecmpError
from pecmp_controller.access import Context
from pecmp_proto.v1 import probe_pb2 as pb


class AgentError(PecmpError):
    """An agent did not carry out an order."""


class Agent:
    def __init__(self, node: str) -> None:
        self.node = node
        self.silent = False  # since an order timed out; it is left out until it answers
        self._orders: asyncio.Queue[pb.ProbeOrder] = asyncio.Queue()
        self._answers: deque[asyncio.Future[pb.ProbeAnswer]] = deque()  # awaited, in turn
        self._gone = False

    def tell(self, order: pb.ProbeOrder) -> asyncio.Future[pb.ProbeAnswer]:
        answer: asyncio.Future[pb.ProbeAnswer] = asyncio.get_running_loop().create_future()
        self._orders.put_nowait(order)
        self._answers.append(answer)
        if self._gone:
            self._hang_up()
        return answer

    async def ask(self, order: pb.ProbeOrder, patience: float) -> pb.ProbeAnswer:
        try:
            async with asyncio.timeout(patience):
                answer = await self.tell(order)
        except TimeoutError:
            self.silent = True
            raise AgentError(f"no answer in {patience:g} s") from None
        if answer.error:
            raise AgentError(" ".join(answer.error[:200].split()))
        return answer

    async def converse(self, context: Context) -> None:
        async def write() -> None:
            while True:
                await context.write(await self._orders.get())

        writer = asyncio.create_task(write())
        try:
            while isinstance(answer := await context.read(), pb.ProbeAnswer) and self._answers:
                self.silent = False
                if not (awaited := self._answers.popleft()).done():
                    awaited.set_result(answer)
        finally:
            self._hang_up()
            writer.cancel()
            await asyncio.gather(writer, return_exceptions=True)

    def _hang_up(self) -> None:
        self._gone = True
        while self._answers:
            if not (awaited := self._answers.popleft()).done():
                awaited.set_result(pb.ProbeAnswer(error="its agent went away"))
