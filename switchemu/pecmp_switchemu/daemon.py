"""`pecmp switchemu`: any number of switches in one process."""

import asyncio
import resource
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from pecmp.errors import InputError
from pecmp_runtime.daemon import Daemon, expand
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Role
from pecmp_runtime.node.session import connected
from pecmp_switchemu.datapath import LinuxOptions
from pecmp_switchemu.metrics import SwitchCollector
from pecmp_switchemu.ports import DEFAULT_ECN_THRESHOLD
from pecmp_switchemu.switch import Switch, detach_switch, open_switch

__all__ = ["SwitchOptions", "serve"]


@dataclass(frozen=True)
class SwitchOptions:
    controller: Endpoint
    nodes: Sequence[str]
    netns: str | None = None  # a template with {node}
    datapath: str = "bpf"
    ecn_threshold: float = DEFAULT_ECN_THRESHOLD  # seconds of queue
    linux: LinuxOptions = field(default_factory=LinuxOptions)

    def __post_init__(self) -> None:
        if len(set(self.nodes)) > 1 and "{node}" not in (self.netns or ""):
            raise InputError.of(
                "each switch needs a network namespace of its own",
                "give --netns a template, such as /run/netns/{node}",
            )

    def namespace(self, node: str) -> str | None:
        return expand(self.netns, node) if self.netns else None


async def serve(options: SwitchOptions, daemon: Daemon) -> None:
    _allow_many_descriptors()
    stacks = {node: AsyncExitStack() for node in options.nodes}
    try:
        switches: dict[str, Switch] = {}
        for node, stack in stacks.items():
            settings = options.datapath, options.ecn_threshold, options.linux
            opening = open_switch(node, options.namespace(node), *settings)
            switches[node] = await stack.enter_async_context(opening)
        daemon.registry.register(SwitchCollector(list(switches.values()), options.datapath))
        async with (
            connected(options.controller, Role.SWITCH, switches, daemon.expiry) as sessions,
            asyncio.TaskGroup() as group,
        ):
            for node, switch in switches.items():
                switch.report_carrier_to(sessions[node].report_carrier)
                switch.report_absent_to(sessions[node].report_absent)
                group.create_task(switch.watch(sessions[node].report_problems))
            await daemon.serve()
    finally:
        # Together, because the kernel takes an RCU grace period to close a packet socket.
        await asyncio.gather(*(stack.aclose() for stack in stacks.values()))


async def detach(options: SwitchOptions) -> None:
    for node in options.nodes:
        await detach_switch(node, options.namespace(node), options.linux)


def _allow_many_descriptors() -> None:
    """A switch holds a dozen, and the usual soft limit is 1,024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
