"""Where sub-problems run, for how long, and who hears of the progress."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, Protocol, Self, TypeVar

from pecmp.te.processes import ProcessPool

Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""Hears the stage, the steps done and the steps in all, if they are known."""

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 1.0  # for a solver that met the deadline to hand back what it has


class Pool(Protocol):
    def size(self) -> int:
        """How many tasks can run at once. Raises PecmpError if none ever will."""

    def submit(self, function: Callable[..., Result], *arguments: Any) -> futures.Future[Result]:
        """Runs the task again if its worker dies."""

    def close(self) -> None:
        """Abandons whatever still runs."""


class Runner:
    """Runs heavy tasks on `workers` local processes, or on the Dask cluster at `scheduler`.

    By default there is a worker per CPU, started when first needed; 0 keeps all work in this
    process. The time limit counts from now. Leaving the `with` block ends the workers.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        time_limit: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        # By the wall clock, because workers on other machines must read it too.
        self.deadline = math.inf if time_limit is None else time.time() + time_limit
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self._pool: Pool | None = None
        self._remote = scheduler is not None
        if scheduler is not None:
            from pecmp.te.cluster import DaskPool

            self._pool = DaskPool(scheduler)
        elif workers != 0:
            self._pool = ProcessPool(workers or len(os.sched_getaffinity(0)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.close()

    @property
    def expired(self) -> bool:
        return time.time() >= self.deadline

    def map(
        self,
        stage: str,
        function: Callable[..., Result],
        tasks: Iterable[tuple[Any, ...]],
        count: int,
        *,
        heavy: bool,
    ) -> Iterator[tuple[int, Result]]:
        """Yields each task's number and result as it ends; stops short when time runs out.

        Light work stays in this process, where it ends sooner than a worker would start.
        """
        self.progress(stage, 0, count)
        if self._pool and (heavy or self._remote):
            results = self._in_pool(self._pool, function, tasks)
        else:
            results = ((n, function(*task)) for n, task in enumerate(tasks) if not self.expired)
        for done, result in enumerate(results, start=1):
            self.progress(stage, done, count)
            yield result

    def _in_pool(
        self, pool: Pool, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Result]]:
        waiting = enumerate(tasks)
        running: dict[futures.Future[Result], int] = {}
        while time.time() < self.deadline + _GRACE_SECONDS:
            # Tasks are made only just ahead of the workers: all at once would double the memory.
            room = 2 * max(1, pool.size())
            while len(running) < room and not self.expired and (task := next(waiting, None)):
                running[pool.submit(function, *task[1])] = task[0]
            if not running:
                return
            for future in futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
