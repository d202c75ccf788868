"""Generates Clos fabrics of two or three tiers."""

from dataclasses import dataclass
from enum import StrEnum
from itertools import product

from pecmp.builder import LinkSpec, NodeSpec
from pecmp.topology import DEFAULT_MTU


class Homing(StrEnum):
    SINGLE = "single"
    PLANES = "planes"  # two ToRs per rack, each in a fabric of its own
    SHARED = "shared"  # two ToRs per rack, under the same leaves


@dataclass(frozen=True, slots=True)
class Clos:
    """Leaf i of every pod joins spine plane i. Without spines there is one pod."""

    pods: int = 1
    racks_per_pod: int = 2
    hosts_per_rack: int = 1
    leaves_per_pod: int = 2
    spines_per_plane: int = 0
    homing: Homing = Homing.SINGLE
    host_speed: int | None = None  # from a host to a ToR
    leaf_speed: int | None = None  # from a ToR to a leaf
    spine_speed: int | None = None  # from a leaf to a spine
    mtu: int = DEFAULT_MTU
    delay: int = 0  # of every link, in nanoseconds
    jitter: int = 0

    def size(self) -> tuple[int, int]:
        """The numbers of nodes and links, without making them."""
        sides = 1 if self.homing is Homing.SINGLE else 2
        planes = 2 if self.homing is Homing.PLANES else 1
        racks = self.pods * self.racks_per_pod
        hosts, tors = racks * self.hosts_per_rack, racks * sides
        leaves = self.pods * self.leaves_per_pod * planes
        spines = self.leaves_per_pod * self.spines_per_plane * planes
        links = hosts * sides + tors * self.leaves_per_pod + leaves * self.spines_per_plane
        return hosts + tors + leaves + spines, links

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        sides = ("",) if self.homing is Homing.SINGLE else ("a", "b")
        leaf_side = {side: side if self.homing is Homing.PLANES else "" for side in sides}
        nodes: dict[str, NodeSpec] = {}
        links = []

        def node(name: str, tier: int) -> str:
            if name not in nodes:
                nodes[name] = NodeSpec(name, is_host=tier == 0, tier=tier)
            return nodes[name].name  # one string per node, however many links name it

        def join(a: str, b: str, speed: int | None) -> None:
            links.append(
                LinkSpec(a, b, speed=speed, mtu=self.mtu, delay=self.delay, jitter=self.jitter)
            )

        for rack, side in product(range(self.pods * self.racks_per_pod), sides):
            tor = node(f"tor{rack + 1}{side}", 1)
            for n in _numbers(rack, self.hosts_per_rack):
                join(node(f"h{n}", 0), tor, self.host_speed)
            for n in _numbers(rack // self.racks_per_pod, self.leaves_per_pod):
                join(tor, node(f"leaf{n}{leaf_side[side]}", 2), self.leaf_speed)
        planes = dict.fromkeys(leaf_side.values())
        for leaf, side in product(range(self.pods * self.leaves_per_pod), planes):
            name = node(f"leaf{leaf + 1}{side}", 2)
            for n in _numbers(leaf % self.leaves_per_pod, self.spines_per_plane):
                join(name, node(f"spine{n}{side}", 3), self.spine_speed)
        return list(nodes.values()), links


def _numbers(block: int, size: int) -> range:
    return range(block * size + 1, (block + 1) * size + 1)
