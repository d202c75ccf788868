"""Generates Clos fabrics of two or three tiers."""

from dataclasses import dataclass
from enum import StrEnum
from itertools import product

from pecmp.builder import LinkSpec, NodeSpec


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

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        sides = ("",) if self.homing is Homing.SINGLE else ("a", "b")
        leaf_side = {side: side if self.homing is Homing.PLANES else "" for side in sides}
        links = []
        for rack, side in product(range(self.pods * self.racks_per_pod), sides):
            tor = f"tor{rack + 1}{side}"
            links += [LinkSpec(f"h{n}", tor) for n in _numbers(rack, self.hosts_per_rack)]
            leaves = _numbers(rack // self.racks_per_pod, self.leaves_per_pod)
            links += [LinkSpec(tor, f"leaf{n}{leaf_side[side]}") for n in leaves]
        for leaf, side in product(range(self.pods * self.leaves_per_pod), {*leaf_side.values()}):
            spines = _numbers(leaf % self.leaves_per_pod, self.spines_per_plane)
            links += [LinkSpec(f"leaf{leaf + 1}{side}", f"spine{n}{side}") for n in spines]
        names = {name for link in links for name in (link.a, link.b)}
        return [NodeSpec(name, is_host=name.startswith("h")) for name in names], links


def _numbers(block: int, size: int) -> range:
    return range(block * size + 1, (block + 1) * size + 1)
