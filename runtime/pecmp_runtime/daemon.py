"""The life of a daemon: logs, metrics, announcing that it serves, and stopping on a signal."""

import asyncio
import json
import os
import signal
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CollectorRegistry

from pecmp.errors import PecmpError
from pecmp.names import slug
from pecmp_runtime import logs
from pecmp_runtime.metrics import serve_metrics

__all__ = ["Daemon", "DaemonOptions", "expand", "run"]

log = logs.get_logger(__name__)


@dataclass(frozen=True)
class DaemonOptions:
    metrics: str = "127.0.0.1:0"
    ready_file: Path | None = None
    log_level: str = "info"
    log_format: str = "auto"
    metrics_tls: Path | None = None


@dataclass(frozen=True)
class Daemon:
    registry: CollectorRegistry
    metrics_url: str
    ready_file: Path | None = None

    async def serve(self, **details: object) -> None:
        """Announces that the daemon serves, and waits until it is cancelled."""
        announcement = {"pid": os.getpid(), "metrics": self.metrics_url, **details}
        if self.ready_file:
            _write_atomically(self.ready_file, json.dumps(announcement))
        _notify_systemd("READY=1")
        log.info("serving", **announcement)
        try:
            await asyncio.Event().wait()
        finally:
            if self.ready_file:
                self.ready_file.unlink(missing_ok=True)


def run(main: Callable[[Daemon], Awaitable[None]], options: DaemonOptions) -> None:
    """Runs `main` until it returns or SIGTERM or SIGINT cancels it."""
    logs.configure(options.log_level, options.log_format)
    registry = CollectorRegistry()
    with serve_metrics(registry, options.metrics, options.metrics_tls) as url:
        asyncio.run(_until_signalled(main(Daemon(registry, url, options.ready_file))))


def expand(template: str, node: str) -> str:
    """Fills in `{node}`, in a form that is safe in a path."""
    return template.replace("{node}", slug(node))


async def _until_signalled(main: Awaitable[None]) -> None:
    task = asyncio.ensure_future(main)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    try:
        await task
    except asyncio.CancelledError:
        log.info("stopped")
    except ExceptionGroup as group:
        # Task groups wrap what they catch; an error meant for people must arrive bare.
        first: Exception = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, PecmpError):
            raise first from None
        raise


def _write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_text(text)
        partial.replace(path)
    except OSError as error:
        raise PecmpError(f"cannot write the ready file {path}: {error.strerror}") from error


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
