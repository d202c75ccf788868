"""The fabric as arrays, and paths through it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pecmp.errors import InputError
from pecmp.te_spec import Demand
from pecmp.topology import Topology

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Ends = tuple[Ints, Ints]  # the source and the destination of each demand


@dataclass(frozen=True, eq=False)
class Network:
    """Directed edges. Edges 2i and 2i + 1 are the two directions of link i.

    Parallel cables count as one link with the sum of their speeds.
    """

    names: tuple[str, ...]
    tier: Ints  # by node; 0 for a host
    tail: Ints
    capacity: Floats  # by edge, in bit/s

    @classmethod
    def of(cls, topology: Topology, endpoints: Collection[str] | None = None) -> Self:
        """The links in service. Hosts that are not among `endpoints` are left out."""
        nodes = [
            node
            for node in topology.nodes.values()
            if not node.is_host or endpoints is None or node.name in endpoints
        ]
        index = {node.name: number for number, node in enumerate(nodes)}
        links = [
            link
            for link in topology.links
            if link.a in index and link.b in index and topology.in_service(link)
        ]
        if unknown := [link for link in links if not link.speed]:
            raise InputError.of(
                f"{len(unknown)} of {len(links)} links of {topology.name} have no speed, "
                f"such as {unknown[0].a} to {unknown[0].b}",
                "give each a speed, or run `pecmp te` with --default-speed (10G, say)",
            )
        speeds: dict[tuple[int, int], float] = defaultdict(float)
        for link in links:
            a, b = sorted((index[link.a], index[link.b]))
            speeds[a, b] += link.speed or 0
        return cls.of_links(tuple(index), np.array([node.tier for node in nodes], int), speeds)

    @classmethod
    def of_links(
        cls, names: tuple[str, ...], tier: Ints, speeds: Mapping[tuple[int, int], float]
    ) -> Self:
        tail = np.array(list(speeds), np.intp).reshape(-1)
        return cls(names, tier, tail, np.repeat(np.array(list(speeds.values()), float), 2))

    @cached_property
    def forwards(self) -> Bools:
        """By node. A path may start or end at a host, but never passes through one."""
        return self.tier > 0

    @cached_property
    def head(self) -> Ints:
        return self.tail.reshape(-1, 2)[:, ::-1].reshape(-1)

    @cached_property
    def index(self) -> Mapping[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def edges_from(self) -> Sequence[Mapping[int, int]]:
        """For each node, the edge to each of its neighbours."""
        edges: list[dict[int, int]] = [{} for _ in self.names]
        for edge, (a, b) in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True)):
            edges[a][b] = edge
        return edges


@dataclass(frozen=True, eq=False)
class Paths:
    """Path p belongs to pair `owner[p]` and follows `edges[starts[p] : starts[p + 1]]`."""

    owner: Ints
    starts: Ints
    edges: Ints

    @classmethod
    def of_lengths(cls, owner: Ints, hops: Ints, edges: Ints) -> Self:
        # 32 bits throughout let SciPy share these arrays instead of copying them.
        starts = np.concatenate([[0], np.cumsum(hops)]).astype(np.int32)
        return cls(owner.astype(np.intp, copy=False), starts, edges.astype(np.int32, copy=False))

    @classmethod
    def of_lists(cls, owner: Iterable[int], paths: Collection[Sequence[int]]) -> Self:
        hops = np.fromiter(map(len, paths), np.intp, len(paths))
        edges = np.fromiter(chain.from_iterable(paths), np.int32, int(hops.sum()))
        return cls.of_lengths(np.fromiter(owner, np.intp, len(paths)), hops, edges)

    @classmethod
    def join(cls, parts: Sequence["Paths"]) -> "Paths":
        """All paths of `parts` by owner; the paths of one owner keep their order."""
        joined = cls.concatenate(parts)
        if (joined.owner[1:] >= joined.owner[:-1]).all():
            return joined
        return joined.take(np.argsort(joined.owner, kind="stable"))

    @classmethod
    def concatenate(cls, parts: Sequence["Paths"]) -> "Paths":
        if not parts:
            return cls.of_lists([], [])
        columns = zip(*((part.owner, part.hops, part.edges) for part in parts), strict=True)
        return cls.of_lengths(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, path: int) -> Ints:
        return self.edges[self.starts[path] : self.starts[path + 1]]

    @cached_property
    def hops(self) -> Ints:
        return np.diff(self.starts)

    def take(self, chosen: Ints, owner: Ints | None = None) -> "Paths":
        hops = self.hops[chosen]
        edges = self.edges.take(runs(self.starts[chosen], hops))
        return Paths.of_lengths(self.owner[chosen] if owner is None else owner, hops, edges)

    def of_owners(self, owners: Ints) -> "Paths":
        """The paths of each of `owners`, now owned by its position in that array."""
        first = np.searchsorted(self.owner, owners)
        counts = np.searchsorted(self.owner, owners, side="right") - first
        return self.take(runs(first, counts), np.repeat(np.arange(len(owners)), counts))

    def reversed(self) -> "Paths":
        """The same links from the other end. The paths come in reverse order too."""
        return Paths.of_lengths(self.owner[::-1], self.hops[::-1], self.edges[::-1] ^ 1)

    def incidence(self, edge_count: int) -> csr_array:
        """A matrix with a row per path and a column per edge."""
        ones = np.ones(len(self.edges))
        return csr_array((ones, self.edges, self.starts), shape=(len(self), edge_count))

    def smallest(self, by_edge: Floats) -> Floats:
        """The least value along each path. No path may be empty."""
        return np.minimum.reduceat(by_edge.take(self.edges), self.starts[:-1])


def ends_of(network: Network, demands: Sequence[Demand]) -> Ends:
    index = network.index
    src, dst = (
        np.fromiter(map(index.__getitem__, map(itemgetter(end), demands)), np.intp, len(demands))
        for end in (0, 1)
    )
    return src, dst


def runs(starts: Ints, lengths: Ints) -> Ints:
    """`range(start, start + length)` for each pair, one after another."""
    ends = np.cumsum(lengths)
    indexes = np.repeat((starts - (ends - lengths)).astype(np.int32), lengths)
    indexes += np.arange(len(indexes), dtype=np.int32)
    return indexes
