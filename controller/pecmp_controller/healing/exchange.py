"""Has agents send probes along paths, and count what arrives."""

import asyncio
import secrets
import time
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import grpc

from pecmp.selectors import SelectorField
from pecmp_controller.healing.coverage import Path
from pecmp_controller.healing.localise import Tally
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.versions import Version
from pecmp_proto.v1 import probe_pb2 as pb

PROBES_PER_STEP = 256  # from one host, or to one
STEP_SECONDS = 0.25
_MOST_ARRIVED = 0.8
POLL = 0.02
_LEAST_FLIGHT = 0.05


class Agent:
    """The controller's end of the call on which an agent takes probe orders."""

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

    async def converse(self, context: "grpc.aio.ServicerContext[Any, Any]") -> None:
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


class Crew:
    """The agents that send one set of probes, in one address family. One that fails drops out."""

    def __init__(
        self, version: Version, family: int, agents: Mapping[str, Agent], timing: Timing
    ) -> None:
        self.version, self.family, self.timing = version, family, timing
        self.absent: dict[str, str] = {}  # why, by host
        self.ports: dict[str, int] = {}  # on which they listen
        self.outdated: set[str] = set()  # those that only count, being of an earlier release
        self._agents = agents
        self._token = secrets.randbits(64)
        self._by_label = version.plan.selectors.field is SelectorField.FLOW_LABEL
        self._listening: Collection[str] = ()

    async def listen(self, expected: Mapping[str, Mapping[int, int]]) -> None:
        """Gives each host the numbers of the probes to expect, with their code points."""
        self._listening = list(expected)
        orders = {
            host: pb.ProbeOrder(
                listen=pb.ProbeOrder.Listen(
                    address=self._address(host),
                    paths=own.keys(),
                    codes=own.values(),
                    flow_label=self._by_label,
                )
            )
            for host, own in expected.items()
        }
        answers = await self._ask(orders)
        self.ports = {host: one.port for host, one in answers.items() if 0 < one.port < 2**16}
        self.outdated = {host for host, answer in answers.items() if not answer.traces}

    def target(
        self, number: int, host: str, code: int, flow: int = 0, ttl: int = 0
    ) -> pb.ProbeOrder.Target:
        address, port = self._address(host), self.ports[host]
        return pb.ProbeOrder.Target(
            path=number, address=address, port=port, code=code, flow=flow, ttl=ttl
        )

    async def send(
        self, targets: Mapping[str, Sequence[pb.ProbeOrder.Target]], rounds: int = 1
    ) -> dict[str, pb.ProbeAnswer]:
        orders = {
            host: pb.ProbeOrder(
                send=pb.ProbeOrder.Send(targets=own, rounds=rounds, flow_label=self._by_label)
            )
            for host, own in targets.items()
        }
        return await self._ask(orders)

    async def count(self) -> dict[str, pb.ProbeAnswer]:
        orders = {host: pb.ProbeOrder(count=pb.ProbeOrder.Count()) for host in self._listening}
        return await self._ask(orders)

    def dismiss(self) -> None:
        last = pb.ProbeOrder(token=self._token, count=pb.ProbeOrder.Count(last=True))
        for host in self._listening:
            self._agents[host].tell(last)

    def flight(self, probes: int, rate: float) -> float:
        """How long to wait for probes. A fabric that is given a low rate may be that slow."""
        return max(self.timing.linger, probes / rate, _LEAST_FLIGHT)

    async def _ask(self, orders: Mapping[str, pb.ProbeOrder]) -> dict[str, pb.ProbeAnswer]:
        asked = {}
        for host in orders.keys() - self.absent.keys():
            orders[host].token = self._token
            asked[host] = self._agents[host].tell(orders[host])
        await _most_of(asked.values(), self.timing)
        answers = {}
        for host, awaited in asked.items():
            if not awaited.done():
                self._agents[host].silent = True
                self.absent[host] = "its agent does not answer"
            elif error := awaited.result().error:
                self.absent[host] = " ".join(error[:200].split())
            else:
                answers[host] = awaited.result()
        return answers

    def _address(self, host: str) -> bytes:
        node = self.version.plan.topology.nodes[host]
        return (node.ipv4 if self.family == 4 else node.ipv6).packed


class Exchange:
    """A host whose agent fails takes its paths out of the evidence; it accuses nobody."""

    def __init__(self, crew: Crew, paths: Sequence[Path], rate: float) -> None:
        self.changed: dict[Path, int] = {}  # a code point that arrived in place of the path's
        self._crew, self._paths = crew, paths
        self._rate = rate  # probes a second, over the whole fabric
        self._flight = crew.flight(len(paths), rate)
        self._sent, self._arrived = [0] * len(paths), [0] * len(paths)
        self._from: dict[str, list[int]] = defaultdict(list)  # numbers of paths, by host
        self._to: dict[str, list[int]] = defaultdict(list)
        self._targets: dict[str, list[pb.ProbeOrder.Target]] = {}
        self._delivery = 1.0  # the share of all probes that had arrived after the last step
        self._quiet_since = 0.0  # when a probe last left or arrived
        for number, path in enumerate(paths):
            self._from[path.ends[0]].append(number)
            self._to[path.ends[1]].append(number)

    @property
    def rounds_per_step(self) -> int:
        busiest = max(map(len, (*self._from.values(), *self._to.values())), default=1)
        allowed = int(self._rate * STEP_SECONDS) // max(len(self._paths), 1)
        return max(1, min(allowed, PROBES_PER_STEP // busiest))

    async def open(self) -> None:
        crew = self._crew
        of_selector = crew.version.plan.selectors.codes[crew.version.bank]
        codes = [of_selector[path.selector] for path in self._paths]
        await crew.listen({host: {n: codes[n] for n in own} for host, own in self._to.items()})
        for host, own in self._from.items():
            ends = ((number, self._paths[number].ends[1]) for number in own)
            self._targets[host] = [
                crew.target(n, to, codes[n]) for n, to in ends if to in crew.ports
            ]

    async def step(self, rounds: int) -> None:
        """Returns once most of the probes have left the fabric, so that they never pile up."""
        started, before = time.monotonic(), (sum(self._sent), sum(self._arrived))
        for host, answer in (await self._crew.send(self._targets, rounds)).items():
            for number in self._from[host]:
                self._sent[number] += min(answer.counts.get(number, 0), rounds)
        sent = sum(self._sent) - before[0]
        await asyncio.sleep(started + sent / self._rate - time.monotonic())
        self._quiet_since = time.monotonic()
        await self._await_arrivals(before[1] + _MOST_ARRIVED * self._delivery * sent)
        self._delivery = sum(self._arrived) / max(sum(self._sent), 1)

    async def finish(self) -> list[Tally]:
        await self._await_arrivals(sum(self._sent))
        return [
            Tally(path, sent, max(sent - arrived, 0))
            for path, sent, arrived in zip(self._paths, self._sent, self._arrived, strict=True)
            if sent and self._crew.absent.keys().isdisjoint(path.ends)
        ]

    async def _await_arrivals(self, wanted: float) -> None:
        """A probe counts as lost only once nothing at all has arrived for its time of flight."""
        while True:
            before, asked = sum(self._arrived), time.monotonic()
            for host, answer in (await self._crew.count()).items():
                for number in self._to[host]:
                    self._arrived[number] = min(answer.counts.get(number, 0), self._sent[number])
                    if number in answer.changed:
                        self.changed[self._paths[number]] = answer.changed[number]
            if sum(self._arrived) > before:
                self._quiet_since = time.monotonic()
            patience = self._quiet_since + self._flight - asked
            if sum(self._arrived) >= wanted or patience <= 0:
                return
            await asyncio.sleep(min(patience, POLL))


async def _most_of(answers: Collection[asyncio.Future[pb.ProbeAnswer]], timing: Timing) -> None:
    """Waits for all, but for the last few only while answers keep coming: `grace` at most."""
    pending, give_up = set(answers), time.monotonic() + timing.patience
    while pending:
        done, pending = await asyncio.wait(pending, timeout=timing.grace / 2)
        if not done and (2 * len(pending) <= len(answers) or time.monotonic() > give_up):
            return
