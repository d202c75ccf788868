"""The header fields on which forwarding depends."""

from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Self

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network

TCP = 6
UDP = 17


@dataclass(frozen=True, slots=True)
class Packet:
    src: Address
    dst: Address
    protocol: int = TCP
    src_port: int = 0  # zero for protocols without ports
    dst_port: int = 0
    dscp: int = 0
    flow_label: int = 0
    fragment: bool = False  # any part of a fragmented datagram, the first too

    def reply(self) -> Self:
        return replace(
            self, src=self.dst, dst=self.src, src_port=self.dst_port, dst_port=self.src_port
        )
