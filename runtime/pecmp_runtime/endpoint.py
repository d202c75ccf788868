"""Where the controller is, how the way there is protected, and why a call to it failed."""

import os
import re
from collections.abc import Callable, Iterator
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
RECONNECT_OPTIONS = (
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    ("grpc.dns_min_time_between_resolutions_ms", 2_000),  # a new container has a new address
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's backoff
)
_CLIENT_OPTIONS = (*GRPC_OPTIONS, *RECONNECT_OPTIONS)
REMEDY_KEY = "pecmp-remedy-bin"  # in a failed call's trailers; its message ends with the same words
NO_LEADER_KEY = "pecmp-no-leader"  # likewise, from a controller that does not lead
_COMMA = re.compile(r",\s*(?=unix:|[^,/]*:\d+(?:,|$))")  # before an address; a path may hold others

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
    address: str  # unix:PATH or HOST:PORT; with commas, those of controllers that share a store
    tls: Path | None = None  # a folder that `pecmp certs` made, or one identity's file in it
    insecure: bool = False  # allows plain text beyond this machine

    def __post_init__(self) -> None:
        if self.tls and self.insecure:
            raise InputError.of("--tls and --insecure contradict each other", "give only one")
        for address in self.addresses:
            if path := _socket_path(address):
                if len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES or not path.name:
                    cause = f"{address!r} is not a socket path of 1 to 107 bytes"
                    raise InputError.of(cause, "write one like unix:/run/pecmp/controller.sock")
            elif not (HostPort.parse(address).is_loopback or self.tls or self.insecure):
                raise InputError.of(
                    f"{address} is not a loopback address, so it needs mutual TLS",
                    "give --tls with a folder from `pecmp certs`, or --insecure to go without",
                )

    @property
    def addresses(self) -> list[str]:
        return list(dict.fromkeys(_COMMA.split(self.address)))

    @property
    def socket_path(self) -> Path | None:
        """Of the first address, as are `target` and `channel`."""
        return _socket_path(self.addresses[0])

    @property
    def target(self) -> str:
        return _target(self.addresses[0])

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
        return self.connector(*patterns, patient=patient)(self.addresses[0])

    def connector(self, *patterns: str, patient: bool = False) -> Callable[[str], grpc.aio.Channel]:
        """Reads the credentials now, to make channels to any of the addresses later."""
        file = self.credentials_file(*patterns)
        if file is None:
            return lambda address: grpc.aio.insecure_channel(_target(address), _CLIENT_OPTIONS)
        from pecmp_runtime.tls import load_credentials

        own = load_credentials(file, patient=patient)
        credentials = grpc.ssl_channel_credentials(own.authorities, own.key, own.chain)
        options = (*_CLIENT_OPTIONS, ("grpc.ssl_target_name_override", CONTROLLER_NAME))
        return lambda address: grpc.aio.secure_channel(_target(address), credentials, options)


def _socket_path(address: str) -> Path | None:
    scheme, _, path = address.partition(":")
    return Path(path.removeprefix("//")) if scheme == "unix" else None


def _target(address: str) -> str:
    """The address as gRPC wants it, which is a URI."""
    path = _socket_path(address)
    return f"unix:{quote(os.fsencode(path))}" if path else address


class Unreachable(PecmpError):
    """The controller did not answer."""


class NoLeader(Unreachable):
    """Only a controller that does not lead has answered."""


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
    kind = NoLeader if NO_LEADER_KEY in trailers else PecmpError
    return kind(details.removesuffix(f"; {remedy}"), remedy=remedy or None)
