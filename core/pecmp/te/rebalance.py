"""Rounds groups to whole slots with an eye on the links.

Reduction fits each group alone. A link carries the errors of all groups that use it, and of those
upstream, and among a thousand links some are unlucky. So slots then move within their groups, one
at a time, away from links that are above the solution's worst. Groups never grow, and use only
next hops that the solution has, so they still fit and cannot loop.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from pecmp import spans
from pecmp.compiler.hops import HopRows
from pecmp.compiler.members import Groups
from pecmp.compiler.shortest import shortest_routing
from pecmp.compiler.weighting import GroupFitter
from pecmp.routing import NextHops, Routing
from pecmp.te.network import Floats
from pecmp.topology import Topology
from pecmp.weights import Algorithm

Tree = Mapping[str, NextHops]
"""Each node's wanted flows toward one target, in bit/s."""

_GOOD_ENOUGH = 1.01  # the worst link, over the solution's
_SWEEPS = 6
_MAX_CELLS = 200_000_000  # groups times ports; a sweep works on a matrix of this size in all


@dataclass
class _Group:
    wanted: NextHops
    cables: list[int]
    peers: list[str]
    slots: Floats
    entering: float  # the traffic that starts here
    movable: bool  # a group that shares its table entries with another must stay like it


def rebalance(topology: Topology, routing: Routing, trees: Sequence[Tree], worst: float) -> Routing:
    """`routing` with whole weights that fit the tables; as it is, if reduction alone does well."""
    limited = any(s.table.members or s.table.groups for s in topology.switches)
    cells = sum(map(len, trees)) * 2 * len(topology.links)
    if not limited or not 0 < cells <= _MAX_CELLS:
        return routing
    hops = HopRows(topology, shortest_routing(topology, use_drained=True))
    fitted = GroupFitter(topology, hops, Algorithm.OPTIMAL).groups(routing)
    balancer = _Balancer(topology, fitted, trees, worst)
    if balancer.is_good_enough():
        return routing
    for _ in range(_SWEEPS):
        if not balancer.sweep() or balancer.is_good_enough():
            break
    moved = balancer.next_hops()
    return {
        node: overlay(moved[node], [NextHops(to, m.ports, m.weights) for to, m in entries])
        for node, entries in fitted.items()
    }


def overlay(own: Sequence[NextHops], others: Sequence[NextHops]) -> tuple[NextHops, ...]:
    """`own` where it applies, else `others`, with one entry for all that leave alike."""
    taken = spans.to_bits(spans.merge(span for entry in own for span in entry.destinations))
    bits_by_hops: dict[tuple[tuple[int, ...], tuple[float, ...] | None], int] = defaultdict(int)
    for entries, mask in ((own, taken), (others, ~taken)):
        for entry in entries:
            weights = entry.weights if len(entry.ports) > 1 else None
            bits_by_hops[entry.ports, weights] |= spans.to_bits(entry.destinations) & mask
    merged = (NextHops(spans.from_bits(bits), *hops) for hops, bits in bits_by_hops.items() if bits)
    return tuple(sorted(merged, key=lambda entry: entry.destinations))


class _Balancer:
    def __init__(
        self, topology: Topology, fitted: Groups, trees: Sequence[Tree], worst: float
    ) -> None:
        self._topology, self._fitted = topology, fitted
        cables = [(node, i) for node, ports in topology.ports.items() for i in range(len(ports))]
        self._cable = {cable: number for number, cable in enumerate(cables)}
        speeds = np.array([topology.ports[node][i].link.speed or np.inf for node, i in cables])
        self._per_bit = 1 / (speeds * worst)  # loads are counted so that the solution's worst is 1
        self._uses = {
            node: Counter(members for _, members in entries) for node, entries in fitted.items()
        }
        self._trees = [self._groups(tree) for tree in trees]
        self._load = np.zeros(len(cables))
        for groups in self._trees:
            footprint = self._footprints(groups)
            self._load += sum(group.entering * footprint[node] for node, group in groups.items())

    def is_good_enough(self) -> bool:
        return bool(self._load.max() <= _GOOD_ENOUGH)

    def sweep(self) -> bool:
        """Visits every group, upstream first, and says whether any slot moved."""
        moved = False
        for groups in self._trees:
            footprint, traffic = self._footprints(groups), defaultdict[str, float](float)
            for node, group in groups.items():
                per_slot = (traffic[node] + group.entering) / group.slots.sum()
                if group.movable and per_slot > 0:
                    moved |= self._improve(group, per_slot * self._by_port(group, footprint))
                for peer, slots in zip(group.peers, group.slots, strict=True):
                    traffic[peer] += per_slot * slots
        return moved

    def next_hops(self) -> Mapping[str, list[NextHops]]:
        own = defaultdict(list)
        for node, group in (item for groups in self._trees for item in groups.items()):
            used = np.flatnonzero(group.slots)
            ports = tuple(group.wanted.ports[i] for i in used)
            own[node].append(
                NextHops(group.wanted.destinations, ports, tuple(group.slots[used].tolist()))
            )
        return own

    def _groups(self, tree: Tree) -> dict[str, _Group]:
        """Upstream first."""
        groups, arriving = {}, defaultdict[str, float](float)
        ports = self._topology.ports
        peers = {node: [ports[node][port].peer for port in tree[node].ports] for node in tree}
        for node in reversed(list(TopologicalSorter(peers).static_order())):
            if not (wanted := tree.get(node)):
                continue
            flows, first = wanted.weights or (), wanted.destinations[0][0]
            to, members = next(own for own in self._fitted[node] if spans.contains(own[0], first))
            is_alone = to == wanted.destinations and self._uses[node][members] == 1
            slots = dict(zip(members.ports, members.weights, strict=True))
            groups[node] = _Group(
                wanted,
                [self._cable[node, port] for port in wanted.ports],
                peers[node],
                np.array([slots.get(port, 0) for port in wanted.ports], float),
                max(0, sum(flows) - arriving[node]),
                len(wanted.ports) > 1 and is_alone,
            )
            for peer, flow in zip(peers[node], flows, strict=True):
                arriving[peer] += flow
        return groups

    def _footprints(self, groups: Mapping[str, _Group]) -> dict[str, Floats]:
        """The load on every cable of one bit/s that is at each node."""
        footprint: dict[str, Floats] = {}
        for node, group in reversed(list(groups.items())):
            footprint[node] = group.slots @ self._by_port(group, footprint) / group.slots.sum()
        return footprint

    def _by_port(self, group: _Group, footprint: Mapping[str, Floats]) -> Floats:
        nothing = np.zeros(len(self._per_bit))
        loads = np.array([footprint.get(peer, nothing) for peer in group.peers])
        loads[np.arange(len(loads)), group.cables] += self._per_bit[group.cables]
        return loads

    def _improve(self, group: _Group, by_slot: Floats) -> bool:
        """Takes the slot that does most harm and puts it where it does least, while that helps."""
        touched = np.flatnonzero(by_slot.any(axis=0))
        by_slot, load, moved = by_slot[:, touched], self._load[touched], False
        while harm := _harm(load):
            old = np.where(group.slots > 0, _harm(load - by_slot), np.inf).argmin()
            harms = _harm(load - by_slot[old] + by_slot)
            if harms[new := harms.argmin()] > 0.9999 * harm:
                break
            load += by_slot[new] - by_slot[old]
            group.slots[old] -= 1
            group.slots[new] += 1
            moved = True
        self._load[touched] = load
        return moved


def _harm(load: Floats) -> Floats:
    excess = np.maximum(load - 1, 0)
    return np.asarray((excess * excess * excess).sum(axis=-1))
