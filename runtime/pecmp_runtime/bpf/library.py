"""Finds libbpf, declares the functions that we call, and turns failures into BpfError."""

import ctypes
import errno
import os
import weakref
from collections import deque
from ctypes import c_bool, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from typing import Any, ClassVar

from pecmp.errors import PecmpError

SONAME = "libbpf.so.1"
OLD_SONAME = "libbpf.so.0"

PrintCallback = ctypes.CFUNCTYPE(c_int, c_int, c_char_p, c_void_p)
SampleCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)

_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_map__name": (c_char_p, c_void_p),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_map__set_initial_value": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map_create": (c_int, c_int, c_char_p, c_uint32, c_uint32, c_uint32, c_void_p),
    "bpf_map_delete_batch": (c_int, c_int, c_void_p, c_void_p, c_void_p),
    "bpf_map_delete_elem": (c_int, c_int, c_void_p),
    "bpf_map_get_fd_by_id": (c_int, c_uint32),
    "bpf_map_get_next_key": (c_int, c_int, c_void_p, c_void_p),
    "bpf_map_lookup_batch": (c_int, c_int, *[c_void_p] * 6),
    "bpf_map_lookup_elem": (c_int, c_int, c_void_p, c_void_p),
    "bpf_map_update_batch": (c_int, c_int, *[c_void_p] * 4),
    "bpf_map_update_elem": (c_int, c_int, c_void_p, c_void_p, c_uint64),
    "bpf_obj_get_info_by_fd": (c_int, c_int, c_void_p, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__next_map": (c_void_p, c_void_p, c_void_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_object__open_file": (c_void_p, c_char_p, c_void_p),
    "bpf_prog_attach_opts": (c_int, c_int, c_int, c_int, c_void_p),
    "bpf_prog_bind_map": (c_int, c_int, c_int, c_void_p),
    "bpf_prog_detach2": (c_int, c_int, c_int, c_int),
    "bpf_prog_get_fd_by_id": (c_int, c_uint32),
    "bpf_prog_query": (c_int, c_int, c_int, c_uint32, c_void_p, c_void_p, c_void_p),
    "bpf_prog_test_run_opts": (c_int, c_int, c_void_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__name": (c_char_p, c_void_p),
    "bpf_program__set_autoload": (c_int, c_void_p, c_bool),
    "bpf_tc_attach": (c_int, c_void_p, c_void_p),
    "bpf_tc_detach": (c_int, c_void_p, c_void_p),
    "bpf_tc_hook_create": (c_int, c_void_p),
    "bpf_tc_query": (c_int, c_void_p, c_void_p),
    "libbpf_num_possible_cpus": (c_int,),
    "libbpf_set_print": (c_void_p, PrintCallback),
    "libbpf_version_string": (c_char_p,),
    "ring_buffer__consume": (c_int, c_void_p),
    "ring_buffer__free": (None, c_void_p),
    "ring_buffer__new": (c_void_p, c_int, SampleCallback, c_void_p, c_void_p),
}

_REMEDIES = {
    errno.EPERM: "run as root, or with CAP_SYS_ADMIN and CAP_NET_ADMIN, in no user namespace",
    errno.ENOSYS: "use a kernel built with CONFIG_BPF_SYSCALL",
    errno.EMFILE: "allow more open files, with `ulimit -n` or the unit's LimitNOFILE",
}
_WARNING_LEVEL = 0
_MAX_WARNING_BYTES = 1 << 22  # a verifier log comes as one warning
_MAX_WARNINGS = 40
_GET_NEWER = (
    "use Debian 12, Ubuntu 24.04 or later, whose libbpf1 will do, "
    "or build libbpf 1.0 or later and put its folder in LD_LIBRARY_PATH"
)

_libc = ctypes.CDLL(None)
_warnings: deque[str] = deque(maxlen=_MAX_WARNINGS)


class BpfError(PecmpError):
    """The kernel or libbpf refused. `log` is libbpf's and the verifier's output."""

    def __init__(
        self, message: str, code: int = 0, log: str = "", *, remedy: str | None = None
    ) -> None:
        super().__init__(message, remedy=remedy)
        self.errno = code
        self.log = log


def _keep_warning(level: int, template: bytes, arguments: int) -> int:
    if level == _WARNING_LEVEL:
        size = _MAX_WARNING_BYTES if b"LOAD LOG" in template else 1024
        text = ctypes.create_string_buffer(size)
        _libc.vsnprintf(text, c_size_t(size), template, c_void_p(arguments))
        _warnings.append(text.value.decode(errors="replace"))
    return 0


_PRINT = PrintCallback(_keep_warning)


@cache
def libbpf() -> ctypes.CDLL:
    library = _open(SONAME)
    if library is None and _open(OLD_SONAME):
        raise BpfError(f"libbpf is too old: there is only {OLD_SONAME}", remedy=_GET_NEWER)
    if library is None:
        remedy = "install libbpf 1.0 or later: apt install libbpf1"
        raise BpfError(f"cannot load {SONAME}", remedy=remedy)
    for name, (result, *arguments) in _SIGNATURES.items():
        if (function := getattr(library, name, None)) is None:
            raise BpfError(f"libbpf is too old: {SONAME} lacks {name}", remedy=_GET_NEWER)
        function.restype, function.argtypes = result, arguments
    library.libbpf_set_print(_PRINT)
    return library


def _open(soname: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(soname, use_errno=True)
    except OSError:
        return None


def libbpf_version() -> str:
    """Such as `v1.1`. Raises BpfError, with the remedy, if libbpf will not do."""
    return str(libbpf().libbpf_version_string().decode())


def check(result: int, action: str, *, allow: tuple[int, ...] = ()) -> int:
    """Passes on libbpf's result, unless it is a negated errno that `allow` does not list."""
    if result < 0 and -result not in allow:
        raise failure(action, -result)
    _warnings.clear()
    return result


def failure(action: str, code: int) -> BpfError:
    log = "".join(_warnings)
    _warnings.clear()
    # For a missing privilege, libbpf's own guesses would only mislead.
    words = log.partition("\n")[0].removeprefix("libbpf: ") if code not in _REMEDIES else ""
    cause = f"cannot {action}: {os.strerror(code)}" + (f" ({words})" if words else "")
    return BpfError(cause, code, log, remedy=_REMEDIES.get(code))


class Options(ctypes.Structure):
    """One of libbpf's extensible structures, which start with their own size."""

    _fields_: ClassVar[Any] = (("sz", c_size_t),)

    def __init__(self, **fields: object) -> None:
        super().__init__(sz=ctypes.sizeof(self), **fields)


class AttachOptions(Options):
    _fields_ = (("flags", c_uint32), ("replace_prog_fd", c_int))


class Descriptor:
    """Owns the descriptor of a BPF map or program."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self._finalizer = weakref.finalize(self, os.close, fd)

    def close(self) -> None:
        self._finalizer()
        self.fd = -1

    def _describe(self, info: ctypes.Structure) -> None:
        size = c_uint32(ctypes.sizeof(info))
        result = libbpf().bpf_obj_get_info_by_fd(self.fd, ctypes.byref(info), ctypes.byref(size))
        check(result, "describe a BPF object")
