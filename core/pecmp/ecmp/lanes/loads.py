"""The load that lanes put on each link, beside plain ECMP's, if all hosts talk to all alike.

What passes a node is a step function over the destinations, which a regular fabric keeps short.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cache
from itertools import accumulate
from math import sqrt
from statistics import fmean
from typing import NamedTuple

from pecmp.ecmp.groups import Groups
from pecmp.ecmp.offset_rows import OffsetRows
from pecmp.spans import Spans
from pecmp.table import Group
from pecmp.topology import Topology

_NOTHING, _NEXT_TO_NOTHING = 1e-10, 1e-7  # what rounding leaves of a step, and of a sum of steps

Steps = dict[int, float]  # by destination: how much more goes there than to the one before
NextHops = tuple[tuple[str, float], ...]  # each with its share
Loads = dict[tuple[str, int], float]  # by node and port


class Balance(NamedTuple):
    """Of the ratios between a link's load under lanes and under row 0."""

    least: float
    most: float
    busiest: tuple[str, str]
    spread: float  # their root mean square distance from 1

    @property
    def worst(self) -> float:
        return max(self.most - 1, 1 - self.least)


def balance(topology: Topology, offsets: OffsetRows, plain: Loads) -> Balance:
    lanes = [_link_loads(topology, offsets, lane) for lane in offsets.lanes]
    # Rounded, so that the order of the additions cannot change a plan's notes.
    ratios = {
        link: round(sum(own.get(link, 0) for own in lanes) / len(lanes) / load, 6)
        for link, load in plain.items()
    }
    if not ratios:
        return Balance(1, 1, ("", ""), 0)
    most = max(ratios.values())
    node, port = min(link for link, ratio in ratios.items() if ratio == most)
    spread = sqrt(fmean((ratio - 1) ** 2 for ratio in ratios.values()))
    return Balance(min(ratios.values()), most, (node, topology.ports[node][port].peer), spread)


def plain_loads(topology: Topology, groups: Groups) -> Loads:
    rows = {node: [(own, (m.slots,)) for own, m in entries] for node, entries in groups.items()}
    return _link_loads(topology, OffsetRows(rows, 1), 0)


def _link_loads(topology: Topology, offsets: OffsetRows, selector: int) -> Loads:
    loads: Loads = defaultdict(float)
    shares_of, hosts = cache(_shares), {host.name for host in topology.hosts}
    waiting: dict[str, Steps] = defaultdict(_steps)
    for name, index in topology.destination_index.items():
        for at, step in (0, 1), (index, -1), (index + 1, 1):
            waiting[name][at] += step
    while waiting:
        # The nodes of a tier mostly share their next hops, so what they send is added up first.
        sent: dict[NextHops, Steps] = defaultdict(_steps)
        for node, steps in waiting.items():
            ports = topology.ports[node]
            edges = sorted(at for at, step in steps.items() if abs(step) > _NOTHING)
            levels = [0.0, *accumulate(steps[at] for at in edges)]
            edges.append(len(topology.destinations))  # so that `_runs` finds an end to the last
            for destinations, rows in offsets.by_node[node]:
                if runs := _runs(edges, levels, destinations):
                    shares = shares_of(rows[selector if len(rows) > 1 else 0])
                    together, volume = sent[tuple((ports[p].peer, s) for p, s in shares)], 0.0
                    for start, stop, level in runs:
                        together[start] += level
                        together[stop] -= level
                        volume += (stop - start) * level
                    for port, share in shares:
                        loads[node, port] += share * volume
        waiting = _handed_on(sent, hosts)
    return loads


def _handed_on(sent: Mapping[NextHops, Steps], hosts: set[str]) -> dict[str, Steps]:
    waiting: dict[str, Steps] = defaultdict(_steps)
    for peers, steps in sent.items():
        for peer, share in peers:
            if peer not in hosts:
                onward = waiting[peer]
                for at, step in steps.items():
                    onward[at] += share * step
    return waiting


def _steps() -> Steps:
    return defaultdict(float)


def _shares(row: Group) -> list[tuple[int, float]]:
    return [(port, slots / len(row)) for port, slots in Counter(row).items()]


def _runs(edges: list[int], levels: list[float], within: Spans) -> list[tuple[int, int, float]]:
    """Each run of destinations that all get the same traffic, and how much."""
    runs = []
    for start, stop in within:
        position = bisect_right(edges, start)
        while start < stop:
            end = edges[position] if edges[position] < stop else stop
            if (level := levels[position]) > _NEXT_TO_NOTHING:
                runs.append((start, end, level))
            start, position = end, position + 1
    return runs
