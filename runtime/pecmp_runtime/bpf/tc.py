"""Programs as direct-action filters on an interface's `clsact` qdisc.

Each call acts in the calling thread's network namespace; see `pecmp_runtime.netns.entered`.
"""

import errno
from ctypes import byref, c_int, c_uint32
from enum import IntEnum

from pecmp_runtime.bpf.library import Options, check, libbpf
from pecmp_runtime.bpf.objects import Program

PRIORITY = 100  # of datapaths and agents; a lab's faults come before them

_REPLACE = 1
_ABSENT = (errno.ENOENT, errno.EINVAL, errno.ENODEV)  # no filter, no qdisc, no interface


class Direction(IntEnum):
    INGRESS = 1
    EGRESS = 2


INGRESS, EGRESS = Direction.INGRESS, Direction.EGRESS


class _Hook(Options):
    _fields_ = (("ifindex", c_int), ("attach_point", c_int), ("parent", c_uint32))


class _Filter(Options):
    _fields_ = (
        ("prog_fd", c_int),
        *((name, c_uint32) for name in ("flags", "prog_id", "handle", "priority")),
    )


def attach(
    program: Program, ifindex: int, direction: Direction, priority: int = PRIORITY, handle: int = 1
) -> None:
    """Adds `clsact` if need be. A program in this very place is replaced between two packets."""
    hook = byref(_Hook(ifindex=ifindex, attach_point=direction))
    action = f"attach {program.name} to interface {ifindex}"
    check(libbpf().bpf_tc_hook_create(hook), action, allow=(errno.EEXIST,))
    options = _Filter(prog_fd=program.fd, flags=_REPLACE, handle=handle, priority=priority)
    check(libbpf().bpf_tc_attach(hook, byref(options)), action)


def attached(ifindex: int, direction: Direction, priority: int = PRIORITY) -> Program | None:
    hook = _Hook(ifindex=ifindex, attach_point=direction)
    options = _Filter(handle=1, priority=priority)
    result = libbpf().bpf_tc_query(byref(hook), byref(options))
    if check(result, f"read the filters of interface {ifindex}", allow=_ABSENT):
        return None
    return Program.by_id(options.prog_id)


def detach(ifindex: int, direction: Direction, priority: int = PRIORITY, handle: int = 1) -> bool:
    """Whether there was a program. The qdisc stays, since others may use it."""
    hook = _Hook(ifindex=ifindex, attach_point=direction)
    result = libbpf().bpf_tc_detach(byref(hook), byref(_Filter(handle=handle, priority=priority)))
    return not check(result, f"detach from interface {ifindex}", allow=_ABSENT)
