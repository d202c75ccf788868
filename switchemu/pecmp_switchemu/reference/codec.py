"""The two things that the pipeline leaves to a packet library."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from pecmp.packet import Address
from pecmp_switchemu.counters import Drop

ERROR_TTL = 64


class IpFields(NamedTuple):
    version: int
    tos: int  # DSCP and ECN
    length: int  # with the header
    ttl: int
    protocol: int
    flow_label: int = 0
    dont_fragment: bool = True
    more_fragments: bool = False
    fragment_offset: int = 0


class Codec(Hashable, Protocol):
    def ipv4(self, header: bytes) -> IpFields:
        """Reads the 20 bytes before any options."""

    def ipv6(self, header: bytes) -> IpFields:
        """Reads the 40 bytes before any extensions."""

    def error(self, reason: Drop, src: Address, dst: Address, mtu: int, quote: bytes) -> bytes:
        """An IP packet with the ICMP error for an expired TTL, no route, or too big."""
