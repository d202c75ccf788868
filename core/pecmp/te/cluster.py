"""Sub-problems on a Dask cluster."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from pecmp.errors import InputError, PecmpError

Result = TypeVar("Result")

CONNECT_SECONDS = 10
WORKERLESS_SECONDS = 30.0


class DaskPool:
    """The scheduler itself gives a dead worker's tasks to the others."""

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
            raise PecmpError(
                f"no Dask scheduler answers at {address}", remedy="start one with `dask scheduler`"
            ) from error
        self._last_worker_seen = time.monotonic()

    def size(self) -> int:
        try:
            threads = sum(self._client.nthreads().values())
        except (OSError, RuntimeError) as error:
            raise PecmpError(f"lost the Dask scheduler at {self._address}") from error
        if threads:
            self._last_worker_seen = time.monotonic()
        elif time.monotonic() - self._last_worker_seen > WORKERLESS_SECONDS:
            raise PecmpError(
                f"the cluster at {self._address} has had no worker for {WORKERLESS_SECONDS:g} s",
                remedy="start some with `dask worker`",
            )
        return int(threads)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        future: Future[Result] = Future()

        def relay(remote: Any) -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:  # cancellation included, or the caller would wait
                cause = f"a sub-problem failed on the cluster at {self._address}: {error!r}"
                future.set_exception(
                    PecmpError(cause, remedy="every worker needs this pecmp version")
                )

        self._client.submit(function, *arguments, pure=False).add_done_callback(relay)
        return future

    def close(self) -> None:
        self._client.close()
