"""Reads TLS credentials, and explains what is wrong with them before a handshake fails."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from pecmp.errors import InputError
from pecmp.text import read_text
from pecmp_runtime.identity import AUTHORITY_FILE
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

_MINUTE = "%Y-%m-%d %H:%M UTC"
_MAX_PEM_BYTES = 2**20
_NOTICE = timedelta(days=30)
_REMEDY = "replace it by `pecmp certs --renew`, naming its holder, as in --agent h1"


@dataclass(frozen=True, repr=False)
class Credentials:
    """All in PEM."""

    authorities: bytes
    key: bytes
    chain: bytes
    term: "Term"  # the first to end, of the chain and its authority


@dataclass(frozen=True, order=True)
class Term:
    """When a certificate ends, and from when it is due for renewal."""

    end: datetime
    due: datetime

    @classmethod
    def of(cls, certificate: x509.Certificate) -> Self:
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        return cls(end, end - min(_NOTICE, (end - start) / 3))

    @classmethod
    def from_pem(cls, pem: bytes) -> Self:
        return cls.of(x509.load_pem_x509_certificates(pem)[0])

    @classmethod
    def from_der(cls, der: bytes) -> Self:
        return cls.of(x509.load_der_x509_certificate(der))

    @property
    def is_due(self) -> bool:
        return datetime.now(UTC) >= self.due


def load_credentials(file: Path, *, patient: bool = False) -> Credentials:
    """Reads a certificate with its key, and the authorities in `ca.pem` beside it.

    A daemon is `patient`: a clock that is behind, as at boot, only delays its handshakes.
    """
    authorities = read_certificates(file.with_name(AUTHORITY_FILE))
    chain, key = read_certificates(file), read_key(file)
    if key.public_key() != chain[0].public_key():
        raise InputError.of("its key is not its certificate's", _REMEDY, str(file))
    issuer = _issuer(chain[-1], authorities)
    if flaw := _flaw(chain[0], issuer):
        raise InputError.of(f"the certificate {flaw}", _REMEDY, str(file))
    if (start := chain[0].not_valid_before_utc) > (now := datetime.now(UTC)):
        cause = f"the certificate is not valid before {start:{_MINUTE}}, and it is {now:{_MINUTE}}"
        if not patient:
            raise InputError.of(cause, "set this machine's clock", str(file))
        log.warning("no TLS connection until the clock is set", file=file, cause=cause)
    pem = serialization.Encoding.PEM
    return Credentials(
        b"".join(authority.public_bytes(pem) for authority in authorities),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
        b"".join(certificate.public_bytes(pem) for certificate in chain),
        min(map(Term.of, filter(None, (*chain, issuer)))),
    )


def read_certificates(file: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read_text(file, _MAX_PEM_BYTES).encode())
    except ValueError as error:
        raise InputError.of("holds no PEM certificate", _REMEDY, str(file)) from error


def read_key(file: Path) -> PrivateKeyTypes:
    try:
        return serialization.load_pem_private_key(read_text(file, _MAX_PEM_BYTES).encode(), None)
    except (ValueError, TypeError) as error:
        raise InputError.of("holds no unencrypted private key", _REMEDY, str(file)) from error


def _issuer(
    certificate: x509.Certificate, authorities: list[x509.Certificate]
) -> x509.Certificate | None:
    """Of several with one key, the one that lasts longest."""
    for authority in sorted(authorities, key=Term.of, reverse=True):
        with suppress(ValueError, TypeError, InvalidSignature):
            certificate.verify_directly_issued_by(authority)
            return authority
    return None


def _flaw(certificate: x509.Certificate, issuer: x509.Certificate | None) -> str | None:
    now = datetime.now(UTC)
    for one, what in ((certificate, "expired"), (issuer, "has an authority that expired")):
        if one and (end := one.not_valid_after_utc) < now:
            return f"{what} on {end:%Y-%m-%d}, and by this machine's clock it is {now:%Y-%m-%d}"
    return None if issuer else f"was not signed by the {AUTHORITY_FILE} beside it"
