"""How large a schedule and its settings may be."""

from pecmp.errors import CompileError, InputError, Problem
from pecmp.ucmp.model import Optics

MAX_TORS = 1024
MAX_UPLINKS = 64  # so that a set of circuit switches fits one machine word
MAX_SLICES = 1024
MAX_GROUPS = 2**25  # 1,024 ToRs with 32 uplinks
MAX_PLAN_GROUPS = 2**18  # a plan holds each path as an object; 108 ToRs with 6 uplinks fit
MAX_PLAN_HOPS = 2**24  # of all its paths together
MAX_BATCH_HOPS = 2**26  # of the paths with one starting slice and one hop count
MAX_PATHS = 64  # of KSP, and of latency relaxation
MAX_TIES = 1024
MAX_SLICE_NS = 10 * 10**9
MIN_ALPHA, MAX_ALPHA = 1e-3, 1e6
MIN_EMULATED_SLICE_NS = 10**6
MAX_EMULATED_CIRCUITS = 8192  # of one ToR in a cycle, so that its report fits in a beacon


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


def check_hops(hops: int, limit: int) -> None:
    if hops > limit:
        raise CompileError(
            f"the paths have more than {limit:,} hops, too many to hold",
            remedy="lower max_ties, max_hops, relax or k",
        )


def check_emulable(optics: Optics) -> None:
    if optics.slice_ns < MIN_EMULATED_SLICE_NS:
        remedy = "raise schedule.slice, and lower its speed by the same factor"
        raise InputError.of("the emulator cannot keep slices under 1ms", remedy)
    if optics.schedule.slices * optics.schedule.uplinks > MAX_EMULATED_CIRCUITS:
        cause = f"the emulator keeps up to {MAX_EMULATED_CIRCUITS} circuits of a ToR"
        raise InputError.of(cause, "use fewer slices")
