"""Programs on an interface's tcx hooks (Linux 6.6), which run before every tc filter.

They are attached without a link, so they outlive the process. Each call acts in the calling
thread's network namespace.
"""

import errno
from ctypes import byref, c_uint32
from functools import cache

from pecmp_runtime.bpf.library import AttachOptions, check, libbpf
from pecmp_runtime.bpf.objects import Program
from pecmp_runtime.bpf.tc import Direction

_HOOKS = {Direction.INGRESS: 46, Direction.EGRESS: 47}
_REPLACE, _BEFORE = 4, 8
_MAX_PROGRAMS = 64
_LOOPBACK = 1


@cache
def available() -> bool:
    return _query(_LOOPBACK, Direction.INGRESS)[0] != -errno.EINVAL


def attach(
    program: Program,
    ifindex: int,
    direction: Direction,
    replace: Program | None = None,
    *,
    last: bool = False,
) -> None:
    """Ahead of all others or `last`, or between two packets in the place of `replace`."""
    options = AttachOptions(flags=0 if last else _BEFORE)
    if replace:
        options = AttachOptions(flags=_REPLACE, replace_prog_fd=replace.fd)
    result = libbpf().bpf_prog_attach_opts(program.fd, ifindex, _HOOKS[direction], byref(options))
    check(result, f"attach {program.name} to interface {ifindex}")


def attached(ifindex: int, direction: Direction) -> list[int]:
    """The programs' ids, in the order in which they run."""
    if not available():
        return []
    result, ids = _query(ifindex, direction)
    action = f"list the programs of interface {ifindex}"
    return [] if check(result, action, allow=(errno.ENOENT, errno.ENODEV)) else ids


def detach(program: Program, ifindex: int, direction: Direction) -> bool:
    """Whether the program was attached."""
    result = libbpf().bpf_prog_detach2(program.fd, ifindex, _HOOKS[direction])
    return not check(result, f"detach from interface {ifindex}", allow=(errno.ENOENT, errno.ENODEV))


def _query(ifindex: int, direction: Direction) -> tuple[int, list[int]]:
    ids, count, flags = (c_uint32 * _MAX_PROGRAMS)(), c_uint32(_MAX_PROGRAMS), c_uint32()
    result = libbpf().bpf_prog_query(ifindex, _HOOKS[direction], 0, byref(flags), ids, byref(count))
    return result, ids[: count.value]
