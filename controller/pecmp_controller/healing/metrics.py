"""Metrics of probing, healing and the events that set them off."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import part_names
from pecmp_controller.healing.findings import suspects_of
from pecmp_controller.healing.survey import Survey
from pecmp_proto.v1.probe_pb2 import Suspect

if TYPE_CHECKING:
    from pecmp_runtime.events.client import Subscriber

_PREFIX = "pecmp_controller"
_DRAIN_BUCKETS = (0.25, 0.5, 0.75, 1, 2.5, 5, 10, 30, 60)


class HealingMetrics(Collector):
    def __init__(self, conductor: Conductor, registry: CollectorRegistry) -> None:
        self.subscriber: Subscriber | None = None
        self._conductor = conductor
        self._suspects: list[tuple[Suspect, int]] = []  # with the rounds that it took to see them

        def counter(name: str, text: str, label: str = "", *values: str) -> Counter:
            made = Counter(f"{_PREFIX}_{name}", text, [label] if label else [], registry=registry)
            for value in values:
                made.labels(value)
            return made

        self._surveys = counter(
            "surveys",
            "Surveys by probes, by trigger: operator, events or watch.",
            "trigger",
            "operator",
            "events",
            "watch",
        )
        self._sent = counter("probes_sent", "Probes that agents sent.")
        self._lost = counter("probes_lost", "Probes that never arrived.")
        self.decisions = counter(
            "heal_decisions",
            "Decisions of auto-drain: drain, restore or refuse.",
            "decision",
            "drain",
            "restore",
            "refuse",
        )
        self.drain_seconds = Histogram(
            f"{_PREFIX}_heal_drain_seconds",
            "From a burst of events to the end of the rollout that drains the fault.",
            buckets=_DRAIN_BUCKETS,
            registry=registry,
        )
        registry.register(self)

    def observe(self, survey: Survey, trigger: str) -> None:
        self._surveys.labels(trigger).inc()
        self._sent.inc(survey.sent)
        self._lost.inc(survey.lost)
        # A short survey cannot clear light loss that a longer one found.
        kept = [
            (suspect, rounds)
            for suspect, rounds in self._suspects
            if suspect.symptom == "loss" and 2 * survey.rounds < rounds
        ]
        named = {suspect.name for suspect, _ in kept}
        found = (suspect for suspect in suspects_of(survey) if suspect.name not in named)
        self._suspects = [*kept, *((suspect, survey.rounds) for suspect in found)]

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread, so it iterates only what is replaced whole."""
        live, suspects = self._conductor.live, [suspect for suspect, _ in self._suspects]
        accused = {node for suspect in suspects for node in suspect.nodes}
        by_node = _gauge("suspect", "1 if probes accuse the node or a link of it.", "node")
        for node in live.plan.topology.nodes if live else ():
            by_node.add_metric([node], node in accused)
        info = _gauge(
            "suspect_info",
            "1 for each switch or link that the latest probes accuse.",
            "kind",
            "target",
        )
        for kind, name in dict.fromkeys((suspect.kind, suspect.name) for suspect in suspects):
            info.add_metric([kind, name.removeprefix(f"{kind} ")], 1)
        drained = _gauge(
            "auto_drained", "1 for each switch or link that auto-drain holds.", "target"
        )
        for name in part_names(live.intent, live.record.auto_drained) if live else ():
            drained.add_metric([name], 1)
        yield from (by_node, info, drained)
        if events := self.subscriber:
            yield GaugeMetricFamily(
                f"{_PREFIX}_mqtt_connected",
                "1 while the controller is subscribed to events.",
                events.connected,
            )
            for name, text, value in (
                ("events_received", "Events received from agents.", events.received),
                ("messages_malformed", "MQTT messages ignored for their form.", events.malformed),
                ("messages_dropped", "MQTT messages that found the queue full.", events.dropped),
            ):
                yield CounterMetricFamily(f"{_PREFIX}_mqtt_{name}", text, value)


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"{_PREFIX}_{name}", text, labels=labels)
