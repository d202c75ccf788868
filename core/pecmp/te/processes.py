"""Local worker processes, which can be killed in the middle of a solve.

`multiprocessing` would import the caller's main script again in each worker, and its executor can
neither stop a running task nor outlive a dead worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from pecmp.errors import PecmpError

Result = TypeVar("Result")

ATTEMPTS = 3
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class ProcessPool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._threads = ThreadPoolExecutor(size)  # each waits on one worker
        self._workers: dict[int, subprocess.Popen[bytes]] = {}  # by thread
        self._lock = threading.Lock()
        self._closed = False

    def size(self) -> int:
        return self._size

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        return self._threads.submit(self._call, (function, arguments))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._workers.values():
                worker.kill()
        self._threads.shutdown(cancel_futures=True)
        while self._workers:
            _bury(self._workers.popitem()[1])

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
                    _bury(self._workers.pop(threading.get_ident()))
                continue
            if error:
                raise error
            return result
        raise PecmpError(
            f"a sub-problem lost its worker {ATTEMPTS} times",
            remedy="if memory is short, use fewer --workers or more --partitions",
        )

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


def _bury(worker: subprocess.Popen[bytes]) -> None:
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
