"""Who may make which call, and how errors reach the caller."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Collection
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from typing import Any, TypeAlias, TypeVar
from weakref import WeakSet

import grpc

from pecmp.errors import InputError, PecmpError
from pecmp_controller.api.interruption import Interruption
from pecmp_controller.store import Deposed
from pecmp_runtime.endpoint import NO_LEADER_KEY, REMEDY_KEY, NoLeader
from pecmp_runtime.expiry import Expiry
from pecmp_runtime.identity import Identity, Role
from pecmp_runtime.logs import get_logger
from pecmp_runtime.tls import Term

log = get_logger(__name__)

T = TypeVar("T")
Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

WRITERS = (Role.OPERATOR,)
READERS = (Role.OPERATOR, Role.VIEWER)
NODES = (Role.SWITCH, Role.AGENT)
# Escaped, these still fit gRPC's 8 KiB of trailers.
_MAX_DETAILS_BYTES, _MAX_REMEDY_BYTES = 2000, 600
_HELLO_TIMEOUT = 60.0
_END_TIMEOUT = 1.0


class Denied(PecmpError):
    """The caller's certificate does not allow this."""


class Access:
    """Without TLS nobody has an identity, and whoever can connect may do anything."""

    def __init__(self, tls: bool, expiry: Expiry) -> None:
        self._tls, self._expiry = tls, expiry
        self._calls = Interruption()
        self._handlers: WeakSet[asyncio.Task[Any]] = WeakSet()

    def dismiss(self, error: NoLeader) -> None:
        """Ends every call, and admits no more."""
        self._calls.interrupt(error)

    async def wait_ended(self) -> None:
        """For after the server has stopped, which ends calls without waiting for their handlers."""
        if handlers := list(self._handlers):
            await asyncio.wait(handlers, timeout=_END_TIMEOUT)

    @asynccontextmanager
    async def call(
        self, context: Context, roles: Collection[Role]
    ) -> AsyncIterator[Identity | None]:
        """Admits the caller, and turns the block's errors into status codes."""
        if handler := asyncio.current_task():
            self._handlers.add(handler)
        try:
            identity = self._admit(context, roles)
            with self._watching(identity, context):
                async with self._calls.block():
                    yield identity
        except Denied as error:
            log.warning("denied", peer=context.peer(), error=str(error))
            await _abort(context, grpc.StatusCode.PERMISSION_DENIED, error)
        except InputError as error:
            await _abort(context, grpc.StatusCode.INVALID_ARGUMENT, error)
        except PecmpError as error:
            await _abort(context, grpc.StatusCode.FAILED_PRECONDITION, error)

    def _watching(self, caller: Identity | None, context: Context) -> AbstractContextManager[None]:
        if caller is None:
            return nullcontext()
        term = min(map(Term.from_pem, context.auth_context()["x509_pem_cert"]))
        return self._expiry.present(caller.name if caller.role in NODES else str(caller), term)

    def _admit(self, context: Context, roles: Collection[Role]) -> Identity | None:
        if not self._tls:
            return None
        names = (name.decode(errors="replace") for name in context.peer_identities() or ())
        identities = list(filter(None, map(Identity.from_uri, names)))
        if len(identities) != 1:
            raise Denied("the certificate must name one pecmp identity", remedy="use `pecmp certs`")
        if identities[0].role not in roles:
            needed = " or ".join(roles)
            raise Denied(f"{identities[0]} may not do this", remedy=f"it takes the role {needed}")
        return identities[0]


def check_identity(identity: Identity | None, node: str, role: Role) -> None:
    if identity and identity != Identity(role, node):
        raise Denied(f"{identity} may not speak for {role} {node}")


async def first_message(read: Awaitable[T]) -> T | None:
    """None if the caller does not introduce itself in time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_HELLO_TIMEOUT):
            return await read
    return None


async def _abort(context: Context, code: grpc.StatusCode, error: PecmpError) -> None:
    remedy = (error.remedy or "").encode(errors="replace")[:_MAX_REMEDY_BYTES]
    cause = error.cause.encode(errors="replace")[: _MAX_DETAILS_BYTES - len(remedy)]
    details = b"; ".join(filter(None, (cause, remedy))).decode(errors="ignore")
    no_leader = ((NO_LEADER_KEY, "1"),) if isinstance(error, NoLeader | Deposed) else ()
    await context.abort(code, details, ((REMEDY_KEY, remedy), *no_leader))
