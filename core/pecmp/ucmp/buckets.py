"""Uniform cost, and the flow-size buckets that follow from it.

A flow's *weight* is α × size / speed, in slices. A path costs it latency + hops × weight, so each
path is a line over the weight, and the cheapest changes only where two lines cross. Boundaries
are weights, which is why they do not depend on α.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Merging takes quadratic time, so beyond this many boundaries it considers an even sample.
_MAX_CANDIDATES = 128


class Level(NamedTuple):
    hops: int
    latency: int  # slices


Profile = tuple[Level, ...]
"""A group's distinct levels, by rising hops and so by falling latency."""


def uniform_cost(latency: float, hops: int, size: float, speed: float, alpha: float) -> float:
    """In seconds, for a latency in seconds, a flow of `size` bytes and a speed in bit/s."""
    return latency + alpha * hops * size * 8 / speed


@lru_cache(maxsize=2**16)
def envelope(profile: Profile) -> tuple[tuple[Fraction, Level], ...]:
    """The levels that are the cheapest for some flow, each with the weight from which it is."""
    steps: list[tuple[Fraction, Level]] = []
    for level in reversed(profile):
        begins = Fraction(0)
        while steps:
            since, rival = steps[-1]
            begins = Fraction(level.latency - rival.latency, rival.hops - level.hops)
            if begins > since:
                break
            steps.pop()
        steps.append((begins, level))
    return tuple(steps)


@dataclass(frozen=True)
class Buckets:
    boundaries: tuple[float, ...]  # the weights at which buckets 1, 2, ... begin
    needed: int  # buckets before merging
    # What merging adds to a flow's uniform cost, as a share, at the flow size that it hurts most:
    worst_excess: float = 0  # in the group that it hurts most
    mean_excess: float = 0  # on average over the groups

    def __len__(self) -> int:
        return len(self.boundaries) + 1

    def merging_note(self) -> str | None:
        if len(self) == self.needed:
            return None
        return (
            f"{self.needed} flow-size buckets were merged into {len(self)}. At the worst flow size "
            f"this adds {self.mean_excess:.2%} to the uniform cost on average, "
            f"and {self.worst_excess:.1%} in the worst group"
        )

    def choices(self, profile: Profile) -> list[tuple[int, Level]]:
        """The levels that a group uses, each with its first bucket."""
        chosen: dict[Level, int] = {}
        for bucket, (low, high) in enumerate(pairwise((0, *self.boundaries, math.inf))):
            chosen.setdefault(_least_regret(profile, low, high)[1], bucket)
        return [(bucket, level) for level, bucket in chosen.items()]


def make_buckets(profiles: Mapping[Profile, int], limit: int | None = None) -> Buckets:
    """The union of all groups' boundaries, merged into `limit` buckets if there are more."""
    profiles = {profile: count for profile, count in profiles.items() if profile}
    exact = sorted({float(begins) for p in profiles for begins, _ in envelope(p)[1:]})
    if limit is None or len(exact) < limit:
        return Buckets(tuple(exact), len(exact) + 1)
    stride = math.ceil(len(exact) / max(_MAX_CANDIDATES, 2 * limit))
    edges = [0, *exact[::stride], math.inf]
    kept = [edges[i] for i in _cheapest_partition(_merging_costs(profiles, edges), limit)]
    excess = {p: max(_least_regret(p, *span)[0] for span in pairwise(kept)) for p in profiles}
    mean = sum(excess[p] * count for p, count in profiles.items()) / sum(profiles.values())
    return Buckets(tuple(kept[1:-1]), len(exact) + 1, max(excess.values()), mean)


def _excess(profile: Profile, weight: float) -> list[float]:
    """By what share each level costs more than the cheapest."""
    costs = [hops if weight == math.inf else latency + hops * weight for hops, latency in profile]
    cheapest = min(costs)
    return [cost / cheapest - 1 for cost in costs]


def _least_regret(profile: Profile, low: float, high: float) -> tuple[float, Level]:
    """The best single level for a range of weights. A level's excess peaks at one of the ends."""
    steps = envelope(profile)
    begins = [float(weight) for weight, _ in steps] + [math.inf]
    step = bisect_right(begins, low) - 1
    if high <= begins[step + 1]:
        return 0, steps[step][1]
    regrets = map(max, _excess(profile, low), _excess(profile, high))
    return min(zip(regrets, profile, strict=True))


def _merging_costs(profiles: Mapping[Profile, int], edges: list[float]) -> NDArray[np.float64]:
    """For a bucket between any two edges, the least regret summed over the groups."""
    costs = np.zeros((len(edges), len(edges)))
    for profile, count in profiles.items():
        excess = np.array([_excess(profile, edge) for edge in edges]).T
        costs += count * np.maximum(excess[:, :, None], excess[:, None, :]).min(axis=0)
    costs[np.tril_indices(len(edges))] = math.inf
    return costs


def _cheapest_partition(costs: NDArray[np.float64], parts: int) -> Iterable[int]:
    """The edges, first and last included, of the cheapest cover by exactly `parts` buckets."""
    best = costs[0]
    previous = []
    for _ in range(parts - 1):
        totals = best[:, None] + costs
        previous.append(totals.argmin(axis=0))
        best = totals.min(axis=0)
    edges = [len(costs) - 1]
    for step in reversed(previous):
        edges.append(int(step[edges[-1]]))
    return [0, *reversed(edges)]
