"""An agent's part in healing: it probes for the controller, and publishes its events."""

from collections.abc import Coroutine, Iterator, Mapping
from functools import partial

from pecmp_agent import layout
from pecmp_agent.host import BpfHost, Host
from pecmp_agent.probing import HostProber
from pecmp_runtime.daemon import Daemon
from pecmp_runtime.events import Broker
from pecmp_runtime.node.probe_orders import take_orders
from pecmp_runtime.node.session import NodeSession


def report(
    hosts: Mapping[str, Host],
    sessions: Mapping[str, NodeSession],
    namespaces: Mapping[str, str | None],
    probe_port: int,
    broker: Broker | None,
    daemon: Daemon,
) -> Iterator[Coroutine[None, None, None]]:
    """The endless tasks that do so. Without BPF a host has no events, and cannot pick a NIC."""
    able = [host for host in hosts.values() if isinstance(host, BpfHost)]
    for host in able:
        prober = HostProber(namespaces[host.node], partial(_leave_unmarked, host), probe_port)
        yield take_orders(sessions[host.node], prober)
    if broker and able:
        from pecmp_agent.publishing import publish_events

        yield publish_events(broker, able, daemon.registry)


def _leave_unmarked(host: BpfHost, descriptor: int) -> None:
    host.datapath.set_order(descriptor, layout.Order(verbatim=True))
