"""The switches' Prometheus metrics, read from the datapaths at each scrape."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pecmp.table import NodeTable
from pecmp_runtime.device import active_label
from pecmp_switchemu.datapath import COUNTED_ROWS, Drop
from pecmp_switchemu.reference.datapath import ScapyDatapath
from pecmp_switchemu.rotor import tor
from pecmp_switchemu.switch import Switch

# By the name after the prefix: the help text, and the labels after `node`.
_Families = dict[str, tuple[str, tuple[str, ...]]]
_Sample = tuple[str, tuple[str, ...], float]

_PORT = ("port", "peer")
_SWITCH_FAMILIES: _Families = {
    "info": ("The switch's datapath.", ("datapath",)),
    "version": ("The version of the active bank; 0 before the first commit.", ()),
    "table_prefixes": ("Prefixes in a bank.", ("bank",)),
    "table_groups": ("Distinct groups of more than one slot in a bank.", ("bank",)),
    "table_members": ("Slots of those groups.", ("bank",)),
    "port_up": ("1 if the port has carrier and knows its peer's MAC address.", _PORT),
    "port_packets_total": ("Packets forwarded to the port.", _PORT),
    "port_bytes_total": ("Bytes forwarded to the port, Ethernet headers included.", _PORT),
    "port_ecn_marks_total": ("Packets marked CE at the port.", _PORT),
    "port_queue_bytes": ("Bytes that wait at a shaped port.", _PORT),
    "row_packets_total": ("Packets forwarded, by the selector that chose their row.", ("row",)),
    "drops_total": ("Frames that were not forwarded.", ("reason",)),
    "icmp_errors_total": ("ICMP errors that were due.", ("outcome",)),
    "punts_total": ("Frames that the BPF program left to the daemon.", ()),
}
_ROTOR_FAMILIES: _Families = {
    "delivered_packets_total": ("Packets that reached this ToR.", ("bucket", "hops")),
    "delivered_bytes_total": ("Bytes that reached this ToR.", ("bucket", "hops")),
    "waited_slices_total": ("Slice changes that they spent on the way.", ("bucket",)),
    "reroutes_total": ("Packets given a new path here.", ("reason",)),
    "drops_total": ("Packets dropped here.", ("reason",)),
    "backup_packets_total": ("Packets sent round a failure.", ()),
    "sent_packets_total": ("Packets sent into a circuit.", ()),
    "late_seconds_total": ("How much later than due the emulator sent them, summed.", ()),
    "failed_circuits": ("Circuits of a cycle known to have failed.", ()),
}


class SwitchCollector(Collector):
    def __init__(self, switches: Sequence[Switch], datapath: str) -> None:
        self._switches = switches
        self._datapath = datapath

    def collect(self) -> Iterator[Metric]:
        info: _Sample = "info", (self._datapath,), 1
        switches = {
            s.node: (info, *_table_samples(s), *_traffic_samples(s)) for s in self._switches
        }
        yield from _metrics("pecmp_switch", _SWITCH_FAMILIES, switches)
        nodes = (s.datapath.rotor for s in self._switches if isinstance(s.datapath, ScapyDatapath))
        if rotors := {node.name: _rotor_samples(node.counters) for node in nodes if node.optics}:
            yield from _metrics("pecmp_rotor", _ROTOR_FAMILIES, rotors)


def _metrics(
    prefix: str, families: _Families, samples: Mapping[str, Iterable[_Sample]]
) -> Iterable[Metric]:
    metrics = {
        name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
            f"{prefix}_{name}", text, labels=("node", *labels)
        )
        for name, (text, labels) in families.items()
    }
    for node, own in samples.items():
        for name, labels, value in own:
            metrics[name].add_metric((node, *labels), value)
    return metrics.values()


def _table_samples(switch: Switch) -> Iterator[_Sample]:
    state = switch.state()
    active = active_label(state)
    yield "version", (), active.version if active else 0
    for bank, table in enumerate(switch.tables):
        if table or not state.banks[bank]:  # an adopted bank's size is not known yet
            for name, value in _table_use(table).items():
                yield name, (str(bank),), value


def _table_use(table: NodeTable | None) -> dict[str, int]:
    routes = table.all_routes if table else ()
    groups = {row for route in routes for row in route.matrix.rows if len(row) > 1}
    return {
        "table_prefixes": sum(len(route.prefixes) for route in routes),
        "table_groups": len(groups),
        "table_members": sum(map(len, groups)),
    }


def _traffic_samples(switch: Switch) -> Iterator[_Sample]:
    counters = switch.datapath.counters()
    for name, port in switch.ports.items():
        labels = name, port.spec.peer
        yield "port_up", labels, port.live
        yield "port_packets_total", labels, counters.packets[name]
        yield "port_bytes_total", labels, counters.bytes[name]
        if port.queue:
            yield "port_ecn_marks_total", labels, counters.marks[name]
            yield "port_queue_bytes", labels, counters.queue_bytes[name]
    for row in sorted({0, *counters.rows}):
        label = str(row) if row < COUNTED_ROWS else f"{COUNTED_ROWS}+"
        yield "row_packets_total", (label,), counters.rows[row]
    for reason in Drop:
        yield "drops_total", (reason,), counters.drops[reason]
    yield "icmp_errors_total", ("sent",), counters.icmp_sent
    yield "icmp_errors_total", ("rate_limited",), counters.icmp_limited
    yield "punts_total", (), counters.punts


def _rotor_samples(counters: tor.Counters) -> Iterator[_Sample]:
    """Runs in the metrics thread, so it copies each Counter before it walks it."""
    for unit, counts in ("packets", counters.packets), ("bytes", counters.bytes):
        for (bucket, hops), count in dict(counts).items():
            yield f"delivered_{unit}_total", (str(bucket), str(hops)), count
    for bucket, count in dict(counters.waited).items():
        yield "waited_slices_total", (str(bucket),), count
    for cause in tor.Reroute:
        yield "reroutes_total", (cause,), counters.reroutes[cause]
    for reason in tor.Drop:
        yield "drops_total", (reason,), counters.drops[reason]
    yield "backup_packets_total", (), counters.backups
    yield "sent_packets_total", (), counters.sent
    yield "late_seconds_total", (), counters.late_ns / 1e9
    yield "failed_circuits", (), counters.failed_circuits
