"""A small certificate authority in a folder."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from pecmp.errors import InputError, PecmpError
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_runtime.events.form import topic_level
from pecmp_runtime.identity import AUTHORITY_FILE, CONTROLLER, CONTROLLER_NAME, Identity, Role
from pecmp_runtime.tls import Term, load_credentials, read_certificates, read_key

KEY_FILE = "ca.key"
_FIRST_OPERATOR = Identity(Role.OPERATOR, "admin")
_AUTHORITY_LIFE = timedelta(days=20 * 365)
_CLOCK_SKEW = timedelta(hours=1)
_PEM = serialization.Encoding.PEM
_HOST_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9.-]{0,199}")


@dataclass(frozen=True)
class Service:
    """A broker, a metrics page or Prometheus: known by its host name, and without a role."""

    name: str

    def __post_init__(self) -> None:
        if not _HOST_NAME.fullmatch(self.name) or self.name.lower() == CONTROLLER_NAME:
            remedy = "give the host name at which clients reach it"
            raise InputError.of(f"{self.name!r} cannot name a service", remedy)

    @property
    def file_name(self) -> str:
        return f"service-{self.name}.pem"


@dataclass(frozen=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        return cls._signed(key, _name(f"pecmp authority {os.urandom(4).hex()}"))

    @classmethod
    def _signed(cls, key: ec.EllipticCurvePrivateKey, name: x509.Name) -> Self:
        certificate = (
            _builder(name, key, datetime.now(UTC), _AUTHORITY_LIFE)
            .issuer_name(name)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(signs_certificates=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(key, certificate)

    @classmethod
    def load(cls, folder: Path) -> Self:
        key = read_key(folder / KEY_FILE)
        for certificate in read_certificates(folder / AUTHORITY_FILE):
            matches = certificate.public_key() == key.public_key()
            if matches and isinstance(key, ec.EllipticCurvePrivateKey):
                return cls(key, certificate)
        cause = f"is not the key that `pecmp certs` made for {AUTHORITY_FILE}"
        raise InputError.of(cause, "restore it, or use a new folder", str(folder / KEY_FILE))

    def extended(self, folder: Path) -> Self:
        """With the same key and name, so that all it has signed stays valid."""
        new, file = self._signed(self.key, self.certificate.subject), folder / AUTHORITY_FILE
        others = (one for one in read_certificates(file) if one != self.certificate)
        _write(file, b"".join(one.public_bytes(_PEM) for one in (new.certificate, *others)), 0o644)
        return new

    def issue(
        self, identity: Identity | Service, life: timedelta, start: datetime | None = None
    ) -> bytes:
        """A certificate and its key, in PEM."""
        key = ec.generate_private_key(ec.SECP256R1())
        kind, names, purposes = _rights(identity)
        subject = _name(_common_name(kind, identity.name))
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _builder(subject, key, start or datetime.now(UTC), life)
            .issuer_name(self.certificate.subject)
            .add_extension(issuer, critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .sign(self.key, hashes.SHA256())
        )
        return certificate.public_bytes(_PEM) + _key_pem(key)


def node_identities(source: Topology | Plan) -> list[Identity]:
    nodes = (source.topology if isinstance(source, Plan) else source).nodes.values()
    return [Identity(Role.AGENT if node.is_host else Role.SWITCH, node.name) for node in nodes]


def issue_all(
    folder: Path, identities: Iterable[Identity | Service], life: timedelta, renew: bool = False
) -> tuple[list[str], list[str]]:
    """Also renews all in the folder that is near its end. Names the files written and kept."""
    wanted = dict.fromkeys([CONTROLLER, *identities])
    if any(not identity.name for identity in wanted):
        raise InputError.of("a name is empty", "name each node and operator")
    written, kept = [], []
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if (folder / AUTHORITY_FILE).exists() or (folder / KEY_FILE).exists():
            authority = Authority.load(folder)
            if Term.of(authority.certificate).is_due:
                authority = authority.extended(folder)
                written.append(AUTHORITY_FILE)
        else:
            authority = Authority.create()
            _write(folder / KEY_FILE, _key_pem(authority.key))
            _write(folder / AUTHORITY_FILE, authority.certificate.public_bytes(_PEM), 0o644)
            written += [AUTHORITY_FILE, KEY_FILE]
            if not any(isinstance(one, Identity) and one.role is Role.OPERATOR for one in wanted):
                wanted[_FIRST_OPERATOR] = None
        due = dict.fromkeys(_due_for_renewal(folder))
        for identity in wanted | due:
            file = folder / identity.file_name
            if not renew and identity not in due and _is_sound(file):
                kept.append(file.name)
            else:
                _write(file, authority.issue(identity, life))
                written.append(file.name)
    except OSError as error:
        raise PecmpError(f"cannot write to {folder}: {error.strerror}") from error
    return written, kept


def _is_sound(file: Path) -> bool:
    """Whether a daemon would take it, and for some time yet."""
    try:
        return not load_credentials(file, patient=True).term.is_due
    except InputError:
        return False


def _due_for_renewal(folder: Path) -> Iterator[Identity | Service]:
    issuers = {authority.subject for authority in read_certificates(folder / AUTHORITY_FILE)}
    for file in sorted(folder.glob("*-*.pem")):
        with suppress(InputError, ValueError, x509.ExtensionNotFound):  # not a file of ours
            certificate = read_certificates(file)[0]
            if Term.of(certificate).is_due and certificate.issuer in issuers:
                names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
                name = str(names.value[0].value)
                if (holder := Identity.from_uri(name) or Service(name)).file_name == file.name:
                    yield holder


def _common_name(kind: str, name: str) -> str:
    """A broker takes it for the user. An agent's ends its topic; all others hold a space."""
    level = topic_level(name)
    return level if kind == Role.AGENT and len(level) <= 64 else f"{kind} {slug(name, 48)}"


def _rights(
    holder: Identity | Service,
) -> tuple[str, list[x509.GeneralName], list[x509.ObjectIdentifier]]:
    """What the holder is, its names, and whether it may be a server or a client."""
    server, client = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
    if isinstance(holder, Service):
        try:
            return "service", [x509.IPAddress(ip_address(holder.name))], [server, client]
        except ValueError:
            return "service", [x509.DNSName(holder.name)], [server, client]
    uri = x509.UniformResourceIdentifier(holder.uri)
    if holder.role is Role.CONTROLLER:
        return holder.role, [uri, x509.DNSName(CONTROLLER_NAME)], [server]
    return holder.role, [uri], [client]


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, start: datetime, life: timedelta
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start - _CLOCK_SKEW)
        .not_valid_after(start + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _write(file: Path, content: bytes, mode: int = 0o600) -> None:
    """Never leaves half a file, or a key that others could read for a moment."""
    with NamedTemporaryFile(dir=file.parent, prefix=".", delete=False) as partial:
        partial.write(content)
    os.chmod(partial.name, mode)
    os.replace(partial.name, file)
