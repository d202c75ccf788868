"""Serves a Prometheus registry over HTTP."""

import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from socketserver import ThreadingMixIn
from threading import Thread
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import WSGIApplication

from prometheus_client import CollectorRegistry, make_wsgi_app

from pecmp.errors import PecmpError
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.identity import AUTHORITY_FILE

__all__ = ["serve_metrics"]


@contextmanager
def serve_metrics(
    registry: CollectorRegistry, address: str, tls: Path | None = None
) -> Iterator[str]:
    """Yields the URL. Port 0 picks a free port. Collectors are called from other threads."""
    with serve_http(make_wsgi_app(registry), address, tls, "--metrics") as url:
        yield f"{url}/metrics"


@contextmanager
def serve_http(app: WSGIApplication, address: str, tls: Path | None, option: str) -> Iterator[str]:
    """With `tls`, a certificate with its key, only for clients of the authority beside it."""
    wanted = HostPort.parse(address)
    context = tls_context(tls, ssl.Purpose.CLIENT_AUTH) if tls else None
    try:
        server = _Server(wanted)
    except OSError as error:
        raise PecmpError(
            f"cannot serve metrics on {wanted} ({error.strerror})",
            remedy=f"choose another with {option}",
        ) from error
    server.set_app(app)
    if context:
        # The handshake is left to each client's thread, where a slow one holds up nobody.
        server.socket = context.wrap_socket(
            server.socket, server_side=True, do_handshake_on_connect=False
        )

    def stop() -> None:
        server.shutdown()
        server.server_close()

    Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"{'https' if tls else 'http'}://{replace(wanted, port=server.server_port)}"
    finally:
        # The server notices a shutdown only twice a second; an exit need not wait for that.
        Thread(target=stop, daemon=True).start()


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, address: HostPort) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__((address.host, address.port), _Handler)


class _Handler(WSGIRequestHandler):
    timeout = 60

    def handle(self) -> None:
        with suppress(OSError):  # the client left, fell silent or failed the handshake
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass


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
