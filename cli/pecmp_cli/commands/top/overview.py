"""Turns two readings of a fabric into states and rates. No I/O."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from prometheus_client.samples import Sample

from pecmp.topology import Link, Topology
from pecmp_controller.drains import link_name
from pecmp_proto.documents import to_plain
from pecmp_proto.v1.operator_pb2 import HistoryEntry, NodeStatus, Status
from pecmp_runtime.node.problems import as_text

_SUSPECTS = "pecmp_controller_suspect_info"


@dataclass(frozen=True)
class Reading:
    time: float  # monotonic
    topology: Topology
    status: Status  # the last that was heard
    answered: bool = True  # whether the controller gave it just now
    history: Sequence[HistoryEntry] = ()
    samples: Sequence[Sample] = ()
    faults: Sequence[str] = ()
    silent: Sequence[str] = ()  # metrics pages that could not be read


@dataclass(frozen=True)
class Direction:
    """What one end of a link sends, per second. None where no switch counts it."""

    node: str
    port: str
    bits: float | None
    ecn_marks: float | None


@dataclass(frozen=True)
class LinkView:
    ends: tuple[Direction, Direction]
    speed: int | None
    state: str  # up, down or drained


@dataclass(frozen=True)
class NodeView:
    name: str
    version: int | None
    state: str  # in sync, impaired, behind, failing or disconnected


@dataclass(frozen=True)
class Flows:
    """Totals since the agents began. A percentile is the upper bound of its bucket, in seconds."""

    connections: int
    hit: int
    recovered: int
    repaths: dict[str, int]  # by cause
    repaths_per_second: float
    median: float | None
    p99: float | None


@dataclass(frozen=True)
class Overview:
    fabric: str
    version: int
    state: str
    notices: list[tuple[str, str]]  # what kind of trouble, and where
    nodes: list[NodeView]
    links: list[LinkView]
    flows: Flows
    hosts: dict[str, Flows]
    history: list[dict[str, str]] = field(default_factory=list)


class _Series:
    """Samples by metric and node, with their growth since the reading before."""

    def __init__(self, before: Reading, now: Reading) -> None:
        self._elapsed = now.time - before.time
        self._earlier = {_key(sample): sample.value for sample in before.samples}
        self._samples: dict[tuple[str, str], list[Sample]] = defaultdict(list)
        for sample in now.samples:
            self._samples[sample.name, sample.labels.get("node", "")].append(sample)

    def of(self, name: str, nodes: Iterable[str]) -> list[Sample]:
        return [sample for node in nodes for sample in self._samples.get((name, node), ())]

    def at_port(self, name: str, node: str, port: str) -> Sample | None:
        found = self.of(f"pecmp_switch_port_{name}", [node])
        return next((sample for sample in found if sample.labels["port"] == port), None)

    def rate(self, sample: Sample) -> float:
        earlier = self._earlier.get(_key(sample), sample.value)
        growth = sample.value - earlier if sample.value >= earlier else sample.value  # a reset
        return growth / self._elapsed if growth else 0.0


def summarise(before: Reading, now: Reading) -> Overview:
    series, status = _Series(before, now), now.status
    hosts = [h.name for h in now.topology.hosts if series.of("pecmp_agent_connections", [h.name])]
    ports_down = {(node.name, port) for node in status.nodes for port in node.ports_down}
    return Overview(
        status.fabric,
        status.version,
        _state(status) if now.answered else "unknown",
        _notices(now),
        [_node(n) for n in status.nodes if n.expected or n.connected or n.drained or n.evicted],
        [_link(link, now, series, ports_down) for link in now.topology.links],
        _flows(series, hosts),
        {host: _flows(series, [host]) for host in hosts},
        [to_plain(entry) for entry in now.history],
    )


def percentile(buckets: Mapping[float, float], share: float) -> float | None:
    """The lowest bound of a cumulative histogram that holds this share. None if it is empty."""
    total = buckets.get(math.inf, 0)
    return min(b for b, count in buckets.items() if count >= share * total) if total else None


def _key(sample: Sample) -> tuple[object, ...]:
    return sample.name, *sample.labels.items()


def _state(status: Status) -> str:
    phase = str(to_plain(Status(phase=status.phase))["phase"]).replace("_", " ")
    return "converged" if status.converged else "not converged" if phase == "idle" else phase


def _notices(now: Reading) -> list[tuple[str, str]]:
    lists = {
        "silent": [*([] if now.answered else ["controller"]), *now.silent],
        "fault": now.faults,
        "lanes out": [f"{s.labels['node']}: {s.value:g}" for s in now.samples if _is_lane_out(s)],
        "suspect": [s.labels["target"] for s in now.samples if s.name == _SUSPECTS],
        "drained": now.status.drained,
        "frozen": now.status.frozen,
        "lagging": now.status.lagging,
        "problem": now.status.problems,
        "warning": now.status.warnings,
        "impaired": [f"{n.name}: {as_text(p)}" for n in now.status.nodes for p in n.problems],
    }
    return [(kind, text) for kind, texts in lists.items() for text in dict.fromkeys(texts)]


def _is_lane_out(sample: Sample) -> bool:
    return sample.name == "pecmp_agent_lanes_out" and sample.value > 0


def _node(node: NodeStatus) -> NodeView:
    synced = "impaired" if node.problems else "in sync"
    state = synced if node.in_sync else "failing" if node.error else "behind"
    return NodeView(node.name, node.version or None, state if node.connected else "disconnected")


def _link(link: Link, now: Reading, series: _Series, ports_down: set[tuple[str, str]]) -> LinkView:
    def direction(node: str, port: str) -> Direction:
        sent, marks = (series.at_port(n, node, port) for n in ("bytes_total", "ecn_marks_total"))
        return Direction(node, port, sent and 8 * series.rate(sent), marks and series.rate(marks))

    a, b = (link.a, link.a_port), (link.b, link.b_port)
    drained = not {link.a, link.b, link_name(link)}.isdisjoint(now.status.drained)
    state = "down" if ports_down & {a, b} else "drained" if drained else "up"
    return LinkView((direction(*a), direction(*b)), link.speed, state)


def _flows(series: _Series, hosts: Sequence[str]) -> Flows:
    def by(label: str, name: str) -> Counter[str]:
        totals: Counter[str] = Counter()
        for sample in series.of(f"pecmp_agent_{name}", hosts):
            totals[sample.labels[label]] += int(sample.value)
        return totals

    buckets = {float(bound): n for bound, n in by("le", "recovery_seconds_bucket").items()}
    return Flows(
        by("node", "connections").total(),
        by("node", "flows_hit_total").total(),
        by("node", "recoveries_total").total(),
        dict((+by("cause", "repaths_total")).most_common()),
        sum(map(series.rate, series.of("pecmp_agent_repaths_total", hosts))),
        percentile(buckets, 0.5),
        percentile(buckets, 0.99),
    )
