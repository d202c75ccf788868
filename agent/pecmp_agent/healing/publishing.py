"""Passes the hosts' events on to the broker. They are history by then: the kernel has acted."""

import time
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from pecmp_agent import events as kernel
from pecmp_agent.host import BpfHost
from pecmp_agent.metrics import new_families
from pecmp_runtime.events import Broker, Event
from pecmp_runtime.events.client import Publisher

_FAMILIES = {
    "mqtt_connected": ("1 while the agent is connected to the broker.", ()),
    "mqtt_events_published_total": ("Events that the broker confirmed.", ()),
    "mqtt_events_dropped_total": ("Events pushed out of the full queue for the broker.", ()),
}


def publisher_for(
    broker: Broker, hosts: Sequence[BpfHost], registry: CollectorRegistry
) -> Publisher:
    """It is handed the hosts' events from now on, and sends them once it runs."""
    publisher = Publisher(broker)
    registry.register(_PublisherCollector(publisher, [host.node for host in hosts]))
    for host in hosts:
        _forward(host.events, publisher)
    return publisher


def _forward(log: kernel.EventLog, publisher: Publisher) -> None:
    cursor = 0

    def pass_on() -> None:
        nonlocal cursor
        page, boot = log.read(cursor, log.end), time.time() - time.monotonic()
        cursor = page.cursor
        moves = (event for event in page.events if event.kind is not kernel.EventKind.SUBFLOW)
        publisher.publish(_public(event, boot) for event in moves)

    log.listeners.append(pass_on)
    pass_on()  # what happened while no agent ran


def _public(event: kernel.Event, boot: float) -> Event:
    return Event(
        event.node,
        round(boot + event.time, 6),
        event.kind,
        event.cause,
        event.protocol,
        event.local,
        event.local_port,
        event.remote,
        event.remote_port,
        event.old_row,
        event.new_row,
        round(event.seconds, 6),
    )


class _PublisherCollector(Collector):
    def __init__(self, publisher: Publisher, nodes: Sequence[str]) -> None:
        self._publisher = publisher
        self._nodes = nodes

    def collect(self) -> Iterator[Metric]:
        publisher, families = self._publisher, new_families(_FAMILIES)
        for node in self._nodes:
            families["mqtt_connected"].add_metric([node], publisher.connected)
            families["mqtt_events_published_total"].add_metric([node], publisher.published[node])
            families["mqtt_events_dropped_total"].add_metric([node], publisher.dropped[node])
        yield from families.values()
