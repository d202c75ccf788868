"""The certificate that the gRPC server shows, renewed without a restart."""

import time
from functools import partial
from pathlib import Path

import grpc

from pecmp_runtime.renewal import Renewable
from pecmp_runtime.tls import Term, load_credentials

_HANDSHAKES_SETTLE = 0.1  # seconds


class ServerCertificate:
    def __init__(self, file: Path) -> None:
        self._files = Renewable.beside_authority(file, partial(_load, file))
        self._offered, _ = self._files.current()

    def term(self) -> Term:
        return self._files.current()[1]

    def credentials(self) -> grpc.ServerCredentials:
        return grpc.dynamic_ssl_server_credentials(
            self._offered,
            self.if_renewed,  # type: ignore[arg-type]  # the stubs do not know of None
            require_client_authentication=True,
        )

    def if_renewed(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks at each connection, in its own threads and under a lock.

        Given a certificate it frees its TLS context, which a handshake that has just passed the
        lock may be about to use: a crash. So offer each only once, and let those get ahead first.
        """
        current, _ = self._files.current()
        if current is self._offered:
            return None
        time.sleep(_HANDSHAKES_SETTLE)
        self._offered = current
        return current


def _load(file: Path) -> tuple[grpc.ServerCertificateConfiguration, Term]:
    own = load_credentials(file, patient=True)
    pairs = [(own.key, own.chain)]
    configuration = grpc.ssl_server_certificate_configuration(pairs, own.authorities)
    return configuration, own.term
