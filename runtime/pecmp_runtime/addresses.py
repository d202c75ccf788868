"""Addresses to listen on or connect to, as people write them."""

from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self

from pecmp.errors import InputError


@dataclass(frozen=True, slots=True)
class HostPort:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        port_ok = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16
        if not host or not port_ok or {"/", ","} & set(host) or (":" in host and not bracketed):
            raise InputError.of(f"{text!r} is not an address", "write 127.0.0.1:7460 or [::1]:7460")
        return cls(host[1:-1] if bracketed else host, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
