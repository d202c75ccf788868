"""Who is speaking, as a certificate states it, and where that certificate is kept."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self
from urllib.parse import quote, unquote

from pecmp.names import slug

AUTHORITY_FILE = "ca.pem"
# Clients check this name instead of the address, so the controller can move.
CONTROLLER_NAME = "controller.pecmp.invalid"
_SCHEME = "pecmp://"


class Role(StrEnum):
    CONTROLLER = "controller"
    OPERATOR = "operator"
    VIEWER = "viewer"
    SWITCH = "switch"
    AGENT = "agent"


@dataclass(frozen=True, slots=True)
class Identity:
    role: Role
    name: str

    @property
    def uri(self) -> str:
        """The certificate's subject alternative name."""
        return f"{_SCHEME}{self.role}/{quote(self.name, safe='')}"

    @classmethod
    def from_uri(cls, uri: str) -> Self | None:
        role, _, name = uri.removeprefix(_SCHEME).partition("/")
        if uri.startswith(_SCHEME) and name and role in tuple(Role):
            return cls(Role(role), unquote(name))
        return None

    @property
    def file_name(self) -> str:
        """The file holds both the certificate and its key."""
        return f"{self.role}-{slug(self.name)}.pem"

    def __str__(self) -> str:
        return f"{self.role} {self.name}"


CONTROLLER = Identity(Role.CONTROLLER, "main")
