"""The certificates that the controller depends on, and the status line about their end."""

import asyncio
import ssl
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime

from pecmp.errors import PecmpError
from pecmp_controller.coordination.metrics import PREFIX
from pecmp_controller.coordination.session import ServerSession
from pecmp_controller.drains import name_some
from pecmp_runtime import expiry
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.tls import Term

INTERVAL = 300.0  # seconds between looks at a server's certificate
_RETRY = 30.0
_TIMEOUT = 10.0


class Expiry(expiry.Expiry):
    def __init__(self, daemons: expiry.Expiry | None = None) -> None:
        """What `daemons` watches has a metric already, and is added only to the status."""
        super().__init__(PREFIX, "the controller, nodes, people, the broker and etcd")
        self._daemons = daemons

    def warnings(self, sessions: Iterable[ServerSession] = ()) -> list[str]:
        terms = self.terms() | (self._daemons.terms() if self._daemons else {})
        due = {holder: term.end for holder, term in terms.items() if term.is_due}
        for session in sessions:
            if end := session.certificate_end:
                due[f"{session.node} (metrics or MQTT)"] = datetime.fromtimestamp(end, UTC)
        if not due:
            return []
        cause = f"certificates expire from {min(due.values()):%Y-%m-%d} on: {name_some(due)}"
        return [
            str(PecmpError(cause, remedy="run `pecmp certs` again, and hand out the new files"))
        ]

    async def watch_server(
        self, what: str, address: HostPort, context: Callable[[], ssl.SSLContext | None]
    ) -> None:
        """Connects by itself: an open connection shows no renewal, and outlasts the certificate."""
        while True:
            pause = _RETRY
            with suppress(OSError, PecmpError):  # whoever uses the server says why
                async with asyncio.timeout(_TIMEOUT):
                    _, writer = await asyncio.open_connection(
                        address.host, address.port, ssl=context()
                    )
                shown = writer.get_extra_info("ssl_object")
                if shown and (certificate := shown.getpeercert(binary_form=True)):
                    self.note(f"{what} at {address}", Term.from_der(certificate))
                    pause = INTERVAL
                writer.close()
            await asyncio.sleep(pause)
