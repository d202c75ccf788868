"""Generates the fabrics on which equal splits are unfair.

Like `pecmp.clos.Clos`, each has `size()` and `parts()`, whose result
`pecmp.builder.build_topology` takes. Numbers that make no fabric raise BadValue there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations, pairwise, product
from typing import NamedTuple

from pecmp.builder import LinkSpec, NodeSpec
from pecmp.errors import BadValue
from pecmp.topology import TableLimits
from pecmp.wording import counted


class Striping(StrEnum):
    ROTATION = "rotation"  # pairs of racks get nearly the same capacity
    GROUP = "group"  # as many pairs as possible get the full capacity


@dataclass(frozen=True, slots=True)
class Striped:
    """Two tiers in which a ToR's uplinks need not divide evenly among the leaves (WCMP, §4.1)."""

    racks: int
    leaves: int
    uplinks: int
    striping: Striping = Striping.ROTATION
    hosts_per_rack: int = 1
    speed: int | None = None  # of an uplink; hosts' links are unshaped

    def size(self) -> tuple[int, int]:
        """The most nodes and links that `parts` makes."""
        hosts = self.racks * self.hosts_per_rack
        return hosts + self.racks + self.leaves, hosts + self.racks * max(self.uplinks, self.leaves)

    def link_counts(self) -> list[list[int]]:
        """The number of links from each ToR to each leaf."""
        fewest, longer = divmod(self.uplinks, self.leaves)
        if self.striping == Striping.ROTATION:
            usual, odd, runs = fewest + 1, fewest, self._rotated(self.leaves - longer)
        elif 2 * longer <= self.leaves:
            usual, odd, runs = fewest, fewest + 1, self._grouped(longer)
        else:
            usual, odd, runs = fewest + 1, fewest, self._grouped(self.leaves - longer)
        return [[odd if leaf in run else usual for leaf in range(self.leaves)] for run in runs]

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        nodes = [NodeSpec(f"leaf{leaf + 1}", tier=2) for leaf in range(self.leaves)]
        links = []
        for rack, counts in enumerate(self.link_counts()):
            tor = f"tor{rack + 1}"
            hosts = _hosts(rack, self.hosts_per_rack)
            nodes += [NodeSpec(tor, tier=1), *hosts]
            links += [LinkSpec(host.name, tor) for host in hosts]
            for leaf, count in enumerate(counts):
                links += [LinkSpec(tor, f"leaf{leaf + 1}", speed=self.speed)] * count
        return nodes, links

    def _rotated(self, length: int) -> Iterator[set[int]]:
        for rack in range(self.racks):
            # Steps of one would load the leaves unevenly unless they make whole turns.
            start = rack * self.leaves // self.racks if self.racks % self.leaves else rack
            yield {(start + step) % self.leaves for step in range(length)}

    def _grouped(self, length: int) -> Iterator[set[int]]:
        """Blocks of ToRs with one run of leaves each; the last ToRs rotate over the last leaves."""
        block, uneven = divmod(self.racks * length, self.leaves)
        if uneven:
            uplinks = f"{self.racks} × {self.uplinks} uplinks"
            cause = f"group striping cannot spread {uplinks} evenly over {self.leaves} leaves"
            raise BadValue(cause, "change one of the numbers, or use rotation striping")
        blocks = self.racks // block - bool(self.racks % block) if block else 0
        for number, _ in product(range(blocks), range(block)):
            yield set(range(number * length, (number + 1) * length))
        first = blocks * length
        racks, leaves = self.racks - blocks * block, self.leaves - first
        for rack in range(racks):
            yield {first + (rack * leaves // racks + step) % leaves for step in range(length)}


class Generation(NamedTuple):
    speed: int
    table_entries: int


GENERATIONS = {
    1: Generation(40 * 10**9, 4096),
    2: Generation(100 * 10**9, 16384),
    3: Generation(200 * 10**9, 32768),
}
"""The switches of Precise TE, table 1."""


@dataclass(frozen=True, slots=True)
class SpineFree:
    """Clusters joined in a full mesh, each link at the speed of its slower end (Precise TE, §5.2).

    A cluster has three stages: ToRs, `width` aggregation switches and `width` edge switches. Edge
    switch i spreads its `uplinks` over the edge switches i of the other clusters. With
    `collapsed`, a cluster is one switch and the links between two clusters are one link, which is
    how traffic engineering sees the fabric.
    """

    generations: tuple[int, ...]  # one for each cluster
    racks_per_cluster: int = 32
    hosts_per_rack: int = 1
    width: int = 4
    uplinks: int = 64
    collapsed: bool = False
    slowdown: int = 1  # divides every speed, so that a lab can fill the links

    def size(self) -> tuple[int, int]:
        """The most nodes and links that `parts` makes."""
        clusters, racks, width = len(self.generations), self.racks_per_cluster, self.width
        if self.collapsed:
            hosts = clusters * self.hosts_per_rack
            return hosts + clusters, hosts + clusters * (clusters - 1) // 2
        hosts = clusters * racks * self.hosts_per_rack
        inside = width * (max(self.uplinks, racks) + max(self.uplinks, width))
        mesh = clusters * width * self.uplinks // 2
        return hosts + clusters * (racks + 2 * width), hosts + clusters * inside + mesh

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        if unknown := set(self.generations) - GENERATIONS.keys():
            raise BadValue(f"there is no switch generation {min(unknown)}", "use 1, 2 or 3")
        if (clusters := len(self.generations)) < 2:
            raise BadValue("a mesh takes two clusters or more", "give one generation for each")
        if self.uplinks < clusters - 1:
            cause = f"{counted(self.uplinks, 'uplink')} cannot join {clusters} clusters in a mesh"
            raise BadValue(cause, f"give at least {clusters - 1}")
        nodes: list[NodeSpec] = []
        links: list[LinkSpec] = []
        for cluster in range(len(self.generations)):
            own_nodes, own_links = self._cluster(cluster)
            nodes += own_nodes
            links += own_links
        for a, b in combinations(range(len(self.generations)), 2):
            speed, count = min(self._speed(a), self._speed(b)), self._mesh_links(b - a)
            if self.collapsed:
                links.append(LinkSpec(f"c{a + 1}", f"c{b + 1}", speed=speed * count * self.width))
                continue
            for ends in zip(self._stage(a, "edge"), self._stage(b, "edge"), strict=True):
                links += [LinkSpec(*ends, speed=speed)] * count
        return nodes, links

    def _cluster(self, cluster: int) -> tuple[list[NodeSpec], list[LinkSpec]]:
        table = TableLimits(members=GENERATIONS[self.generations[cluster]].table_entries)
        name, speed = f"c{cluster + 1}", self._speed(cluster)
        if self.collapsed:
            stages = [[name]]
        else:
            tors = [f"{name}-tor{n + 1}" for n in range(self.racks_per_cluster)]
            stages = [tors, self._stage(cluster, "agg"), self._stage(cluster, "edge")]
        nodes, links = [], []
        for tier, stage in enumerate(stages, start=1):
            nodes += [NodeSpec(switch, tier=tier, table=table) for switch in stage]
        for rack, tor in enumerate(stages[0], start=cluster * len(stages[0])):
            hosts = _hosts(rack, self.hosts_per_rack)
            nodes += hosts
            links += [LinkSpec(host.name, tor) for host in hosts]
        for lower, upper in pairwise(stages):
            count = max(1, self.uplinks // len(lower))  # each switch has as many ports down as up
            links += [LinkSpec(a, b, speed=speed) for a, b in product(lower, upper)] * count
        return nodes, links

    def _stage(self, cluster: int, role: str) -> list[str]:
        return [f"c{cluster + 1}-{role}{n + 1}" for n in range(self.width)]

    def _speed(self, cluster: int) -> int:
        return max(1, GENERATIONS[self.generations[cluster]].speed // self.slowdown)

    def _mesh_links(self, apart: int) -> int:
        """Uplinks that are left over go to the nearest clusters on a ring, and to the opposite."""
        clusters = len(self.generations)
        each, spare = divmod(self.uplinks, clusters - 1)
        distance = min(apart, clusters - apart)
        return each + (distance <= spare // 2 or (spare % 2 == 1 and 2 * distance == clusters))


def _hosts(rack: int, count: int) -> list[NodeSpec]:
    return [NodeSpec(f"h{rack * count + n + 1}", is_host=True) for n in range(count)]
