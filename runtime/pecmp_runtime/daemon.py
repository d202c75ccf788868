"""The life of a daemon: logs, a metrics page, announcing that it serves, stopping on a signal."""

import asyncio
import errno
import json
import os
import signal
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from socketserver import ThreadingMixIn
from threading import Thread
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import WSGIApplication

from prometheus_client import CollectorRegistry, make_wsgi_app

from pecmp.errors import PecmpError
from pecmp.names import slug
from pecmp_runtime import logs
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.claims import trusted_user_listens
from pecmp_runtime.expiry import Expiry
from pecmp_runtime.identity import AUTHORITY_FILE
from pecmp_runtime.renewal import Renewable

log = logs.get_logger(__name__)

MAX_HTTP_CLIENTS = 64


@dataclass(frozen=True)
class DaemonOptions:
    metrics: str = "127.0.0.1:0"
    ready_file: Path | None = None
    log_level: str = "info"
    log_format: str = "auto"
    metrics_tls: Path | None = None
    mqtt_certificate: Path | None = None


@dataclass(frozen=True)
class Daemon:
    registry: CollectorRegistry
    metrics_url: str
    expiry: Expiry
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
    expiry = Expiry("pecmp_daemon", "this page, its readers, and the daemon's MQTT client")
    registry.register(expiry)
    address = _unless_taken(options.metrics)
    with serve_metrics(registry, address, options.metrics_tls, expiry) as url:
        for file in filter(None, (options.metrics_tls, options.mqtt_certificate)):
            expiry.watch(file)
        asyncio.run(_until_signalled(main(Daemon(registry, url, expiry, options.ready_file))))


def expand(template: str, node: str) -> str:
    """Fills in `{node}`, in a form that is safe in a path."""
    return template.replace("{node}", slug(node))


@contextmanager
def serve_metrics(
    registry: CollectorRegistry,
    address: str,
    tls: Path | None = None,
    readers: Expiry | None = None,
) -> Iterator[str]:
    """Yields the URL. Port 0 picks a free port. Collectors are called from other threads."""
    with serve_http(make_wsgi_app(registry), address, tls, "--metrics", readers) as url:
        yield f"{url}/metrics"


@contextmanager
def serve_http(
    app: WSGIApplication, address: str, tls: Path | None, option: str, readers: Expiry | None = None
) -> Iterator[str]:
    """With `tls`, a certificate with its key, only for clients of the authority beside it."""
    wanted = HostPort.parse(address)
    context = None
    if tls:
        context = Renewable.beside_authority(
            tls, partial(tls_context, tls, ssl.Purpose.CLIENT_AUTH)
        )
    try:
        server = _Server(wanted, context, readers)
    except OSError as error:
        raise PecmpError(
            f"cannot serve metrics on {wanted} ({error.strerror})",
            remedy=f"choose another with {option}",
        ) from error
    server.set_app(app)

    def stop() -> None:
        server.shutdown()
        server.server_close()

    Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"{'https' if tls else 'http'}://{replace(wanted, port=server.server_port)}"
    finally:
        # The server notices a shutdown only twice a second; an exit need not wait for that.
        Thread(target=stop, daemon=True).start()


def tls_context(file: Path, purpose: ssl.Purpose) -> ssl.SSLContext:
    """Shows the certificate in `file`, and demands one from the authority beside it."""
    from pecmp_runtime.tls import load_credentials

    serves = purpose is ssl.Purpose.CLIENT_AUTH
    load_credentials(file, patient=serves)  # explains what is wrong with the file
    authority = file.with_name(AUTHORITY_FILE)
    context = ssl.create_default_context(purpose, cafile=authority)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(file)
    return context


def _unless_taken(address: str) -> str:
    """Any free port in place of one that another user holds, who must not keep a daemon down."""
    wanted = HostPort.parse(address)
    family = socket.AF_INET6 if ":" in wanted.host else socket.AF_INET
    try:
        socket.create_server((wanted.host, wanted.port), family=family).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE and not trusted_user_listens(wanted.port):
            remedy = "free it, or choose another with --metrics, and restart this daemon"
            log.error("another user has the metrics port", address=address, remedy=remedy)
            return str(replace(wanted, port=0))
    return address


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
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text)
        draft.replace(path)
    except OSError as error:
        raise PecmpError(f"cannot write the ready file {path}: {error.strerror}") from error


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(
        self, address: HostPort, context: Renewable[ssl.SSLContext] | None, readers: Expiry | None
    ) -> None:
        self._context, self.readers = context, readers
        self._clients: deque[socket.socket] = deque()
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__((address.host, address.port), _Handler)

    def get_request(self) -> tuple[socket.socket, object]:
        client, address = super().get_request()
        if self._context:
            # The handshake is left to each client's thread, where a slow one holds up nobody.
            wrap = self._context.current().wrap_socket
            client = wrap(client, server_side=True, do_handshake_on_connect=False)
        # Idle clients must neither use up the daemon's descriptors nor keep a scrape out.
        self._clients = deque(one for one in (*self._clients, client) if one.fileno() >= 0)
        if len(self._clients) > MAX_HTTP_CLIENTS:
            with suppress(OSError):
                socket.socket.shutdown(self._clients.popleft(), socket.SHUT_RDWR)
        return client, address


class _Handler(WSGIRequestHandler):
    timeout = 60
    server: _Server

    def handle(self) -> None:
        with suppress(OSError):  # the client left, fell silent or failed the handshake
            if self.server.readers and isinstance(self.connection, ssl.SSLSocket):
                self._note_reader(self.server.readers)
            super().handle()

    def _note_reader(self, readers: Expiry) -> None:
        from pecmp_runtime.tls import Term

        self.connection.do_handshake()
        subject = dict(pair for part in self.connection.getpeercert()["subject"] for pair in part)
        term = Term.from_der(self.connection.getpeercert(binary_form=True))
        readers.note(subject.get("commonName", "a reader of metrics"), term)

    def log_message(self, format: str, *args: object) -> None:
        pass
