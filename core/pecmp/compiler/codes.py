"""Gives selectors their code points."""

from dataclasses import replace

from pecmp.errors import CompileError
from pecmp.selectors import MAX_SELECTORS, SelectorField
from pecmp.topology import SelectorSpec

# Class selectors, assured and expedited forwarding, lower effort, voice admit, non-queue-building.
_STANDARD_DSCP = {*range(8, 64, 8), *range(10, 40, 2), 1, 44, 45, 46}


def room(spec: SelectorSpec) -> int:
    """How many selectors fit in one bank, selector 0 aside."""
    return len(_code_points(spec)) // 2


def assign(spec: SelectorSpec, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Code points alternate between the banks, so a bank keeps its own as `count` changes."""
    points = _code_points(spec)[: 2 * (count - 1)]
    return (0, *points[0::2]), (0, *points[1::2])


def check_room(spec: SelectorSpec, offsets: int, hops: int) -> None:
    needed = offsets + hops
    if needed <= room(spec):
        return
    remedies = []
    if spec.field is SelectorField.DSCP:
        if needed <= room(replace(spec, reserved=(), granted=None)):
            remedies.append(f"grant {2 * needed - len(_code_points(spec))} more code points")
        if needed < MAX_SELECTORS:
            remedies.append("set selector.field to flow_label (IPv6 only)")
    if hops and offsets <= room(spec):
        remedies.append("set policy.hop to false")
    if offsets > 1:
        remedies.append("set policy.offsets to spread, which makes do with one offset selector")
    raise CompileError(
        f"{offsets} offset and {hops} hop selectors, in two banks, need {2 * needed} code points ({(2 * needed).bit_length()} bits), but {spec.field} offers {len(_code_points(spec))}",
        remedy=f"{', or '.join(remedies)}",
    )


def _code_points(spec: SelectorSpec) -> list[int] | range:
    if spec.field is SelectorField.FLOW_LABEL:
        return range(1, 2 * MAX_SELECTORS - 1)
    granted = set(range(1, 64) if spec.granted is None else spec.granted) - {0, *spec.reserved}
    # Values with a standard meaning come last, so that they stay free for as long as possible.
    return sorted(granted, key=lambda point: (point in _STANDARD_DSCP, point))
