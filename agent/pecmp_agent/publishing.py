"""Passes the hosts' events on to the broker. They are history by then: the kernel has acted."""

import time
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pecmp_agent import events as kernel
from pecmp_agent.host import BpfHost
from pecmp_runtime.events import Broker, Event
from pecmp_runtime.events.client import Publisher


async def publish_events(
    broker: Broker, hosts: Sequence[BpfHost], registry: CollectorRegistry
) -> None:
    publisher = Publisher(broker)
    registry.register(_PublisherCollector(publisher, [host.node for host in hosts]))
    for host in hosts:
        _forward(host.events, publisher)
    await publisher.run()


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
        prefix, labels = "pecmp_agent_mqtt", ["node"]
        connected = GaugeMetricFamily(
            f"{prefix}_connected", "1 while the agent is connected to the broker.", labels=labels
        )
        published = CounterMetricFamily(
            f"{prefix}_events_published", "Events that the broker confirmed.", labels=labels
        )
        dropped = CounterMetricFamily(
            f"{prefix}_events_dropped",
            "Events pushed out of the full queue for the broker.",
            labels=labels,
        )
        for node in self._nodes:
            connected.add_metric([node], self._publisher.connected)
            published.add_metric([node], self._publisher.published[node])
            dropped.add_metric([node], self._publisher.dropped[node])
        yield from (connected, published, dropped)
