"""Moves slots within their groups, away from links that rounding has overloaded.

Reduction fits each group alone. A link carries the errors of all groups that use it, and of those
upstream, and among a thousand links some are unlucky. Groups never grow, and use only next hops
that the solution has, so they still fit and cannot loop.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from pecmp import spans
from pecmp.routing import NextHops, Routing
from pecmp.te.network import Floats, Ints
from pecmp.topology import Topology

Tree = Mapping[str, NextHops]
"""Each node's wanted flows of one commodity, in bit/s."""

_GOOD_ENOUGH = 1.01  # the worst link, over the solution's
_SWEEPS = 6
_MAX_CELLS = 200_000_000  # a sweep works on a matrix of groups by ports for each tree
_MAX_GROUPS = 200_000


def can_balance(trees: Sequence[Tree]) -> bool:
    cells = sum(len(tree) * sum(len(hops.ports) for hops in tree.values()) for tree in trees)
    return 0 < cells <= _MAX_CELLS and sum(map(len, trees)) <= _MAX_GROUPS


def balanced(
    topology: Topology, fitted: Routing, trees: Sequence[Tree], worst: float
) -> Mapping[str, list[NextHops]]:
    """The groups of `fitted` that may change, anew; none if it loads no link beyond `worst`."""
    balancer = _Balancer(topology, fitted, trees, worst)
    if balancer.is_good_enough():
        return {}
    for _ in range(_SWEEPS):
        if not balancer.sweep() or balancer.is_good_enough():
            break
    return balancer.next_hops()


@dataclass
class _Group:
    wanted: NextHops
    cables: slice  # of its tree's
    peers: list[str]
    slots: Floats
    most: Floats  # slots by port: within the spread, or no further from it than rounding left it
    entering: float  # the traffic that starts here
    movable: bool  # a group that shares its table entries with another must stay like it


@dataclass
class _Tree:
    groups: dict[str, _Group]  # upstream first
    cables: Ints
    per_bit: Floats  # by cable; loads are counted so that the solution's worst is 1

    def footprints(self) -> dict[str, Floats]:
        """The load on every cable of one bit/s that is at each node."""
        footprint: dict[str, Floats] = {}
        for node, group in reversed(self.groups.items()):
            footprint[node] = group.slots @ self.by_port(group, footprint) / group.slots.sum()
        return footprint

    def by_port(self, group: _Group, footprint: Mapping[str, Floats]) -> Floats:
        nothing = np.zeros(len(self.cables))
        loads = np.array([footprint.get(peer, nothing) for peer in group.peers])
        np.fill_diagonal(loads[:, group.cables], self.per_bit[group.cables])
        return loads


class _Balancer:
    def __init__(
        self, topology: Topology, fitted: Routing, trees: Sequence[Tree], worst: float
    ) -> None:
        self._topology = topology
        cables = [(node, i) for node, ports in topology.ports.items() for i in range(len(ports))]
        self._cable = {cable: number for number, cable in enumerate(cables)}
        speeds = np.array([topology.ports[node][i].link.speed or np.inf for node, i in cables])
        self._per_bit = 1 / (speeds * worst)
        self._fitted: dict[tuple[str, spans.Spans], list[NextHops]] = defaultdict(list)
        for node, own in fitted.items():
            for entry in own:
                self._fitted[node, entry.sources].append(entry)
        self._uses = Counter((n, e.ports, e.weights) for n, own in fitted.items() for e in own)
        self._trees = [self._tree(tree) for tree in trees if tree]
        self._load = np.zeros(len(cables))
        for tree in self._trees:
            footprint = tree.footprints()
            self._load[tree.cables] += sum(
                g.entering * footprint[n] for n, g in tree.groups.items()
            )

    def is_good_enough(self) -> bool:
        return bool(self._load.max() <= _GOOD_ENOUGH)

    def sweep(self) -> bool:
        """Visits every group, upstream first, and says whether any slot moved."""
        moved = False
        for tree in self._trees:
            footprint, traffic = tree.footprints(), defaultdict[str, float](float)
            for node, group in tree.groups.items():
                per_slot = (traffic[node] + group.entering) / group.slots.sum()
                if group.movable and per_slot > 0:
                    by_slot = per_slot * tree.by_port(group, footprint)
                    moved |= self._improve(group, tree.cables, by_slot)
                for peer, slots in zip(group.peers, group.slots, strict=True):
                    traffic[peer] += per_slot * slots
        return moved

    def next_hops(self) -> Mapping[str, list[NextHops]]:
        own = defaultdict(list)
        for node, group in (item for tree in self._trees for item in tree.groups.items()):
            if group.movable:
                used = np.flatnonzero(group.slots)
                ports = [group.wanted.ports[i] for i in used]
                own[node].append(group.wanted.with_slots(ports, group.slots[used].tolist()))
        return own

    def _tree(self, tree: Tree) -> _Tree:
        groups, arriving, cables = {}, defaultdict[str, float](float), list[int]()
        ports = self._topology.ports
        peers = {node: [ports[node][port].peer for port in tree[node].ports] for node in tree}
        for node in reversed(list(TopologicalSorter(peers).static_order())):
            if not (wanted := tree.get(node)):
                continue
            flows, (slots, is_alone) = wanted.weights or (), self._slots(node, wanted)
            most = np.full(len(slots), np.inf)
            if wanted.limits:
                slack = max(1, wanted.over_limits(slots.tolist())) * (1 + 1e-9)
                most = np.array(wanted.limits) * slots.sum() * slack
            own = slice(len(cables), len(cables) + len(slots))
            cables += (self._cable[node, port] for port in wanted.ports)
            entering = max(0, sum(flows) - arriving[node])
            groups[node] = _Group(wanted, own, peers[node], slots, most, entering, is_alone)
            for peer, flow in zip(peers[node], flows, strict=True):
                arriving[peer] += flow
        return _Tree(groups, np.array(cables), self._per_bit[cables])

    def _slots(self, node: str, wanted: NextHops) -> tuple[Floats, bool]:
        """As fitted, and whether they are this group's alone."""
        if len(wanted.ports) == 1:
            return np.ones(1), False
        first, entries = wanted.destinations[0][0], self._fitted[node, wanted.sources]
        fitted = next(entry for entry in entries if spans.contains(entry.destinations, first))
        uses = self._uses[node, fitted.ports, fitted.weights]
        slots = dict(zip(fitted.ports, fitted.weights or (), strict=True))
        is_alone = fitted.destinations == wanted.destinations and uses == 1
        return np.array([slots.get(port, 0) for port in wanted.ports], float), is_alone

    def _improve(self, group: _Group, cables: Ints, by_slot: Floats) -> bool:
        """Takes the slot that does most harm and puts it where it does least, while that helps."""
        touched = np.flatnonzero(by_slot.any(axis=0))
        by_slot, load, moved = by_slot[:, touched], self._load[cables[touched]], False
        while harm := _harm(load):
            old = np.where(group.slots > 0, _harm(load - by_slot), np.inf).argmin()
            harms = _harm(load - by_slot[old] + by_slot)
            harms[group.slots + 1 > group.most] = np.inf
            if harms[new := harms.argmin()] > 0.9999 * harm:
                break
            load += by_slot[new] - by_slot[old]
            group.slots[old] -= 1
            group.slots[new] += 1
            moved = True
        self._load[cables[touched]] = load
        return moved


def _harm(load: Floats) -> Floats:
    excess = np.maximum(load - 1, 0)
    return np.asarray((excess * excess * excess).sum(axis=-1))
