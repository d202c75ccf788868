"""Where etcd is, and calls to whichever of its members answers."""

import re
import threading
import time
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Generic, Self, TypeVar

import grpc
from google.protobuf.message import Message

from pecmp.errors import InputError
from pecmp_controller.store import StoreError
from pecmp_proto.etcd import etcd_pb2 as pb
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.endpoint import RECONNECT_OPTIONS
from pecmp_runtime.renewal import Renewable
from pecmp_runtime.tls import Term, load_credentials

Answer = TypeVar("Answer", bound=Message)

SCHEME = "etcd://"
DEFAULT_LEASE = 2  # the shortest that etcd grants, unless its election timeout is lowered
_DEFAULT_NAME = "default"
_NAME = re.compile(r"[\w.-]{1,64}", re.ASCII)
_EXAMPLE = "write etcd://HOST:2379,HOST:2379,HOST:2379/NAME"
_OPTIONS = (
    *RECONNECT_OPTIONS,
    ("grpc.max_receive_message_length", -1),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
)
_NEEDS_QUORUM = (("hasleader", "true"),)  # a member without one then refuses, and does not hang
_FIRST_TIMEOUT, _LAST_TIMEOUT = 0.5, 4.0
_PAUSE = 0.05
_PASSING = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "UNKNOWN", "INTERNAL")
_GRANT = "let the user that --store-tls names read and write {prefix}"
# By a sign in etcd's answer, the most telling first: what etcd does, and the remedy.
_DIAGNOSES = {
    "space exceeded": ("is full", "compact and defragment it, then `etcdctl alarm disarm`"),
    "permission denied": ("denies access", _GRANT),
    "user name is empty": ("denies access", _GRANT),
    "revision has been compacted": ("was compacted in the middle of a read", "try again"),
    "no leader": ("has no quorum", "bring back a majority of its members"),
    "request timed out": ("has no quorum, or is too slow", "check its members and their disks"),
}
_CHECK = "check that a majority of its members run, and their certificates against --store-tls"


@dataclass(frozen=True)
class Method(Generic[Answer]):
    path: str
    answer: type[Answer]


RANGE = Method("/etcdserverpb.KV/Range", pb.RangeResponse)
TXN = Method("/etcdserverpb.KV/Txn", pb.TxnResponse)
GRANT = Method("/etcdserverpb.Lease/LeaseGrant", pb.LeaseResponse)
KEEP_ALIVE = Method("/etcdserverpb.Lease/LeaseKeepAlive", pb.LeaseResponse)  # a stream of one
REVOKE = Method("/etcdserverpb.Lease/LeaseRevoke", pb.LeaseResponse)


@dataclass(frozen=True)
class Cluster:
    members: tuple[HostPort, ...]
    name: str = _DEFAULT_NAME  # of the store; one etcd may hold many
    tls: Path | None = None  # a certificate with its key, and `ca.pem` beside it
    lease: int = DEFAULT_LEASE  # seconds

    @classmethod
    def parse(
        cls, url: str, tls: Path | None = None, insecure: bool = False, lease: int = DEFAULT_LEASE
    ) -> Self:
        if "@" in url:  # no error may repeat a password
            raise InputError.of("etcd's URL names a user", "log in by certificate: --store-tls")
        addresses, _, name = url.removeprefix(SCHEME).rstrip("/").partition("/")
        try:
            members = tuple(dict.fromkeys(map(HostPort.parse, addresses.split(","))))
        except InputError as error:
            raise InputError.of(f"{url}: {error.cause}", _EXAMPLE) from None
        if name and not _NAME.fullmatch(name):
            raise InputError.of(f"{name!r} cannot name a store", "use letters, digits and . _ -")
        if not (tls or insecure or all(member.is_loopback for member in members)):
            raise InputError.of(
                f"{url} is not on loopback, so it needs mutual TLS",
                "give --store-tls a certificate for etcd, or --insecure to go without",
            )
        return cls(members, name or _DEFAULT_NAME, tls, lease)

    @property
    def prefix(self) -> str:
        """Of every key."""
        return f"/pecmp/{self.name}/"

    @property
    def addresses(self) -> str:
        return ",".join(map(str, self.members))

    def __str__(self) -> str:
        return f"{SCHEME}{self.addresses}/{self.name}"


class Client:
    """Safe in any thread. It reads its certificate at once, and takes up a renewed one."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self._connections = Renewable.beside_authority(cluster.tls, partial(_connect, cluster))
        self._member = 0  # the last that answered

    def term(self) -> Term | None:
        return self._connections.current()[1]

    def close(self) -> None:
        for channel in self._connections.current()[0]:
            channel.close()

    def call(
        self,
        method: Method[Answer],
        request: Message,
        patience: float,
        give_up: threading.Event | None = None,
    ) -> Answer:
        """Tries the members in turn, so the request must be safe to repeat."""
        deadline, timeout, first = time.monotonic() + patience, _FIRST_TIMEOUT, self._member
        payload, complaints = request.SerializeToString(), {}
        for attempt in count():
            channels, _ = self._connections.current()
            member = (first + attempt) % len(channels)
            send = channels[member].unary_unary(method.path, bytes, method.answer.FromString)
            try:
                answer = send(payload, timeout, _NEEDS_QUORUM)
            except grpc.RpcError as error:
                complaints[member] = error.details() or error.code().name
                if error.code().name not in _PASSING:
                    raise self._explain([complaints[member]], "refuses", "see its log") from None
                if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
                    timeout = min(2 * timeout, _LAST_TIMEOUT)
            else:
                self._member = member
                return answer
            tried_all = len(complaints) == len(channels)
            if (give_up and give_up.is_set()) or (tried_all and time.monotonic() >= deadline):
                break
            time.sleep(_PAUSE if tried_all else 0)
        ordered = [complaints[member] for member in sorted(complaints)]
        raise self._explain(ordered, "does not answer", _CHECK)

    def _explain(self, complaints: list[str], otherwise: str, remedy: str) -> StoreError:
        state = f"{otherwise} ({complaints[0].rpartition('last error: ')[2]})"
        if signs := [sign for sign in _DIAGNOSES if sign in " ".join(complaints)]:
            state, remedy = _DIAGNOSES[signs[0]]
        cause = f"etcd at {self.cluster.addresses} {state}"
        return StoreError(cause, remedy=remedy.format(prefix=self.cluster.prefix))


def _connect(cluster: Cluster) -> tuple[list[grpc.Channel], Term | None]:
    targets = map(str, cluster.members)
    if cluster.tls is None:
        return [grpc.insecure_channel(target, _OPTIONS) for target in targets], None
    own = load_credentials(cluster.tls, patient=True)
    credentials = grpc.ssl_channel_credentials(own.authorities, own.key, own.chain)
    channels = [grpc.secure_channel(target, credentials, _OPTIONS) for target in targets]
    return channels, own.term
