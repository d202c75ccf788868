"""The controller's Prometheus metrics."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import drained_names
from pecmp_controller.phases import Checkpoint, Phase
from pecmp_controller.rollout import NodeView
from pecmp_controller.status import is_expected, lagging_hosts
from pecmp_runtime.follower import active_label

_PREFIX = "pecmp_controller"
_DURATION_BUCKETS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics(Collector):
    def __init__(self, conductor: Conductor, registry: CollectorRegistry) -> None:
        self._conductor = conductor
        self._began: float | None = None
        self._changes = Counter(
            f"{_PREFIX}_changes",
            "Changes asked for: applied, unchanged or failed.",
            ["result"],
            registry=registry,
        )
        for result in ("applied", "unchanged", "failed"):
            self._changes.labels(result)
        self._last_ok = Gauge(
            f"{_PREFIX}_last_change_successful", "0 if the last change failed.", registry=registry
        )
        self._last_ok.set(1)
        self._aborts = Counter(f"{_PREFIX}_rollout_aborts", "Aborted rollouts.", registry=registry)
        self._aborts.inc(conductor.rollout.phase is Phase.ABORTING)
        self._duration = Histogram(
            f"{_PREFIX}_rollout_duration_seconds",
            "From staging until the old bank is free.",
            buckets=_DURATION_BUCKETS,
            registry=registry,
        )
        self.sent_bytes = Counter(f"{_PREFIX}_sent_bytes", "Sent to nodes.", registry=registry)
        conductor.on_checkpoint.append(self._observe)
        registry.register(self)

    def count_change(self, result: str) -> None:
        self._changes.labels(result).inc()
        self._last_ok.set(result != "failed")

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread, so it only looks things up and iterates nothing that changes."""
        rollout = self._conductor.rollout
        checkpoint, lagging = rollout.checkpoint, lagging_hosts(rollout)
        live = checkpoint.live
        yield _gauge("version", "The live version.", live.number if live else 0)
        yield _gauge("lagging_hosts", "Hosts that hold the old bank.", len(lagging))
        yield _gauge("problems", "Problems that the status shows.", len(self._conductor.problems))
        phases = _gauge("rollout_phase", "1 for the present phase.", label="phase")
        for phase in Phase:
            phases.add_metric([phase], phase is checkpoint.phase)
        versions = _gauge("node_version", "The active version, as last reported.", label="node")
        connected = _gauge("node_connected", "1 while the node has a session.", label="node")
        lag = _gauge("node_lagging", "1 while the host holds the old bank.", label="node")
        expected = _gauge("node_expected", "1 if rollouts wait for the node.", label="node")
        for node in live.cookies if live else ():
            view = rollout.nodes.get(node) or NodeView()
            label = active_label(view.state)
            versions.add_metric([node], label.version if label else 0)
            connected.add_metric([node], view.connected)
            expected.add_metric([node], bool(live and is_expected(rollout, live, node)))
            if live and node in live.hosts:
                lag.add_metric([node], node in lagging)
        drained = _gauge("drained", "1 while the switch or link is drained.", label="target")
        release = self._conductor.releases.get(live.number) if live else None
        for name in drained_names(release.intent) if release else ():
            drained.add_metric([name], 1)
        yield from (phases, versions, connected, expected, lag, drained)

    def _observe(self, checkpoint: Checkpoint) -> None:
        if checkpoint.phase is Phase.STAGING:
            self._began = time.monotonic()
        elif checkpoint.phase is Phase.ABORTING:
            self._aborts.inc()
            self._began = None
        elif checkpoint.phase is Phase.IDLE and self._began is not None:
            self._duration.observe(time.monotonic() - self._began)


def _gauge(
    name: str, description: str, value: float | None = None, label: str | None = None
) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"{_PREFIX}_{name}", description, value, [label] if label else None)
