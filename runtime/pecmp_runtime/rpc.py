"""Turns a failed call into an error for people."""

import grpc

from pecmp.errors import InputError, PecmpError

__all__ = ["REMEDY_KEY", "Unreachable", "explain"]

REMEDY_KEY = "pecmp-remedy-bin"  # in a failed call's trailers; its message ends with the same words

_START_IT = "start it, or check the address"
_REMEDIES = {
    "No such file or directory": _START_IT,
    "Connection refused": _START_IT,
    "Permission denied": "run as root, or as a member of the socket's group",
    "certificate is not yet valid": "set this machine's clock",
}
_CHECK_TLS = "check that it runs, and that both ends use TLS with one authority or neither does"


class Unreachable(PecmpError):
    """The controller did not answer."""


def explain(error: grpc.aio.AioRpcError, address: str) -> PecmpError:
    code, details = error.code(), error.details() or ""
    remedy = (
        dict(tuple(error.trailing_metadata() or ())).get(REMEDY_KEY, b"").decode(errors="ignore")
    )
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        return InputError.of(details.removesuffix(f"; {remedy}"), remedy or "correct the request")
    if code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"):
        known = next((sign for sign in _REMEDIES if sign in details), "")
        cause = known or details.rpartition("last error: ")[2]
        remedy = _REMEDIES.get(known, _CHECK_TLS)
        return Unreachable(f"no answer from the controller at {address} ({cause})", remedy=remedy)
    return PecmpError(details.removesuffix(f"; {remedy}"), remedy=remedy or None)
