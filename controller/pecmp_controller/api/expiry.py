"""When the certificates in use end: the controller's own, and those that nodes have shown it."""

import math
from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.registry import Collector

from pecmp.errors import PecmpError
from pecmp_controller.api.access import Context
from pecmp_controller.coordination.metrics import gauge
from pecmp_controller.drains import name_some
from pecmp_runtime.tls import Term


class Expiry(Collector):
    def __init__(self) -> None:
        self.own: dict[str, Callable[[], Term | None]] = {}  # by file, since it may be renewed
        self._shown: dict[object, tuple[str, Term]] = {}  # by session

    def note(self, session: object, holder: str, context: Context) -> None:
        for pem in context.auth_context().get("x509_pem_cert", ()):
            self._shown[session] = holder, Term.from_pem(pem)

    def forget(self, session: object) -> None:
        self._shown.pop(session, None)

    def warnings(self) -> list[str]:
        if not (due := {holder: term for holder, term in self._terms() if term.is_due}):
            return []
        cause = f"certificates expire from {min(due.values()).end:%Y-%m-%d} on: {name_some(due)}"
        return [
            str(PecmpError(cause, remedy="run `pecmp certs` again, and hand out the new files"))
        ]

    def collect(self) -> Iterator[Metric]:
        end = min((term.end.timestamp() for _, term in self._terms()), default=math.inf)
        text = "When the first certificate of the controller or a connected node ends."
        yield gauge("certificate_expiry_timestamp_seconds", text, end)

    def _terms(self) -> list[tuple[str, Term]]:
        own = ((name, term) for name, find in self.own.copy().items() if (term := find()))
        return [*own, *self._shown.copy().values()]
