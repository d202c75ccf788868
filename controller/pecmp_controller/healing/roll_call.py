"""Finds the hosts whose events do not reach the controller, by having each send an empty one."""

import asyncio
import time
from collections.abc import Callable

from pecmp.errors import PecmpError
from pecmp_controller.drains import name_some
from pecmp_controller.healing.exchange import Agent
from pecmp_controller.healing.survey import Surveyor
from pecmp_proto.v1 import probe_pb2 as pb
from pecmp_runtime.events.roll_call import NO_BROKER

TICK = 1.0
_TICKS_BETWEEN_CALLS = 60
_CALLS_UNANSWERED = 5  # which outlasts an agent's reconnection to the broker
_CALLS_PER_TICK = 200  # which the subscriber's queue holds


class RollCall:
    def __init__(self, surveyor: Surveyor, listening: Callable[[], bool]) -> None:
        self._coordinator, self._agents = surveyor.coordinator, surveyor.agents
        self._listening = listening
        self._due: dict[Agent, float] = {}  # by agent, so that one that restarts is called at once
        self._unanswered: dict[Agent, int] = {}
        self._replies: dict[Agent, asyncio.Future[pb.ProbeAnswer]] = {}

    def hear(self, node: str) -> None:
        if agent := self._agents.get(node):
            self._excuse(agent)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            live, agents = self._coordinator.live, []
            if live and live.intent.policy.auto_drain and self._listening():
                agents = [agent for node, agent in self._agents.items() if node in live.hosts]
            self._call(agents)
            deaf = [agent.node for agent, n in self._unanswered.items() if n >= _CALLS_UNANSWERED]
            problem = PecmpError(
                f"auto_drain hears no events from {name_some(deaf)}",
                remedy="check the agents' --mqtt, and that the broker lets each write its topic",
            )
            self._coordinator.set_problem("events", problem if deaf else None)

    def _call(self, agents: list[Agent]) -> None:
        for agent, reply in list(self._replies.items()):
            if reply.done():  # a frozen agent is not called again, and is no fault of the broker
                del self._replies[agent]
                if reply.result().error not in ("", NO_BROKER):  # it is of an earlier release
                    self._excuse(agent)
                elif self._due.get(agent, 0) <= time.monotonic():
                    self._unanswered[agent] = self._unanswered.get(agent, 0) + 1
        now = time.monotonic()
        self._due = {agent: self._due.get(agent, 0) for agent in agents}
        self._unanswered = {a: count for a, count in self._unanswered.items() if a in self._due}
        due = [agent for agent, at in self._due.items() if at <= now and agent not in self._replies]
        for agent in sorted(due, key=self._due.__getitem__)[:_CALLS_PER_TICK]:
            self._due[agent] = now
            self._replies[agent] = agent.tell(pb.ProbeOrder(roll_call=pb.ProbeOrder.RollCall()))

    def _excuse(self, agent: Agent) -> None:
        self._due[agent] = time.monotonic() + _TICKS_BETWEEN_CALLS * TICK
        self._unanswered.pop(agent, None)
