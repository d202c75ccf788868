"""The switches' Prometheus metrics, read from the datapaths at each scrape."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pecmp.table import NodeTable
from pecmp_switchemu.counters import COUNTED_ROWS, Drop
from pecmp_switchemu.switch import Switch

_PORT = ("port", "peer")
# The name after `pecmp_switch_`, the help text, and the labels after `node`.
_FAMILIES: dict[str, tuple[str, tuple[str, ...]]] = {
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

_Sample = tuple[str, tuple[str, ...], int]


class SwitchCollector(Collector):
    def __init__(self, switches: Sequence[Switch], datapath: str) -> None:
        self._switches = switches
        self._datapath = datapath

    def collect(self) -> Iterator[Metric]:
        families = {name: _family(name, *rest) for name, rest in _FAMILIES.items()}
        for switch in self._switches:
            families["info"].add_metric((switch.node, self._datapath), 1)
            for name, labels, value in (*_table_samples(switch), *_traffic_samples(switch)):
                families[name].add_metric((switch.node, *labels), value)
        yield from families.values()


def _family(
    name: str, text: str, labels: tuple[str, ...]
) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"pecmp_switch_{name}", text, labels=("node", *labels))


def _table_samples(switch: Switch) -> Iterator[_Sample]:
    state = switch.state()
    active = None if state.active is None else state.banks[state.active]
    yield "version", (), active.version if active else 0
    for bank, table in enumerate(switch.tables):
        if table or not state.banks[bank]:  # an adopted bank's size is not known yet
            for name, value in _table_use(table).items():
                yield name, (str(bank),), value


def _table_use(table: NodeTable | None) -> dict[str, int]:
    routes = table.routes if table else ()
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
