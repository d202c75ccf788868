"""Where sub-problems run (here, in local processes or on Dask), for how long, and who is told."""

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, Self, TypeVar

from pecmp.errors import InputError, PecmpError

Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""Hears the stage, the steps done and the steps in all, if they are known."""

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 1.0  # for a solver that met the deadline to hand back what it has

CONNECT_SECONDS = 10
WORKERLESS_SECONDS = 30.0

ATTEMPTS = 3
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class DaskPool:
    """A Dask cluster. Its scheduler gives a dead worker's tasks to the others."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError.of("--scheduler needs Dask", "pip install 'pecmp[dask]'") from error
        if not address.strip():  # Dask would start a cluster of its own
            raise InputError.of("the scheduler's address is empty", "write tcp://HOST:PORT")
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            cause = f"{address!r} is not a scheduler's address ({error})"
            raise InputError.of(cause, "write tcp://HOST:PORT") from error
        except OSError as error:
            cause = f"no Dask scheduler answers at {address}"
            raise PecmpError(cause, remedy="start one with `dask scheduler`") from error
        self._last_worker_seen = time.monotonic()

    def size(self) -> int:
        """How many tasks can run at once. Raises PecmpError if none ever will."""
        try:
            threads = sum(self._client.nthreads().values())
        except (OSError, RuntimeError) as error:
            raise PecmpError(f"lost the Dask scheduler at {self._address}") from error
        if threads:
            self._last_worker_seen = time.monotonic()
        elif time.monotonic() - self._last_worker_seen > WORKERLESS_SECONDS:
            cause = f"the cluster at {self._address} has had no worker for {WORKERLESS_SECONDS:g} s"
            raise PecmpError(cause, remedy="start some with `dask worker`")
        return int(threads)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        future: Future[Result] = Future()

        def relay(remote: Any) -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:  # cancellation included, or the caller would wait
                cause = f"a sub-problem failed on the cluster at {self._address}: {error!r}"
                remedy = "run this pecmp version on every worker"
                future.set_exception(PecmpError(cause, remedy=remedy))

        self._client.submit(function, *arguments, pure=False).add_done_callback(relay)
        return future

    def close(self) -> None:
        self._client.close()


class ProcessPool:
    """Local worker processes, which can be killed in the middle of a solve.

    `multiprocessing` would import the caller's main script again in each worker, and its executor
    can neither stop a running task nor outlive a dead worker.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._threads = ThreadPoolExecutor(size)  # each waits on one worker
        self._workers: dict[int, subprocess.Popen[bytes]] = {}  # by thread
        self._lock = threading.Lock()
        self._closed = False

    def size(self) -> int:
        return self._size

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Runs the task again if its worker dies."""
        return self._threads.submit(self._call, (function, arguments))

    def close(self) -> None:
        """Abandons whatever still runs."""
        with self._lock:
            self._closed = True
            for worker in self._workers.values():
                worker.kill()
        self._threads.shutdown(cancel_futures=True)
        while self._workers:
            _reap(self._workers.popitem()[1])

    def _call(self, task: object) -> Any:
        for _ in range(ATTEMPTS):
            worker = self._worker()
            assert worker.stdin
            assert worker.stdout
            try:
                pickle.dump(task, worker.stdin)
                worker.stdin.flush()
                result, error = pickle.load(worker.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                with self._lock:
                    _reap(self._workers.pop(threading.get_ident()))
                continue
            if error:
                raise error
            return result
        cause = f"a sub-problem lost its worker {ATTEMPTS} times"
        remedy = "if memory is short, use fewer --workers or more --partitions"
        raise PecmpError(cause, remedy=remedy)

    def _worker(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise PecmpError("the solve was abandoned")
            thread = threading.get_ident()
            if thread not in self._workers:
                self._workers[thread] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)},
                    process_group=0,  # Ctrl-C is for the parent, which then kills the workers
                )
            return self._workers[thread]


_Pool = DaskPool | ProcessPool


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
        self._pool: _Pool | None = None
        self._remote = scheduler is not None
        if scheduler is not None:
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
        self, pool: _Pool, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Result]]:
        waiting = enumerate(tasks)
        running: dict[Future[Result], int] = {}
        while time.time() < self.deadline + _GRACE_SECONDS:
            # Tasks are made only just ahead of the workers: all at once would double the memory.
            room = 2 * max(1, pool.size())
            while len(running) < room and not self.expired and (task := next(waiting, None)):
                running[pool.submit(function, *task[1])] = task[0]
            if not running:
                return
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def _reap(worker: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), worker:
        worker.kill()


def _serve() -> None:
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not spoil a result
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the parent is gone, perhaps by SIGKILL, so stop even mid-solve

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = tasks.get()
        try:
            reply: tuple[Any, Exception | None] = function(*arguments), None
        except Exception as error:
            reply = None, error
        pickle.dump(reply, results)
        results.flush()


if __name__ == "__main__":
    _serve()
