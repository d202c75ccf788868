"""Programs on a cgroup (v2). They stay until they are detached or the cgroup is removed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_uint32
from enum import IntEnum
from pathlib import Path

from pecmp_runtime.bpf.library import Options, check, failure, libbpf
from pecmp_runtime.bpf.programs import Program

_ALLOW_MULTI = 2
_REPLACE = 4
_MAX_PROGRAMS = 64  # the kernel's limit for one hook


class Hook(IntEnum):
    """Values of `enum bpf_attach_type`."""

    INET_INGRESS = 0
    SOCK_OPS = 3


class _AttachOptions(Options):
    _fields_ = (("flags", c_uint32), ("replace_prog_fd", c_int))


def attach(program: Program, cgroup: Path, hook: Hook, replace: Program | None = None) -> None:
    """Adds the program beside any others, or atomically in the place of `replace`."""
    options = _AttachOptions(flags=_ALLOW_MULTI)
    if replace:
        options = _AttachOptions(flags=_ALLOW_MULTI | _REPLACE, replace_prog_fd=replace.fd)
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_attach_opts(program.fd, fd, hook, byref(options))
    check(result, f"attach {program.name} to cgroup {cgroup}")


def attached(cgroup: Path, hook: Hook) -> list[Program]:
    """The cgroup's own programs, without those that it inherits."""
    ids, count = (c_uint32 * _MAX_PROGRAMS)(), c_uint32(_MAX_PROGRAMS)
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_query(fd, hook, 0, None, ids, byref(count))
    check(result, f"list the programs of cgroup {cgroup}")
    return [Program.by_id(program_id) for program_id in ids[: count.value]]


def detach(program: Program, cgroup: Path, hook: Hook) -> bool:
    """Whether the program was attached."""
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_detach2(program.fd, fd, hook)
    return not check(result, f"detach {program.name} from cgroup {cgroup}", allow=(errno.ENOENT,))


@contextmanager
def _opened(cgroup: Path) -> Iterator[int]:
    try:
        fd = os.open(cgroup, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise failure(f"open cgroup {cgroup}", error.errno or 0) from error
    try:
        yield fd
    finally:
        os.close(fd)
