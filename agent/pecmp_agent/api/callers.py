"""Keeps local users from stalling the agent, or one another.

Whatever touches a caller's descriptor may block for as long as the caller likes: closing a socket
that lingers or a file on FUSE, reading the address of a socket that it keeps locked, and closing a
connection in which such descriptors wait. So each user has a thread for all that, and a user who
blocks it holds up only its own calls.
"""

import asyncio
import resource
import socket
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

MAX_CALLS_PER_USER = 64
_DESCRIPTORS_PER_USER = 2 * MAX_CALLS_PER_USER + 4
_MAX_USERS = 256
_THE_REST = -1

_Result = TypeVar("_Result")


class Caller:
    """One user, while it has calls under way. Use it in the event loop."""

    def __init__(self, on_idle: Callable[[], object]) -> None:
        self.calls = 0
        self._on_idle = on_idle
        self._bin: _Bin | None = None
        self._is_emptying = False
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        # Not an executor's thread, for which the process would wait at its exit.
        Thread(target=self._work, name="caller", daemon=True).start()

    def run(self, job: Callable[[], _Result]) -> "asyncio.Future[_Result]":
        """In the user's thread, after its earlier jobs. It runs even if nobody waits any more."""
        outcome: Future[_Result] = Future()
        outcome.set_running_or_notify_cancel()
        self._jobs.put((job, outcome))
        return asyncio.wrap_future(outcome)

    def end_call(self, clean_up: Callable[[], None]) -> None:
        """The call counts until its descriptors are closed."""

        def ended(_: object) -> None:
            self.calls -= 1
            self._settle()

        self.run(clean_up).add_done_callback(ended)

    def turn_away(self, connection: socket.socket) -> None:
        connection.shutdown(socket.SHUT_RDWR)
        if _brings_descriptors(connection):
            try:
                self._bin = self._bin or _Bin()
                self._bin.put(connection)
            except OSError:  # we are out of descriptors, or of memory
                self.calls += 1
                self.end_call(connection.close)
                return
        connection.close()
        self._settle()

    def _settle(self) -> None:
        def emptied(_: object) -> None:
            self._is_emptying = False
            self._settle()

        if self._bin and not self._is_emptying:
            full, self._bin, self._is_emptying = self._bin, None, True
            self.run(full.empty).add_done_callback(emptied)
        elif not self.calls and not self._is_emptying:
            self._jobs.put(None)
            self._on_idle()

    def _work(self) -> None:
        for job, outcome in iter(self._jobs.get, None):
            try:
                outcome.set_result(job())
            except Exception as error:
                outcome.set_exception(error)


class Callers:
    """Together they take at most half of the process's descriptors, beside root's."""

    def __init__(self) -> None:
        self._by_uid: dict[int, Caller] = {}
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = min(descriptors // 2 // _DESCRIPTORS_PER_USER, _MAX_USERS)

    def admit(self, connection: socket.socket, uid: int) -> Caller | None:
        """Counts a call, which `end_call` must end, or else gets rid of the connection."""
        if uid and uid not in self._by_uid and len(self._by_uid) >= self._most:
            uid = _THE_REST
        if uid not in self._by_uid:
            self._by_uid[uid] = Caller(lambda: self._by_uid.pop(uid))
        caller = self._by_uid[uid]
        if caller.calls >= MAX_CALLS_PER_USER:
            caller.turn_away(connection)
            return None
        caller.calls += 1
        return caller


class _Bin:
    """Holds any number of connections in flight, where they take none of our descriptors.

    What waits in them still counts against the sender's limit on descriptors in flight.
    """

    def __init__(self) -> None:
        self._inlet, self._outlet = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def put(self, sock: socket.socket) -> None:
        try:
            socket.send_fds(self._inlet, [b"."], [sock.fileno()])
        except BlockingIOError:  # the full bin goes into a new one
            outer = _Bin()
            outer.put(self._outlet)
            outer.put(sock)
            self.empty()
            self._inlet, self._outlet = outer._inlet, outer._outlet

    def empty(self) -> None:
        self._inlet.close()
        self._outlet.close()


def _brings_descriptors(connection: socket.socket) -> bool:
    """Whether any wait in a connection that is shut down. True also if there is no telling."""
    with suppress(OSError), open(f"/proc/self/fdinfo/{connection.fileno()}") as details:
        return "scm_fds: 0\n" not in details.read()
    return True
