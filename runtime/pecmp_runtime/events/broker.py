"""Where the MQTT broker is, and how to log in."""

import re
import ssl
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from pecmp.errors import InputError
from pecmp.text import read_text
from pecmp_runtime.addresses import HostPort
from pecmp_runtime.renewal import Renewable

DEFAULT_PREFIX = "pecmp"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PREFIX = re.compile(r"[\w.-]{1,64}(/[\w.-]{1,64}){0,7}", re.ASCII)
_MAX_PASSWORD_BYTES = 65535
_MAX_PEM_BYTES = 2**20
_EXAMPLE = "write mqtt://HOST, mqtts://USER@HOST:PORT/PREFIX or unix:PATH"


@dataclass(frozen=True)
class Broker:
    address: HostPort | Path
    prefix: str = DEFAULT_PREFIX  # of every topic
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    _files: Renewable[ssl.SSLContext] | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def parse(
        cls,
        url: str,
        password_file: Path | None = None,
        ca: Path | None = None,
        certificate: Path | None = None,
    ) -> Self:
        """Reads the files at once, so that a mistake stops a daemon when it starts."""
        scheme, _, path = url.partition(":")
        if scheme == "unix" and path:
            broker = cls(Path(path.removeprefix("//")))
        else:
            broker = cls(*_split(url))
        if scheme.lower() == "mqtts":
            load = partial(_tls_context, ca, certificate)
            files = Renewable(filter(None, (certificate, ca)), load)
            broker = replace(broker, tls=files.current(), _files=files)
        elif ca or certificate:
            raise InputError.of("a certificate is given for a broker without TLS", "use mqtts://")
        if password_file and not broker.user:
            raise InputError.of("a password is given without a user", "write mqtts://USER@HOST")
        if password_file:
            broker = replace(broker, password=_read_password(password_file))
        return broker

    def renewed(self) -> Self:
        """With the certificates that its files hold now."""
        return replace(self, tls=self._files.current()) if self._files else self

    @property
    def exposes_password(self) -> bool:
        local = isinstance(self.address, Path) or self.address.is_loopback
        return bool(self.password) and not (local or self.tls)

    def __str__(self) -> str:
        if isinstance(self.address, Path):
            return f"unix:{self.address}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def _split(url: str) -> tuple[HostPort, str, str | None]:
    """Errors never repeat the URL, which may hold a password."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")  # as the resolver will
    except ValueError:
        raise InputError.of("the broker's URL has a bad host or port", _EXAMPLE) from None
    if parts.password is not None:
        cause = "a password in the broker's URL would show in the list of processes"
        raise InputError.of(cause, "put it in a file, and give --mqtt-password-file")
    if parts.scheme not in _PORTS or not host or port == 0 or parts.query or parts.fragment:
        raise InputError.of("the broker's URL is not one for MQTT", _EXAMPLE)
    prefix = parts.path.strip("/") or DEFAULT_PREFIX
    if not _PREFIX.fullmatch(prefix):
        raise InputError.of(f"{prefix!r} cannot begin a topic", "use letters, digits and . _ - /")
    user = unquote(parts.username) if parts.username else None
    return HostPort(host, port or _PORTS[parts.scheme]), prefix, user


def _read_password(file: Path) -> str:
    lines = [line for line in read_text(file, _MAX_PASSWORD_BYTES).splitlines() if line.strip()]
    if len(lines) != 1:
        cause = f"holds {len(lines)} lines"
        raise InputError.of(cause, "put the password in it, and nothing else", str(file))
    if lines[0] != lines[0].strip():
        raise InputError.of("the password begins or ends with a space", "remove it", str(file))
    return lines[0]


def _tls_context(ca: Path | None, certificate: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if ca:
            context.load_verify_locations(cadata=_pem_of(ca))
        else:
            context.load_default_certs()
    except (ssl.SSLError, ValueError):
        remedy = "give the authority that signed the broker's"
        raise InputError.of("holds no PEM certificate", remedy, str(ca)) from None
    try:
        if certificate:
            _pem_of(certificate)  # for its account of a file that cannot be read
            context.load_cert_chain(certificate, password="")
    except ssl.SSLError:
        cause = "holds no certificate with its unencrypted key"
        raise InputError.of(cause, "put both in it, as ASCII PEM", str(certificate)) from None
    return context


def _pem_of(file: Path) -> str:
    """Comments in a bundle may hold any text, and OpenSSL takes only ASCII."""
    return read_text(file, _MAX_PEM_BYTES).encode("ascii", "ignore").decode()
