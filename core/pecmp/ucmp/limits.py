"""How large a schedule and its settings may be."""

from pecmp.errors import Problem

MAX_TORS = 1024
MAX_UPLINKS = 64  # so that a set of circuit switches fits one machine word
MAX_SLICES = 1024
MAX_GROUPS = 2**25  # 1,024 ToRs with 32 uplinks
MAX_PLAN_GROUPS = 2**18  # a plan holds each path as an object; 108 ToRs with 6 uplinks fit
MAX_PATHS = 64  # of KSP, and of latency relaxation
MAX_TIES = 1024
MAX_SLICE_NS = 10 * 10**9
MIN_ALPHA, MAX_ALPHA = 1e-3, 1e6


def size_problem(tors: int, uplinks: int, slices: int) -> Problem | None:
    for what, count, least, most in (
        ("ToRs", tors, 2, MAX_TORS),
        ("uplinks", uplinks, 1, MAX_UPLINKS),
        ("slices", slices, 1, MAX_SLICES),
    ):
        if not least <= count <= most:
            return Problem(f"a schedule cannot have {count} {what}", f"use {least} to {most}")
    if (groups := slices * tors * (tors - 1)) > MAX_GROUPS:
        cause = f"{tors} ToRs and {slices} slices make {groups:,} groups, over {MAX_GROUPS:,}"
        return Problem(cause, "use fewer ToRs, or more uplinks for a shorter cycle")
    return None
