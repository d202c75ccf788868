"""Lets a daemon take up new certificates without a restart."""

import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from pecmp.errors import PecmpError
from pecmp_runtime.identity import AUTHORITY_FILE
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

T = TypeVar("T")

INTERVAL = 2.0  # seconds between looks, where no new connection prompts one


class Renewable(Generic[T]):
    """What `load` makes of some files, made again when they change. Safe in any thread.

    Only the first load may fail. After it, files that are bad or half copied leave the last in use.
    """

    def __init__(self, files: Iterable[Path], load: Callable[[], T]) -> None:
        self._files, self._load = tuple(files), load
        self._lock = threading.Lock()
        self._seen = self._stamps()
        self._value = load()

    @classmethod
    def beside_authority(cls, file: Path | None, load: Callable[[], T]) -> "Renewable[T]":
        """Without a file, it loads only once."""
        return cls((file, file.with_name(AUTHORITY_FILE)) if file else (), load)

    def current(self) -> T:
        with self._lock:
            if (stamps := self._stamps()) != self._seen:
                self._seen = stamps
                try:
                    self._value = self._load()
                    log.info("took up new credentials", file=self._files[0])
                except (PecmpError, OSError) as error:
                    log.warning("keeping the credentials in use", error=str(error))
            return self._value

    def _stamps(self) -> list[tuple[int, int, int] | None]:
        return list(map(_stamp, self._files))


def _stamp(file: Path) -> tuple[int, int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size
