"""The fabric file's generated forms for uneven fabrics."""

from typing import Annotated

from pydantic import Field

from pecmp.builder import LinkSpec, NodeSpec
from pecmp.formats.fields import AnyCase, Count, Generator, Speed
from pecmp.weights.fabrics import SpineFree, Striped, Striping

Hosts = Annotated[int, Field(ge=0, le=1_000_000_000)]


class StripedSection(Generator):
    """Two tiers in which a ToR's uplinks need not divide evenly among the leaves."""

    racks: Count
    leaves: Count
    uplinks: Count
    """Of each ToR."""
    striping: AnyCase[Striping] = Striping.ROTATION
    hosts_per_rack: Hosts = 1
    speed: Speed | None = None
    """Of an uplink."""

    def size(self) -> tuple[int, int]:
        return Striped(**self.given()).size()

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        return Striped(**self.given()).parts()


class SpineFreeSection(Generator):
    """Clusters of up to three switch generations, joined in a full mesh."""

    generations: tuple[Annotated[int, Field(ge=1, le=3)], ...]
    """One for each cluster: 1 (40G ports, 4096 entries), 2 (100G, 16384) or 3 (200G, 32768)."""
    racks_per_cluster: Count = 32
    hosts_per_rack: Hosts = 1
    width: Count = 4
    """The aggregation switches of a cluster, and its edge switches."""
    uplinks: Count = 64
    """From each edge switch to other clusters."""
    collapsed: bool = False
    """Make each cluster one switch, and the links between two clusters one link."""
    slowdown: Count = 1
    """Divides every speed, so that a lab can fill the links."""

    def size(self) -> tuple[int, int]:
        return SpineFree(**self.given()).size()

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        return SpineFree(**self.given()).parts()
