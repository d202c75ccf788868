"""Metrics of probing, healing and the events that set them off."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.coordination.metrics import PREFIX, MetricSet, gauge, gauges
from pecmp_controller.drains import Part, part_names
from pecmp_controller.healing.survey import Survey, suspects_of
from pecmp_proto.v1.probe_pb2 import Suspect

if TYPE_CHECKING:
    from pecmp_runtime.events.client import Subscriber

_DECISIONS = ("drain", "restore", "refuse")
_DRAIN_BUCKETS = (0.25, 0.5, 0.75, 1, 2.5, 5, 10, 30, 60)


class HealingMetrics(MetricSet):
    def __init__(self, coordinator: Coordinator, registry: CollectorRegistry) -> None:
        super().__init__(coordinator, registry)
        self.subscriber: Subscriber | None = None
        self.refused: frozenset[frozenset[Part]] = frozenset()  # drains, while their faults last
        self._suspects: list[tuple[Suspect, int]] = []  # with the rounds that it took to see them
        text = "Surveys by probes, by trigger: operator, events or watch."
        self._surveys = self._counter("surveys", text, trigger=("operator", "events", "watch"))
        self._sent = self._counter("probes_sent", "Probes that agents sent.")
        self._lost = self._counter("probes_lost", "Probes that never arrived.")
        text = "Decisions of auto-drain: drain, restore or refuse."
        self.decisions = self._counter("heal_decisions", text, decision=_DECISIONS)
        text = "From a burst of events to the end of the rollout that drains the fault."
        self.drain_seconds = self._histogram("heal_drain_seconds", text, _DRAIN_BUCKETS)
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
        fresh, numbered = list(found), max((suspect.fault for suspect, _ in kept), default=0)
        for suspect in fresh:
            suspect.fault += numbered  # apart from the faults of earlier surveys
        self._suspects = [*kept, *((suspect, survey.rounds) for suspect in fresh)]

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread, so it iterates only what is replaced whole."""
        live, suspects = self._coordinator.live, [suspect for suspect, _ in self._suspects]
        accused = {node for suspect in suspects for node in suspect.nodes}
        nodes = ((node, node in accused) for node in (live.plan.topology.nodes if live else ()))
        yield gauges("suspect", "1 if probes accuse the node or a link of it.", "node", nodes)
        text = "1 for each switch or link that the latest probes accuse."
        info = GaugeMetricFamily(f"{PREFIX}_suspect_info", text, labels=["kind", "target"])
        for kind, name in dict.fromkeys((suspect.kind, suspect.name) for suspect in suspects):
            info.add_metric([kind, name.removeprefix(f"{kind} ")], 1)
        yield info
        hosts = live.hosts if live else frozenset()
        of_hosts = {s.fault for s in suspects if not hosts.isdisjoint(s.nodes)}
        text = "Faults that probes have located, but for those that may be a host's own link."
        yield gauge("fabric_faults", text, len({s.fault for s in suspects} - of_hosts))
        text = "Faults that are still in service because their drain was refused or failed."
        yield gauge("drains_refused", text, len(self.refused))
        held = part_names(live.intent, live.auto_drained) if live else ()
        text = "1 for each switch or link that auto-drain holds."
        yield gauges("auto_drained", text, "target", ((name, 1) for name in held))
        if events := self.subscriber:
            text = "1 while the controller is subscribed to events."
            yield gauge("mqtt_connected", text, events.connected)
            for name, text, value in (
                ("events_received", "Events received from agents.", events.received),
                ("messages_malformed", "MQTT messages ignored for their form.", events.malformed),
                ("messages_dropped", "MQTT messages that found the queue full.", events.dropped),
            ):
                yield CounterMetricFamily(f"{PREFIX}_mqtt_{name}", text, value)
