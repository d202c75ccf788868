"""Which agents can probe now, and what the controller knows of the ground that they cover."""

import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from pecmp.errors import InputError, PecmpError
from pecmp_controller.changes.operations import require_live
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import Part, link_key, name_some
from pecmp_controller.healing.exchange import Agent, Crew
from pecmp_controller.rollout.phases import Phase
from pecmp_controller.versions import Version

T = TypeVar("T")

_ATTEMPTS = 5


class Fleet:
    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.agents: dict[str, Agent] = {}

    async def under_one_version(self, attempt: Callable[[Version], Awaitable[T]]) -> T:
        """A new version changes what code points mean, so it makes the probing start again."""
        for _ in range(_ATTEMPTS):
            while self.coordinator.rollout.phase is Phase.MOVING_HOSTS:
                await self.coordinator.next_change().wait()
            version = require_live(self.coordinator.live)
            result = await attempt(version)
            if self.coordinator.live is version:
                return result
        raise PecmpError("the fabric kept changing under the probes", remedy="try again")

    def participants(self, version: Version, among: Collection[str] = ()) -> dict[str, Agent]:
        topology = version.plan.topology
        for name in among:
            if not topology.node(name).is_host:
                raise InputError.of(f"{name} is a switch", "name only hosts to probe between")
        agents = self.ready(version, among or topology.nodes)
        if len(agents) < 2:
            raise PecmpError(
                f"probing takes agents on two hosts or more, and {len(agents)} can take part",
                remedy="start `pecmp agent` on the hosts, or see `pecmp status`",
            )
        return agents

    def ready(self, version: Version, among: Collection[str]) -> dict[str, Agent]:
        names = (host.name for host in version.plan.topology.hosts if host.name in among)
        return {
            name: agent
            for name in names
            if (agent := self.agents.get(name)) and not agent.silent and self.holds(version, name)
        }

    @contextmanager
    def crew(self, version: Version, family: int, agents: Mapping[str, Agent]) -> Iterator[Crew]:
        crew = Crew(version, family, agents, self.coordinator.rollout.timing)
        try:
            yield crew
        finally:
            crew.dismiss()
        self.coordinator.rollout.expect_nothing_of(h for h, agent in agents.items() if agent.silent)

    def holds(self, version: Version, node: str) -> bool:
        """A node unheard since the controller started is taken to, unless it is frozen."""
        if view := self.coordinator.rollout.nodes.get(node):
            return view.state.banks[version.bank] == version.label(node)
        return node not in version.frozen

    def without_carrier(self, version: Version) -> frozenset[Part]:
        links = self.coordinator.carrier.unsteady(version.plan.topology, time.monotonic())
        return frozenset(map(link_key, links))


def absences(absent: Mapping[str, str]) -> Iterator[str]:
    """A note for each reason why hosts dropped out."""
    for cause in dict.fromkeys(absent.values()):
        yield f"left out {name_some(host for host in absent if absent[host] == cause)}: {cause}"
