"""`pecmp agent`: the agents of any number of hosts in one process."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from pecmp.errors import InputError
from pecmp_agent import programs
from pecmp_agent.host import BpfHost, Host, open_host
from pecmp_agent.metrics import AgentCollector
from pecmp_agent.operations import perform
from pecmp_agent.reporting import report
from pecmp_agent.server import claim, serve_requests
from pecmp_agent.settings import Settings
from pecmp_runtime.daemon import Daemon, expand
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.events import Broker
from pecmp_runtime.identity import Role
from pecmp_runtime.node.session import connected


@dataclass(frozen=True)
class AgentOptions:
    controller: Endpoint
    nodes: Sequence[str]
    netns: str | None = None  # templates with {node}
    cgroup: str | None = None  # None runs without BPF
    settings: Settings = field(default_factory=Settings)
    broker: Broker | None = None
    probe_port: int = 0

    def __post_init__(self) -> None:
        if len(set(self.nodes)) > 1 and "{node}" not in (self.netns or ""):
            raise InputError.of(
                "each host needs a network namespace of its own",
                "give --netns a template, such as /run/netns/{node}",
            )
        if not self.cgroup and self.settings != Settings():
            cause = "with --no-bpf the agent marks nothing, so its other options do not apply"
            raise InputError.of(cause, "drop either")

    def place(self, node: str) -> tuple[str | None, Path | None]:
        """The node's network namespace and cgroup."""
        namespace = expand(self.netns, node) if self.netns else None
        return namespace, Path(expand(self.cgroup, node)) if self.cgroup else None


async def serve(options: AgentOptions, daemon: Daemon) -> None:
    async with AsyncExitStack() as stack:
        hosts: dict[str, Host] = {}
        listeners = {}
        for node in dict.fromkeys(options.nodes):
            namespace, cgroup = options.place(node)
            listeners[node] = stack.enter_context(claim(node, namespace))
            hosts[node] = Host(node)
            if cgroup:
                opening = open_host(node, namespace, cgroup, options.settings)
                hosts[node] = await stack.enter_async_context(opening)
        daemon.registry.register(AgentCollector(list(hosts.values())))
        sessions = await stack.enter_async_context(connected(options.controller, Role.AGENT, hosts))
        async with asyncio.TaskGroup() as group:
            for node, host in hosts.items():
                if isinstance(host, BpfHost):
                    host.steering.source = sessions[node].hop_paths
                group.create_task(serve_requests(listeners[node], partial(perform, host)))
            places = {node: options.place(node)[0] for node in hosts}
            for work in report(hosts, sessions, places, options.probe_port, options.broker, daemon):
                group.create_task(work)
            await daemon.serve()


def detach(options: AgentOptions) -> int:
    """Removes what stopped agents left running. Returns the number of programs."""
    removed = 0
    for node in options.nodes:
        namespace, cgroup = options.place(node)
        with claim(node, namespace):
            removed += programs.detach(namespace, cgroup) if cgroup else 0
    return removed
