"""Next hops and their weights: what a weight policy hands to the compiler."""

from collections.abc import Mapping
from dataclasses import dataclass

from pecmp.spans import Spans


@dataclass(frozen=True, slots=True)
class NextHops:
    destinations: Spans
    ports: tuple[int, ...]  # ascending indexes into the node's `Topology.ports`
    weights: tuple[float, ...] | None = None  # positive, in any unit; None is equal


Routing = Mapping[str, tuple[NextHops, ...]]
"""For every node, hosts too. A node's entries never overlap, and following them never loops."""
