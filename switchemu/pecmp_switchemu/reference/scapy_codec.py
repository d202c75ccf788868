"""Packets as Scapy sees them."""

from scapy.config import conf

conf.route_autoload = conf.route6_autoload = False  # or the layers read the machine's routes

from scapy.layers import inet, inet6  # noqa: E402

from pecmp.packet import Address  # noqa: E402
from pecmp_switchemu.datapath import Drop  # noqa: E402
from pecmp_switchemu.reference.headers import ERROR_TTL, IpFields  # noqa: E402


class ScapyCodec:
    def ipv4(self, header: bytes) -> IpFields:
        ip = inet.IP(header)
        fragmentation = ip.flags.DF, ip.flags.MF, 8 * ip.frag
        return IpFields(ip.version, ip.tos, ip.len, ip.ttl, ip.proto, 0, *fragmentation)

    def ipv6(self, header: bytes) -> IpFields:
        ip = inet6.IPv6(header)
        return IpFields(ip.version, ip.tc, len(header) + ip.plen, ip.hlim, ip.nh, ip.fl)

    def error(self, reason: Drop, src: Address, dst: Address, mtu: int, quote: bytes) -> bytes:
        if src.version == 4:
            ipv4 = inet.IP(src=str(src), dst=str(dst), ttl=ERROR_TTL, id=0, flags="DF")
            icmp = {
                Drop.TTL_EXPIRED: inet.ICMP(type="time-exceeded"),
                Drop.NO_ROUTE: inet.ICMP(type="dest-unreach"),
                Drop.TOO_BIG: inet.ICMP(type="dest-unreach", code=4, nexthopmtu=mtu),
            }
            return bytes(ipv4 / icmp[reason] / quote)
        icmpv6 = {
            Drop.TTL_EXPIRED: inet6.ICMPv6TimeExceeded(),
            Drop.NO_ROUTE: inet6.ICMPv6DestUnreach(),
            Drop.TOO_BIG: inet6.ICMPv6PacketTooBig(mtu=mtu),
        }
        return bytes(
            inet6.IPv6(src=str(src), dst=str(dst), hlim=ERROR_TTL) / icmpv6[reason] / quote
        )
