"""Turns a failed call into an error for people."""

import grpc

from pecmp.errors import InputError, PecmpError

__all__ = ["Unreachable", "explain"]


class Unreachable(PecmpError):
    """The controller did not answer."""


def explain(error: grpc.aio.AioRpcError, address: str) -> PecmpError:
    code, details = error.code(), error.details() or ""
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        cause, _, remedy = details.rpartition("; ")
        return InputError.of(cause, remedy) if cause else PecmpError(details)
    if code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"):
        cause = details.rpartition("last error: ")[2]
        return Unreachable(
            f"no answer from the controller at {address} ({cause}); check that it runs, and "
            "that both ends use TLS with one authority or neither does"
        )
    return PecmpError(details)
