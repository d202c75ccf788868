"""Keeps a second controller off a store or a socket. The kernel lets go when the first dies."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pecmp.errors import InputError, PecmpError


@contextmanager
def exclusive(path: Path, what: str) -> Iterator[None]:
    """Locks `path`, creating it and its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        cause = f"cannot open {what} ({error.strerror})"
        raise InputError.of(cause, "check the path and its permissions") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PecmpError(
                f"another controller is using {what}", remedy="stop it first"
            ) from None
        yield
    finally:
        os.close(descriptor)
