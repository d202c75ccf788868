"""Serves a Prometheus registry over HTTP."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from threading import Thread

from prometheus_client import CollectorRegistry, start_http_server

from pecmp.errors import PecmpError
from pecmp_runtime.addresses import HostPort

__all__ = ["serve_metrics"]


@contextmanager
def serve_metrics(registry: CollectorRegistry, address: str) -> Iterator[str]:
    """Yields the URL. Port 0 picks a free port. Collectors are called from other threads."""
    wanted = HostPort.parse(address)
    try:
        server, _ = start_http_server(wanted.port, wanted.host, registry)
    except OSError as error:
        raise PecmpError(
            f"cannot serve metrics on {wanted} ({error.strerror}); choose another with --metrics"
        ) from error

    def stop() -> None:
        server.shutdown()
        server.server_close()

    try:
        yield f"http://{replace(wanted, port=server.server_port)}/metrics"
    finally:
        # The server notices a shutdown only twice a second; an exit need not wait for that.
        Thread(target=stop, daemon=True).start()
