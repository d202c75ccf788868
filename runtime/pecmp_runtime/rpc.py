"""Turns a failed call into an error for people."""

import grpc

from pecmp.errors import InputError, PecmpError

__all__ = ["Unreachable", "explain"]

_NOBODY_LISTENS = ("No such file or directory", "Connection refused")
_CHECK_TLS = "check that it runs, and that both ends use TLS with one authority or neither does"


class Unreachable(PecmpError):
    """The controller did not answer."""


def explain(error: grpc.aio.AioRpcError, address: str) -> PecmpError:
    code, details = error.code(), error.details() or ""
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        cause, _, remedy = details.rpartition("; ")
        return InputError.of(cause, remedy) if cause else PecmpError(details)
    if code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"):
        absent = next((sign for sign in _NOBODY_LISTENS if sign in details), None)
        cause = absent or details.rpartition("last error: ")[2]
        remedy = "start it, or check the address" if absent else _CHECK_TLS
        return Unreachable(f"no answer from the controller at {address} ({cause}); {remedy}")
    return PecmpError(details)
