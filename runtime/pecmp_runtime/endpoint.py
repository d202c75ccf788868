"""Where the controller is, how the way there is protected, and why a call to it failed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import grpc

from pecmp.errors import InputError, PecmpError
from pecmp.text import find_files
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.identity import CONTROLLER_NAME

MAX_MESSAGE_BYTES = 64 * 2**20
_MAX_SOCKET_PATH_BYTES = 107

# For both ends. Pings find a peer that vanished without closing its connection.
GRPC_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)
_CLIENT_OPTIONS = (
    *GRPC_OPTIONS,
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    ("grpc.dns_min_time_between_resolutions_ms", 2_000),  # a new container has a new address
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's backoff
)
REMEDY_KEY = "pecmp-remedy-bin"  # in a failed call's trailers; its message ends with the same words

_START_IT = "start it, or check the address"
_REMEDIES = {
    "No such file or directory": _START_IT,
    "Connection refused": _START_IT,
    "Permission denied": "run as root, or as a member of the socket's group",
    "certificate is not yet valid": "set this machine's clock",
}
_CHECK_TLS = "check that it runs, and that both ends use TLS with one authority or neither does"


@dataclass(frozen=True)
class Endpoint:
    address: str  # unix:PATH or HOST:PORT
    tls: Path | None = None  # a folder that `pecmp certs` made, or one identity's file in it
    insecure: bool = False  # allows plain text beyond this machine

    def __post_init__(self) -> None:
        if self.tls and self.insecure:
            raise InputError.of("--tls and --insecure contradict each other", "give only one")
        if path := self.socket_path:
            if len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES or not path.name:
                cause = f"{self.address!r} is not a socket path of 1 to 107 bytes"
                raise InputError.of(cause, "write one like unix:/run/pecmp/controller.sock")
        elif not (HostPort.parse(self.address).is_loopback or self.tls or self.insecure):
            raise InputError.of(
                f"{self.address} is not a loopback address, so it needs mutual TLS",
                "give --tls with a folder from `pecmp certs`, or --insecure to go without",
            )

    @property
    def socket_path(self) -> Path | None:
        scheme, _, path = self.address.partition(":")
        return Path(path.removeprefix("//")) if scheme == "unix" else None

    @property
    def target(self) -> str:
        """The address as gRPC wants it, which is a URI."""
        path = self.socket_path
        return f"unix:{quote(os.fsencode(path))}" if path else self.address

    def credentials_file(self, *patterns: str) -> Path | None:
        """The file given, or the folder's one match for the first pattern that has any."""
        if self.tls is None or not os.path.isdir(self.tls):
            return self.tls
        for pattern in patterns:
            if len(found := find_files(self.tls, pattern)) > 1:
                cause = f"holds {len(found)} files named {pattern}"
                raise InputError.of(cause, f"choose one, as in --tls {found[0]}", str(self.tls))
            if found:
                return found[0]
        remedy = "check the node's name, or copy the file from where `pecmp certs` made it"
        raise InputError.of(f"holds no {patterns[0]}", remedy, str(self.tls))

    def channel(self, *patterns: str, patient: bool = False) -> grpc.aio.Channel:
        """Connects lazily; with TLS, as the identity that `credentials_file` finds."""
        file = self.credentials_file(*patterns)
        if file is None:
            return grpc.aio.insecure_channel(self.target, _CLIENT_OPTIONS)
        from pecmp_runtime.tls import load_credentials

        own = load_credentials(file, patient=patient)
        credentials = grpc.ssl_channel_credentials(own.authorities, own.key, own.chain)
        options = (*_CLIENT_OPTIONS, ("grpc.ssl_target_name_override", CONTROLLER_NAME))
        return grpc.aio.secure_channel(self.target, credentials, options)


class Unreachable(PecmpError):
    """The controller did not answer."""


@contextmanager
def explained(address: str) -> Iterator[None]:
    """Turns a failed call to the controller at `address` into an error for people."""
    try:
        yield
    except grpc.aio.AioRpcError as error:
        raise _explain(error, address) from None


def _explain(error: grpc.aio.AioRpcError, address: str) -> PecmpError:
    code, details = error.code(), error.details() or ""
    trailers = dict(tuple(error.trailing_metadata() or ()))
    remedy = trailers.get(REMEDY_KEY, b"").decode(errors="ignore")
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        return InputError.of(details.removesuffix(f"; {remedy}"), remedy or "correct the request")
    if code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"):
        known = next((sign for sign in _REMEDIES if sign in details), "")
        cause = known or details.rpartition("last error: ")[2]
        remedy = _REMEDIES.get(known, _CHECK_TLS)
        return Unreachable(f"no answer from the controller at {address} ({cause})", remedy=remedy)
    return PecmpError(details.removesuffix(f"; {remedy}"), remedy=remedy or None)
