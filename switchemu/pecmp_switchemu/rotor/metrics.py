"""The counters of rotor nodes as Prometheus metrics."""

from collections.abc import Iterator, Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pecmp_switchemu.rotor.counters import Counters, Drop, Reroute
from pecmp_switchemu.rotor.node import RotorNode


class RotorCollector(Collector):
    def __init__(self, nodes: Sequence[RotorNode]) -> None:
        self._nodes = nodes

    def collect(self) -> Iterator[Metric]:
        if nodes := {node.name: node.counters for node in self._nodes if node.optics}:
            yield from _families(nodes)


def _families(nodes: Mapping[str, Counters]) -> Iterator[Metric]:
    """Runs in the metrics thread, so it copies each Counter before it walks it."""

    def counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
        return CounterMetricFamily(f"pecmp_rotor_{name}", text, labels=["node", *labels])

    packets = counter("delivered_packets", "Packets that reached this ToR.", "bucket", "hops")
    size = counter("delivered_bytes", "Bytes that reached this ToR.", "bucket", "hops")
    waited = counter("waited_slices", "Slice changes that they spent on the way.", "bucket")
    reroutes = counter("reroutes", "Packets given a new path here.", "reason")
    drops = counter("drops", "Packets dropped here.", "reason")
    backups = counter("backup_packets", "Packets sent round a failure.")
    sent = counter("sent_packets", "Packets sent into a circuit.")
    late = counter("late_seconds", "How much later than due the emulator sent them, summed.")
    failed = GaugeMetricFamily(
        "pecmp_rotor_failed_circuits", "Circuits of a cycle known to have failed.", labels=["node"]
    )
    for node, own in nodes.items():
        for family, counts in ((packets, own.packets), (size, own.bytes)):
            for (bucket, hops), count in dict(counts).items():
                family.add_metric([node, str(bucket), str(hops)], count)
        for bucket, count in dict(own.waited).items():
            waited.add_metric([node, str(bucket)], count)
        for cause in Reroute:
            reroutes.add_metric([node, cause], own.reroutes[cause])
        for reason in Drop:
            drops.add_metric([node, reason], own.drops[reason])
        backups.add_metric([node], own.backups)
        sent.add_metric([node], own.sent)
        late.add_metric([node], own.late_ns / 1e9)
        failed.add_metric([node], own.failed_circuits)
    yield from (packets, size, waited, reroutes, drops, backups, sent, late, failed)
