"""A lab for programs and tests that do not use asyncio."""

import asyncio
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache, partial
from typing import Any, Self

from pecmp.errors import PecmpError
from pecmp_lab.lab import Lab
from pecmp_lab.setup.startup import Fabric


class _Background:
    """An event loop in a thread, so that servers and workloads run between calls."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="pecmp-lab", daemon=True)
        self._thread.start()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    @property
    def is_closed(self) -> bool:
        return self._loop.is_closed()

    def call(self, function: Callable[[], Any]) -> Any:
        """Awaits the result if need be. Ctrl-C cancels the call, and lets it clean up."""
        if self.is_closed:
            if inspect.iscoroutine(result := function()):
                result.close()
                raise PecmpError("the lab has been closed")
            return result
        outcome: Future[Any] = Future()
        tasks = []

        async def work() -> None:
            tasks.append(asyncio.current_task())
            try:
                result = function()
                outcome.set_result(await result if inspect.iscoroutine(result) else result)
            except BaseException as error:
                outcome.set_exception(error)

        asyncio.run_coroutine_threadsafe(work(), self._loop)
        try:
            return outcome.result()
        finally:
            if not outcome.done():
                for task in filter(None, tasks):
                    self._loop.call_soon_threadsafe(task.cancel)
                wait([outcome])

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._closing.wait())


class _Blocking:
    """Stands for an object with coroutine methods: they block, and `async with` becomes `with`."""

    def __init__(self, wrapped: Any, background: _Background) -> None:
        self._wrapped, self._background = wrapped, background

    def __repr__(self) -> str:
        return repr(self._wrapped)

    def __eq__(self, other: object) -> bool:
        return bool(self._wrapped == _unwrapped(other))

    def __hash__(self) -> int:
        return hash(self._wrapped)

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *dir(self._wrapped)})

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._wrapped, name)
        if self._background.is_current:  # a workload or a server's handler is asking
            return value
        return partial(self._call, value) if inspect.ismethod(value) else self._blocking(value)

    def __enter__(self) -> Any:
        return self._call(self._wrapped.__aenter__)

    def __exit__(self, *error: object) -> Any:
        return self._call(self._wrapped.__aexit__, *error)

    def _call(self, method: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        call = partial(method, *map(_unwrapped, arguments), **options)
        return (
            call() if self._background.is_current else self._blocking(self._background.call(call))
        )

    def _blocking(self, value: Any) -> Any:
        kind: type = type(value)
        if kind in (list, tuple):
            return kind(map(self._blocking, value))
        if kind is dict:
            return {key: self._blocking(item) for key, item in value.items()}
        return _Blocking(value, self._background) if _has_coroutines(kind) else value


class BlockingLab(_Blocking):
    """A `Lab` without `await`, and so are its nodes, programs, daemons and operator.

    Get one from `up` or `attach`, and use it with `with` or end it with `close`.
    """

    _is_ours = False

    @classmethod
    def up(cls, fabric: Fabric, name: str | None = None, **options: Any) -> Self:
        """Returns once traffic flows; `options` are those of `Lab.up`."""
        lab = cls._start(partial(Lab.up, fabric, name, **options))
        lab._is_ours = not options.get("detach")
        return lab

    @classmethod
    def attach(cls, name: str | None = None) -> Self:
        """A lab that another process started. `close` leaves it running."""
        return cls._start(partial(Lab.attach, name))

    def __getitem__(self, name: str) -> Any:
        return self._call(self._wrapped.__getitem__, name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def running(self, workload: Any) -> Any:
        """Lets a workload be used with `with`."""
        return self._blocking(workload)

    def down(self) -> None:
        self._is_ours = True
        self.close()

    def close(self) -> None:
        """It may be repeated."""
        if not self._background.is_closed:
            try:
                self._call(self._wrapped.down if self._is_ours else self._wrapped.let_go)
            finally:
                self._background.close()

    @classmethod
    def _start(cls, get_lab: Callable[[], Any]) -> Self:
        background = _Background()
        try:
            return cls(background.call(get_lab), background)
        except BaseException:
            background.close()
            raise


def _unwrapped(value: Any) -> Any:
    return value._wrapped if isinstance(value, _Blocking) else value


@cache
def _has_coroutines(kind: type) -> bool:
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return any(map(inspect.iscoroutinefunction, members))
