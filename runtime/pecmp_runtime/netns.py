"""Entering a network namespace for a moment, to open a socket or attach a program there."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from pecmp.errors import PecmpError

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


@contextmanager
def entered(netns: str | PathLike[str] | None) -> Iterator[None]:
    """Runs the block with the calling thread in `netns`; None stays where it is.

    Never await inside the block: every other task of the thread would run in there too.
    """
    if netns is None:
        yield
        return
    with open(_OWN, "rb") as home:
        enter(netns)
        try:
            yield
        finally:
            _setns(home.fileno())


def enter(netns: str | PathLike[str]) -> None:
    """Moves the calling thread into `netns` for good."""
    try:
        with open(netns, "rb") as target:
            _setns(target.fileno())
    except OSError as error:
        raise PecmpError(f"cannot enter network namespace {netns}: {error.strerror}") from error


@contextmanager
def temporary() -> Iterator[str]:
    """The path of a new, nameless namespace, which cannot outlive this process."""
    with entered(_OWN):
        _check(_libc.unshare(_CLONE_NEWNET))
        descriptor = os.open(_OWN, os.O_RDONLY)
    try:
        yield f"/proc/{os.getpid()}/fd/{descriptor}"
    finally:
        os.close(descriptor)


def _setns(descriptor: int) -> None:
    _check(_libc.setns(descriptor, _CLONE_NEWNET))


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
