"""The paper's upper bound on the hops of a fastest path (its appendix B)."""

import math
from dataclasses import dataclass
from itertools import count

from pecmp.ucmp.circuits import UNREACHED, Circuits

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, slots=True)
class HopBound:
    hops: int
    diameter: int | None  # the largest of any slice; None if one is disconnected
    certain: bool  # otherwise it holds with high probability on a random schedule


def hop_bound(circuits: Circuits) -> HopBound:
    widest = max(int(circuits.distances(slice_).max()) for slice_ in range(circuits.slices))
    diameter = widest if widest < UNREACHED else None
    if circuits.binding_limit is None and diameter is not None:
        return HopBound(diameter, diameter, certain=True)
    if circuits.binding_limit is not None and circuits.uplinks > 1:
        hops = circuits.binding_limit * slices_to_cover(circuits.tors, circuits.uplinks)
        if hops < circuits.tors:
            return HopBound(hops, diameter, certain=False)
    return HopBound(circuits.tors - 1, diameter, certain=True)


def slices_to_cover(tors: int, uplinks: int) -> int:
    """After how many slices random hops have all but surely reached every ToR: balls into bins."""

    def chance_of_a_gap(slices: int) -> float:
        one_missed = math.exp(uplinks**slices * math.log1p(-1 / tors))
        return -math.expm1(tors * math.log1p(-one_missed))

    return next(slices for slices in count(1) if chance_of_a_gap(slices) < _NEGLIGIBLE)
