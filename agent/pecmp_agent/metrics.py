"""The agents' Prometheus metrics. The kernel counts, so they miss nothing while no daemon runs."""

import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from pecmp_agent.bpf import structs
from pecmp_agent.events import Cause
from pecmp_agent.health.lane import HORIZON, Verdict
from pecmp_agent.health.service import PathHealth
from pecmp_agent.host import BpfHost, Host
from pecmp_runtime.device import active_label

_Family = CounterMetricFamily | GaugeMetricFamily
_FAMILIES: dict[str, tuple[str, tuple[str, ...]]] = {
    "version": ("The version of the active bank; 0 before the first commit.", ()),
    "connections": ("Open TCP connections that are able to fail over.", ()),
    "connections_opened_total": ("TCP connections that the host's sockets opened in scope.", ()),
    "timeouts_total": ("Retransmission timeouts of connections in scope.", ()),
    "flows_hit_total": ("Stalls that led to a re-path; each counts once, however long.", ()),
    "repaths_total": ("Changes of row on this end's initiative that were sent.", ("cause",)),
    "follows_total": ("Changes of row that followed the peer.", ()),
    "recoveries_total": ("Stalls that ended.", ()),
    "events_dropped_total": ("Events that found the kernel's queue full.", ()),
    "steerings": ("Pins, sprays and MPTCP peers, by whether a path exists.", ("state",)),
    "lanes_out": ("Lanes that path health holds out of service, once for each peer.", ()),
    "lanes_taken_out_total": ("Times that a lane was found bad toward a peer.", ("cause",)),
    "lane_detours_total": ("Times that traffic to a peer left a lane, even on suspicion.", ()),
    "lane_peers": ("Addresses that are being probed, by whether they answer.", ("state",)),
    "lane_probes_total": ("Probes of lanes that were sent.", ()),
    "lane_probes_missed_total": ("Probes that were overdue while another lane's came back.", ()),
    "lane_cpu_seconds_total": ("CPU time of the thread that probes the lanes.", ()),
}
_BOUNDS = (*(str(2**power / 1000) for power in range(structs.RECOVERY_BUCKETS - 1)), "+Inf")
_CHEAP_COUNT_SECONDS = 0.05
_REST = 100  # a dearer count is repeated only after so many times as long


def new_families(table: Mapping[str, tuple[str, tuple[str, ...]]]) -> dict[str, _Family]:
    """From each name after `pecmp_agent_`, with its help text and its labels after `node`."""
    return {
        name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
            f"pecmp_agent_{name}", text, labels=("node", *labels)
        )
        for name, (text, labels) in table.items()
    }


class AgentCollector(Collector):
    def __init__(self, hosts: Sequence[Host]) -> None:
        self._hosts = hosts
        self._counts: dict[str, tuple[int, float]] = {}  # by host, with the time until which

    def collect(self) -> Iterator[Metric]:
        families = new_families(_FAMILIES)
        recovery = HistogramMetricFamily(
            "pecmp_agent_recovery_seconds",
            "From a connection's last progress to the first answer after its re-path.",
            labels=("node",),
        )
        for host in self._hosts:
            label = active_label(host.state())
            families["version"].add_metric((host.node,), label.version if label else 0)
            if isinstance(host, BpfHost):
                families["connections"].add_metric((host.node,), self._protected(host))
                counters = host.datapath.counters()
                for name, labels, value in (*_samples(host, counters), *_lanes(host.health)):
                    families[name].add_metric((host.node, *labels), value)
                buckets = list(zip(_BOUNDS, accumulate(counters.recoveries), strict=True))
                recovery.add_metric((host.node,), buckets, counters.recovery_ns / 1e9)
        yield from (*families.values(), recovery)

    def _protected(self, host: BpfHost) -> int:
        """Counting means reading every socket, which spares them all work when they open."""
        count, good_until = self._counts.get(host.node, (0, 0.0))
        if time.monotonic() >= good_until:
            began = time.thread_time()
            count = host.census().count_protected()
            if (work := time.thread_time() - began) > _CHEAP_COUNT_SECONDS:
                self._counts[host.node] = count, time.monotonic() + _REST * work
        return count


def _samples(
    host: BpfHost, counters: structs.Counters
) -> Iterator[tuple[str, tuple[str, ...], int]]:
    moves = dict(zip(Cause, counters.moves, strict=False))
    yield "connections_opened_total", (), counters.opened
    yield "timeouts_total", (), counters.timeouts
    yield "flows_hit_total", (), counters.flows_hit
    yield "follows_total", (), moves.pop(Cause.PEER)
    yield from (("repaths_total", (c,), count) for c, count in moves.items() if c is not Cause.NONE)
    yield "recoveries_total", (), sum(counters.recoveries)
    yield "events_dropped_total", (), counters.events_dropped
    lost = len(host.steerings.lost())
    yield "steerings", ("ok",), len(host.steerings.all) - lost
    yield "steerings", ("lost",), lost


def _lanes(health: PathHealth) -> Iterator[tuple[str, tuple[str, ...], float]]:
    tally, peers, now = health.tally, health.peers, time.monotonic()
    silent = sum(now - (peer.unanswered_since or now) > HORIZON for peer in peers)
    yield "lanes_out", (), sum(len(peer.finding.verdicts) for peer in peers)
    yield from (("lanes_taken_out_total", (one,), tally.verdicts[one]) for one in Verdict)
    yield "lane_detours_total", (), tally.detours
    yield "lane_peers", ("answering",), len(peers) - silent
    yield "lane_peers", ("silent",), silent
    yield "lane_probes_total", (), tally.probes
    yield "lane_probes_missed_total", (), tally.missed
    yield "lane_cpu_seconds_total", (), health.cpu_seconds
