"""The controller's Prometheus metrics."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_runtime.device import active_label

PREFIX = "pecmp_controller"
_DURATION_BUCKETS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class MetricSet(Collector):
    """Counters and histograms, which are kept, and gauges, which `collect` works out each time."""

    def __init__(self, coordinator: Coordinator, registry: CollectorRegistry) -> None:
        self._coordinator, self._registry = coordinator, registry

    def _counter(self, name: str, text: str, **label: Iterable[str]) -> Counter:
        """Each value of the label, if it has one, shows from the start."""
        counter = Counter(f"{PREFIX}_{name}", text, label, registry=self._registry)
        for value in chain(*label.values()):
            counter.labels(value)
        return counter

    def _histogram(self, name: str, text: str, buckets: Sequence[float]) -> Histogram:
        return Histogram(f"{PREFIX}_{name}", text, buckets=buckets, registry=self._registry)


class Metrics(MetricSet):
    def __init__(self, coordinator: Coordinator, registry: CollectorRegistry) -> None:
        super().__init__(coordinator, registry)
        self._began: float | None = None
        self._last_ok = True
        text = "Changes asked for: applied, unchanged or failed."
        self._changes = self._counter("changes", text, result=("applied", "unchanged", "failed"))
        self._aborts = self._counter("rollout_aborts", "Aborted rollouts.")
        self._aborts.inc(coordinator.rollout.phase is Phase.ABORTING)
        text = "From staging until the old bank is free."
        self._duration = self._histogram("rollout_duration_seconds", text, _DURATION_BUCKETS)
        self.sent_bytes = self._counter("sent_bytes", "Sent to nodes.")
        coordinator.on_checkpoint.append(self._observe)
        registry.register(self)

    def count_change(self, result: str) -> None:
        self._changes.labels(result).inc()
        self._last_ok = result != "failed"

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread, so it only looks things up and iterates nothing that changes."""
        rollout = self._coordinator.rollout
        checkpoint, lagging = rollout.checkpoint, rollout.lagging_hosts
        live = checkpoint.live
        yield gauge("version", "The live version.", live.number if live else 0)
        yield gauge("last_change_successful", "0 if the last change failed.", self._last_ok)
        yield gauge("lagging_hosts", "Hosts that hold the old bank.", len(lagging))
        frozen = self._coordinator.frozen()
        yield gauge("frozen_switches", "Silent switches in service with older tables.", len(frozen))
        yield gauge("problems", "Problems that the status shows.", len(self._coordinator.problems))
        standbys = self._coordinator.roster.standbys
        yield gauge("standbys", "Controllers that are ready to take the lead.", len(standbys))
        phases = ((phase, phase is checkpoint.phase) for phase in Phase)
        yield gauges("rollout_phase", "1 for the present phase.", "phase", phases)
        nodes = live.cookies if live else {}
        labels = ((node, active_label(rollout.view(node).state)) for node in nodes)
        versions = ((node, label.version if label else 0) for node, label in labels)
        yield gauges("node_version", "The active version, as last reported.", "node", versions)
        connected = ((node, rollout.view(node).connected) for node in nodes)
        yield gauges("node_connected", "1 while the node has a session.", "node", connected)
        expected = ((node, rollout.is_expected(live, node)) for node in nodes if live)
        yield gauges("node_expected", "1 if rollouts wait for the node.", "node", expected)
        problems = ((node, len(self._coordinator.problems_of(node))) for node in nodes)
        yield gauges(
            "node_problems",
            "What the node cannot repair, or a check finds it doing wrong.",
            "node",
            problems,
        )
        lag = ((node, node in lagging) for node in nodes if live and node in live.hosts)
        yield gauges("node_lagging", "1 while the host holds the old bank.", "node", lag)
        drained = ((name, 1) for name in (live.drained if live else ()))
        yield gauges("drained", "1 while the switch or link is drained.", "target", drained)

    def _observe(self, checkpoint: Checkpoint) -> None:
        if checkpoint.phase is Phase.STAGING:
            self._began = time.monotonic()
        elif checkpoint.phase is Phase.ABORTING:
            self._aborts.inc()
            self._began = None
        elif checkpoint.phase is Phase.IDLE and self._began is not None:
            self._duration.observe(time.monotonic() - self._began)


def gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value)


def gauges(name: str, text: str, label: str, samples: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=[label])
    for key, value in samples:
        family.add_metric([key], value)
    return family
