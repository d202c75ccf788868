"""Network namespaces, each kept alive by a bind mount in the lab's folder."""

import ctypes
import os
from collections.abc import Mapping
from pathlib import Path

from pecmp.errors import InputError
from pecmp_runtime.netns import entered

Sysctls = Mapping[str, str | int]

_CURRENT = "/proc/thread-self/ns/net"
_CLONE_NEWNET = 0x40000000
_MS_BIND = 0x1000
_MNT_DETACH = 2
_libc = ctypes.CDLL(None, use_errno=True)


def create(path: Path) -> None:
    path.touch()
    with entered(_CURRENT):  # for the way back
        _check(_libc.unshare(_CLONE_NEWNET))
        _check(_libc.mount(_CURRENT.encode(), bytes(path), None, ctypes.c_ulong(_MS_BIND), None))


def remove(path: Path) -> None:
    _libc.umount2(bytes(path), _MNT_DETACH)  # fails, harmlessly, if it was never mounted
    path.unlink()


def set_sysctls(path: Path, values: Sysctls) -> None:
    with entered(path):
        for key, value in values.items():
            try:
                _sysctl_file(key).write_text(str(value))
            except OSError as error:
                cause = f"cannot set {key} to {value} in a namespace ({error.strerror})"
                raise InputError.of(cause, "check the name and the value") from error


def has_sysctl(key: str) -> bool:
    return _sysctl_file(key).exists()


def _sysctl_file(key: str) -> Path:
    return Path("/proc/sys", *key.split("."))


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
