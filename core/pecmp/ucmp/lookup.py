"""Which paths a ToR may give a packet."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pecmp.ucmp.model import PathGroup, RotorPath


class Candidates(NamedTuple):
    paths: Sequence[RotorPath]  # the flow hash picks one
    backup: bool = False  # the bucket's own paths have all failed


def latency(path: RotorPath) -> int:
    """In slices, the first and the last included."""
    return path[-1].offset + 1


def all_paths(group: PathGroup) -> list[RotorPath]:
    chosen = (path for choice in group.choices for path in choice.paths)
    return list(dict.fromkeys((*chosen, *group.backups, *group.relaxed)))


def candidates(
    group: PathGroup,
    bucket: int,
    boundaries: Sequence[float],
    works: Callable[[RotorPath], bool] | None = None,
) -> Candidates:
    """The bucket's paths or, if none of them works, the cheapest of the group's others."""
    weight = boundaries[bucket - 1] if bucket else 0
    paths = next((c.paths for c in reversed(group.choices) if c.first_bucket <= bucket), ())
    if group.relaxed and paths and len(paths[0]) <= 2:
        paths += tuple(p for p in group.relaxed if latency(p) <= 2 * weight and p not in paths)
    if works is None:
        return Candidates(paths)
    if working := list(filter(works, paths)):
        return Candidates(working)
    costs = {p: (latency(p) + len(p) * weight, len(p)) for p in all_paths(group) if works(p)}
    cheapest = min(costs.values(), default=None)
    return Candidates([path for path, cost in costs.items() if cost == cheapest], backup=True)
