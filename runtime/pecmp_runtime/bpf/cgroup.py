"""Programs on a cgroup (v2). They stay until they are detached or the cgroup is removed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_uint32
from enum import IntEnum
from pathlib import Path

from pecmp_runtime.bpf.library import AttachOptions, BpfError, check, failure, libbpf
from pecmp_runtime.bpf.maps import Map
from pecmp_runtime.bpf.objects import Program

_ALLOW_MULTI, _REPLACE = 2, 4
_WITH_INHERITED = 1
_MAX_PROGRAMS = 64  # the kernel's limit for one hook
_SHARE = "have that tool attach with BPF_F_ALLOW_MULTI (bpftool's `multi`)"


class Hook(IntEnum):
    """Values of `enum bpf_attach_type`."""

    INET_INGRESS = 0
    SOCK_OPS = 3


def attach(program: Program, cgroup: Path, hook: Hook, replace: Program | None = None) -> None:
    """Adds the program beside any others, or atomically in the place of `replace`."""
    options = AttachOptions(flags=_ALLOW_MULTI)
    if replace:
        options = AttachOptions(flags=_ALLOW_MULTI | _REPLACE, replace_prog_fd=replace.fd)
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_attach_opts(program.fd, fd, hook, byref(options))
    if result == -errno.EPERM:  # whoever could load the program has the privileges
        check_shared(cgroup, hook)
        if _query(cgroup, hook, _WITH_INHERITED)[0]:
            cause = f"a cgroup above {cgroup}, out of sight here, holds an exclusive program"
            raise BpfError(cause, errno.EPERM, remedy=f"{_SHARE}, or run outside this container")
    check(result, f"attach {program.name} to cgroup {cgroup}")


def check_shared(cgroup: Path, hook: Hook) -> None:
    """Raises if another tool's program, here or above, does not share this hook.

    It either bars ours or, if it allows overriding, would be switched off by ours.
    """
    cgroup = cgroup.resolve()
    for place in (cgroup, *cgroup.parents):
        if not (place / "cgroup.controllers").exists():
            return
        ids, flags = _query(place, hook)
        if not ids:
            continue
        if flags & _ALLOW_MULTI:
            return
        name = Program.by_id(ids[0]).name
        cause = f"cgroup {place} holds another tool's exclusive {hook.name.lower()} program"
        elsewhere = ", or use a cgroup outside that one" * (place.parent / "cgroup.procs").exists()
        raise BpfError(f"{cause}, {name!r} (id {ids[0]})", errno.EPERM, remedy=_SHARE + elsewhere)


def attached(cgroup: Path, hook: Hook) -> list[Program]:
    """The cgroup's own programs, without those that it inherits."""
    return list(map(Program.by_id, _query(cgroup, hook)[0]))


def detach(program: Program, cgroup: Path, hook: Hook) -> bool:
    """Whether the program was attached."""
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_detach2(program.fd, fd, hook)
    return not check(result, f"detach {program.name} from cgroup {cgroup}", allow=(errno.ENOENT,))


def mount_of(cgroup: Path) -> Path:
    """The topmost cgroup in sight."""
    cgroup = cgroup.resolve()
    return [one for one in (cgroup, *cgroup.parents) if (one / "cgroup.controllers").exists()][-1]


def below(cgroup: Path) -> Iterator[Path]:
    """The cgroup and all its descendants."""
    return (Path(folder) for folder, _, _ in os.walk(cgroup))


def put_in_array(cgroup: Path, array: Map) -> None:
    """Makes it the first entry of a BPF_MAP_TYPE_CGROUP_ARRAY."""
    with _opened(cgroup) as fd:
        array.update(bytes(4), bytes(c_uint32(fd)))


def _query(cgroup: Path, hook: Hook, how: int = 0) -> tuple[list[int], int]:
    """The programs' ids, and the flags with which they were attached."""
    ids, count, flags = (c_uint32 * _MAX_PROGRAMS)(), c_uint32(_MAX_PROGRAMS), c_uint32()
    with _opened(cgroup) as fd:
        result = libbpf().bpf_prog_query(fd, hook, how, byref(flags), ids, byref(count))
    check(result, f"list the programs of cgroup {cgroup}", allow=(errno.ENOSPC,))
    return ids[: count.value], flags.value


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
