"""`pecmp agent`: the agents of any number of hosts in one process."""

import asyncio
import resource
from collections.abc import Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

from pecmp.errors import InputError
from pecmp_agent.api.server import claim, serve_requests
from pecmp_agent.bpf import programs
from pecmp_agent.healing.probing import HostProber
from pecmp_agent.host import BpfHost, Host, open_host
from pecmp_agent.metrics import AgentCollector
from pecmp_agent.settings import Settings
from pecmp_runtime import netns
from pecmp_runtime.daemon import Daemon, expand
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.events import Broker, roll_call
from pecmp_runtime.identity import Role
from pecmp_runtime.netlink import Netlink
from pecmp_runtime.node.probe_orders import take_orders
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
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)  # a host holds some thirty descriptors
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    async with AsyncExitStack() as stack:
        hosts: dict[str, Host] = {}
        listeners = {}
        for node in dict.fromkeys(options.nodes):
            namespace, cgroup = options.place(node)
            listeners[node] = stack.enter_context(claim(node, namespace))
            hosts[node] = Host(node)
            if cgroup:
                opening = open_host(
                    node, namespace, cgroup, options.settings, hosts=len(options.nodes)
                )
                hosts[node] = await stack.enter_async_context(opening)
            else:  # an earlier daemon's programs would go on marking by tables that nobody updates
                programs.detach_any(namespace)
        daemon.registry.register(AgentCollector(list(hosts.values())))
        sessions = await stack.enter_async_context(
            connected(options.controller, Role.AGENT, hosts, daemon.expiry)
        )
        # Without BPF a host has no events, and cannot pick a NIC for a probe.
        with_bpf = [host for host in hosts.values() if isinstance(host, BpfHost)]
        async with asyncio.TaskGroup() as group:
            for node, host in hosts.items():
                group.create_task(serve_requests(listeners[node], host))
            answer: roll_call.Answer = roll_call.without_broker
            if options.broker and with_bpf:
                from pecmp_agent.healing.publishing import publisher_for  # loads the MQTT library

                publisher = publisher_for(options.broker, with_bpf, daemon.registry)
                group.create_task(publisher.run())
                answer = publisher.answer_roll_call
            for host in with_bpf:
                host.report_to(sessions[host.node].report_problems)
                host.steerings.source = sessions[host.node].hop_paths
                namespace, _ = options.place(host.node)
                prober = HostProber(namespace, host.datapath.leave_unmarked, options.probe_port)
                group.create_task(take_orders(sessions[host.node], prober, answer))
            await daemon.serve()


def detach(options: AgentOptions) -> int:
    """Removes what stopped agents left running. Returns the number of programs."""
    removed = 0
    for node in options.nodes:
        namespace, cgroup = options.place(node)
        with claim(node, namespace), netns.entered(namespace), closing(Netlink()) as netlink:
            removed += programs.detach(namespace, cgroup, netlink) if cgroup else 0
    return removed
