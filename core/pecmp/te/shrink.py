"""Smaller problems that have nearly the same prices as a large one."""

import numpy as np
from numpy.typing import NDArray

from pecmp.te.network import Bools, Floats, Paths
from pecmp.te.problem import FlowProblem


def sample(problem: FlowProblem, count: int) -> FlowProblem:
    """At most `count` demands, drawn in proportion to their size, that stand for all."""
    if len(problem.demand) <= count:
        return problem
    order = np.random.default_rng(0).permutation(len(problem.demand))
    ends = np.cumsum(problem.demand[order])
    step = ends[-1] / count
    drawn = order[np.searchsorted(ends, (np.arange(count) + 0.5) * step)]
    owners, times = np.unique(drawn, return_counts=True)
    return problem.part(owners, times * step, 1)


class Merged:
    """The problem with only its `watched` edges, and one more that stands for all the rest.

    Few edges of a WAN are bottlenecks. Demands whose paths cross the same ones are alike, so they
    become one demand. A spread tells them apart again; then nothing is merged.
    """

    def __init__(self, whole: FlowProblem, watched: Bools) -> None:
        self._whole = whole
        self._watched = watched | bool(whole.spread)
        self._group = np.arange(len(whole.demand))
        self.problem = whole
        if whole.spread:
            return
        _, examples, self._group = np.unique(
            self._signatures(), return_index=True, return_inverse=True
        )
        paths = whole.paths.of_owners(examples)
        kept = watched[paths.edges]
        kept[paths.starts[:-1]] = True  # no path may be empty
        renumbered = np.where(watched, np.cumsum(watched) - 1, watched.sum())
        hops = np.add.reduceat(kept, paths.starts[:-1], dtype=np.intp)
        never_full = 2 * max(whole.capacity.sum(), whole.demand.sum())
        self.problem = FlowProblem(
            np.append(whole.capacity[watched], never_full),
            np.bincount(self._group, whole.demand).astype(float),
            Paths.of_lengths(paths.owner, hops, renumbered[paths.edges[kept]]),
            whole.carry_all,
        )

    def narrow_prices(self, prices: Floats) -> Floats:
        return np.append(prices[self._watched], 0)[: len(self.problem.capacity)]

    def whole_prices(self, prices: Floats) -> Floats:
        whole = np.zeros(len(self._watched))
        whole[self._watched] = prices[: self._watched.sum()]
        return whole

    def whole_flow(self, flow: Floats) -> Floats:
        """Each demand splits as its group does. Edges that are not watched may overflow."""
        owner = self._whole.paths.owner
        shares = flow / self.problem.demand[self.problem.paths.owner]
        alike = self.problem.first_path[self._group[owner]] + self._whole.rank
        return np.asarray(shares[alike] * self._whole.demand[owner])

    def _signatures(self) -> NDArray[np.uint64]:
        """A hash for each demand of the watched edges on its first path, its second, and so on."""
        whole, random = self._whole, np.random.default_rng(0)
        tags = random.integers(2**42, size=len(whole.capacity)) * self._watched
        by_path = (whole.incidence @ tags.astype(float)).astype(np.uint64) + np.uint64(1)
        by_rank = random.integers(2**64, size=whole.rank.max() + 1, dtype=np.uint64) | np.uint64(1)
        return np.add.reduceat(by_path * by_rank[whole.rank], whole.first_path)
