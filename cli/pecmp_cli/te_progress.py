"""Shows how far a traffic-engineering solve has come."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pecmp.te.workers import Progress

_QUIET_SECONDS = 2.0  # a solve that ends sooner shows no progress


@contextmanager
def progress() -> Iterator[Progress]:
    """One changing line on a terminal, else a line now and then, even while a solver is silent."""
    terminal, start, finished = sys.stderr.isatty(), time.monotonic(), threading.Event()
    status = "preparing"

    def hear(stage: str, done: int, total: int | None) -> None:
        nonlocal status
        status = f"{stage}, {done:,} of {total:,}" if total and total > 1 else stage

    def show() -> None:
        pause = _QUIET_SECONDS
        while not finished.wait(pause):
            line, pause = f"{time.monotonic() - start:.0f} s: {status}", 0.25 if terminal else 3
            print(
                f"\r\x1b[K{line}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True
            )
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield hear
    finally:
        finished.set()
        thread.join()
