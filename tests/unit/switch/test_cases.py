"""One table of packets, run against both datapaths and `forward`."""

from dataclasses import dataclass, replace
from ipaddress import ip_address

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_RR
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
)

from pecmp.forwarding import forward_by_table
from pecmp.hashing import HashFunction, HashSpec
from pecmp.packet import Packet
from pecmp.table import SourceTable
from pecmp_switchemu.datapath import Drop
from pecmp_switchemu.frames import forwarding_version
from tests.unit.switch import rig
from tests.unit.switch.rig import EXACT, FAR, NARROW, NEAR, NOWHERE, SENDER, SWITCH, TABLE, frame

PORTS = {"sport": 4000, "dport": 80}
ERRORS = {
    (4, Drop.TTL_EXPIRED): ICMP(type=11, code=0),
    (4, Drop.NO_ROUTE): ICMP(type=3, code=0),
    (4, Drop.TOO_BIG): ICMP(type=3, code=4, nexthopmtu=rig.NARROW_MTU),
    (6, Drop.TTL_EXPIRED): ICMPv6TimeExceeded(),
    (6, Drop.NO_ROUTE): ICMPv6DestUnreach(),
    (6, Drop.TOO_BIG): ICMPv6PacketTooBig(mtu=rig.NARROW_MTU),
}


def ip(version, dst=FAR, dscp=0, ecn=0, ttl=64, src=SENDER, **fields):
    addresses = {"src": src[version], "dst": dst[version]}
    if version == 4:
        return IP(**addresses, tos=dscp << 2 | ecn, ttl=ttl, **{"flags": "DF", **fields})
    return IPv6(**addresses, tc=dscp << 2 | ecn, hlim=ttl, **fields)


def of_length(packet, length):
    return packet / bytes(length - len(packet))


@dataclass
class Forwarded:
    """As `forward` says for a flow with these fields, and by `port` if that is given."""

    packet: object
    port: str | None = None
    protocol: int = 6
    ports: tuple = (4000, 80)
    fragment: bool = False
    down: tuple = ()
    segment_size: int = 0


@dataclass
class Dropped:
    packet: object
    reason: Drop | None  # None: left to the switch's kernel
    answered: bool = False
    down: tuple = ()
    segment_size: int = 0


def cases_of(v):
    tcp, uplinks = TCP(**PORTS), ("up0", "up1", "up2", "up3")
    to_narrow, headers = ip(v, NARROW) / tcp, len(ip(v) / tcp)
    echo, error = (ICMP(), ICMP(type=3)) if v == 4 else (ICMPv6EchoRequest(), ICMPv6DestUnreach())
    large = of_length(to_narrow, 3500)
    return {
        "tcp": Forwarded(ip(v) / tcp),
        "udp": Forwarded(ip(v) / UDP(**PORTS), protocol=17),
        "echo": Forwarded(ip(v) / echo, protocol=1 if v == 4 else 58, ports=(0, 0)),
        "longer prefix": Forwarded(ip(v, NEAR) / tcp, "up3"),
        "host route": Forwarded(ip(v, EXACT) / tcp, "up1"),
        "offset row": Forwarded(ip(v, dscp=1) / tcp),
        "offset row and ECN": Forwarded(ip(v, dscp=2, ecn=1) / tcp),
        "hop row": Forwarded(ip(v, dscp=3) / tcp, "up1"),
        "selector without a row": Forwarded(ip(v, dscp=4) / tcp),
        "reserved code point": Forwarded(ip(v, dscp=46, ecn=3) / tcp),
        "one member left": Forwarded(ip(v) / tcp, "up3", down=uplinks[:3]),
        "hop row without carrier": Forwarded(ip(v, dscp=3) / tcp, down=("up1",)),
        "last hop": Forwarded(ip(v, ttl=2) / tcp),
        "just fits": Forwarded(of_length(to_narrow, 1280), "narrow"),
        "segments just fit": Forwarded(large, "narrow", segment_size=1280 - headers),
        "no member left": Dropped(ip(v) / tcp, Drop.NO_LIVE_PORT, down=uplinks),
        "TTL 1": Dropped(ip(v, ttl=1, dscp=3) / tcp, Drop.TTL_EXPIRED, True),
        "TTL 0": Dropped(ip(v, ttl=0) / echo, Drop.TTL_EXPIRED, True),
        "no route": Dropped(ip(v, NOWHERE) / tcp, Drop.NO_ROUTE, True),
        "too big": Dropped(of_length(to_narrow, 1281), Drop.TOO_BIG, True),
        "segments too big": Dropped(large, Drop.TOO_BIG, True, segment_size=1281 - headers),
        "error about an error": Dropped(ip(v, ttl=1) / error, Drop.TTL_EXPIRED),
        "own address": Dropped(ip(v, SWITCH, ttl=1) / tcp, None),
        "multicast": Dropped(ip(v, {4: "224.0.0.5", 6: "ff02::5"}, ttl=1) / tcp, None),
        "link-local source": Dropped(ip(v, src={4: "169.254.0.1", 6: "fe80::1"}) / tcp, None),
        "shorter than it says": Dropped(bytes(ip(v) / tcp)[:-1], Drop.MALFORMED),
    }


def piece(packet):
    return Forwarded(packet, protocol=17, ports=(0, 0), fragment=True)


CASES = {
    **{f"IPv{v} {name}": case for v in (4, 6) for name, case in cases_of(v).items()},
    "IPv4 options": Forwarded(ip(4, options=[IPOption_RR(routers=["1.1.1.1"])]) / TCP(**PORTS)),
    "IPv4 first fragment": piece(ip(4, flags="MF") / UDP(**PORTS)),
    "IPv4 last fragment": piece(ip(4, flags=0, frag=9, proto=17) / b"not ports"),
    "IPv4 later fragment expires": Dropped(ip(4, ttl=1, frag=9) / b"12345678", Drop.TTL_EXPIRED),
    "IPv4 bad checksum": Dropped(ip(4, chksum=1) / TCP(), Drop.MALFORMED),
    "IPv4 short header": Dropped(ip(4, ihl=4) / TCP(), Drop.MALFORMED),
    "IPv4 ports cut short": Forwarded(ip(4, proto=6) / b"123", ports=(0, 0)),
    "IPv6 extensions": Forwarded(ip(6) / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() / TCP(**PORTS)),
    "IPv6 first fragment": piece(ip(6) / IPv6ExtHdrFragment(m=1) / UDP(**PORTS)),
    "IPv6 last fragment": piece(ip(6) / IPv6ExtHdrFragment(offset=9, nh=17) / b"not ports"),
    "IPv6 flow label": Forwarded(ip(6, fl=0xABCDE) / TCP(**PORTS)),
}


def cases(kind):
    chosen = {name: case for name, case in CASES.items() if isinstance(case, kind)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def flow_of(case):
    packet, v4 = case.packet, case.packet.version == 4
    addresses = ip_address(packet.src), ip_address(packet.dst)
    dscp, label = (packet.tos >> 2, 0) if v4 else (packet.tc >> 2, packet.fl)
    return Packet(*addresses, case.protocol, *case.ports, dscp, label, case.fragment)


def one_hop_on(packet):
    packet, field = packet.copy(), "ttl" if packet.version == 4 else "hlim"
    setattr(packet, field, getattr(packet, field) - 1)
    return bytes(packet)


@cases(Forwarded)
def test_forwarded(bench, case):
    expected, sent = one_hop_on(case.packet), frame(case.packet, case.segment_size)
    for seed in range(8):  # a misread field lands on the right port by chance about one time in 4
        table = replace(TABLE, hash=HashSpec(seed=seed))
        bench.install(table, down=case.down, version=2**33 + seed)
        decision = forward_by_table(table, flow_of(case), case.down)
        [(port, data)] = bench.send(sent)
        assert port == decision.port.name == (case.port or port)
        assert (data[:6], data[14:]) == (rig.peer_mac(port), expected)
        assert forwarding_version(data) == 2**33 + seed
    packets = 3 if case.segment_size else 1
    repeated_headers = (packets - 1) * (14 + 1280 - case.segment_size)
    assert bench.counted("packets") == {port: packets}
    assert bench.counted("bytes") == {port: len(data) + repeated_headers}
    assert bench.counted("rows") == {decision.selector: packets}
    assert (bench.counted("drops"), bench.counted("punts")) == ({}, 0)


@cases(Dropped)
def test_dropped(bench, case):
    bench.install(down=case.down)
    output = bench.send(frame(case.packet, case.segment_size))
    assert bench.counted("drops") == ({case.reason: 1} if case.reason else {})
    if isinstance(bench, rig.BpfBench):
        assert bench.passed_to_kernel == (case.reason is None)
    if not case.answered:
        assert output == []
        return
    version = case.packet.version
    reply = ip(version, SENDER, src=SWITCH, **({"id": 0} if version == 4 else {}))
    quote = bytes(case.packet)[: 548 if version == 4 else 1232]
    [(port, data)] = output
    assert (port, data[14:]) == ("down", bytes(reply / ERRORS[version, case.reason] / quote))


@pytest.mark.parametrize("function", HashFunction)
@pytest.mark.parametrize("symmetric", [True, False])
def test_every_hash(bench, function, symmetric):
    table = replace(TABLE, hash=HashSpec(function, 0xDEADBEEF, symmetric, flow_label=True))
    bench.install(table)
    for n in range(12):
        header = ip(6, fl=n, src=NOWHERE) if n % 2 else ip(4, src=NOWHERE)
        case = Forwarded(header / TCP(sport=n * 999, dport=80), ports=(n * 999, 80))
        [(port, _)] = bench.send(frame(case.packet))
        assert port == forward_by_table(table, flow_of(case)).port.name


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("src", "dst", "dscp", "port"),
    [
        (SENDER, NEAR, 0, "up0"),  # though the ordinary route has the longer prefix
        (SENDER, NEAR, 1, "up2"),
        (SENDER, NARROW, 0, "narrow"),
        (NARROW, NEAR, 0, "down"),
        (NOWHERE, NEAR, 0, "up3"),
    ],
)
def test_a_sources_own_routes_come_first(bench, version, src, dst, dscp, port):
    def own(sources, matrix):
        return SourceTable(sources.prefixes, (rig.route(matrix, "10.1.0.0/16", "fd00:1::/32"),))

    rows = rig.Matrix(((0,), (2,)), (0, 1))
    table = replace(TABLE, by_source=(own(TABLE.routes[3], rows), own(TABLE.routes[4], 4)))
    bench.install(table)
    case = Forwarded(ip(version, dst, dscp, src=src) / TCP(**PORTS))
    [(taken, _)] = bench.send(frame(case.packet))
    assert taken == port == forward_by_table(table, flow_of(case)).port.name


@pytest.mark.parametrize("label", [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 699, 700, 701, 0xFFFFE, 0xFFFFF])
def test_flow_labels_select_rows_and_banks(bench, label):
    table = replace(TABLE, selectors=rig.LABELS)
    bench.install(table)
    bench.stage(1, 2, table)
    case = Forwarded(ip(6, dscp=3, fl=label) / TCP(**PORTS))
    decision = forward_by_table(table, flow_of(case))
    [(port, data)] = bench.send(frame(case.packet))
    assert (port, bench.counted("rows")) == (decision.port.name, {decision.selector: 1})
    assert forwarding_version(data) == (2 if label in rig.LABELS.codes[1][1:] else 1)


@pytest.mark.parametrize("version", [4, 6])
def test_every_dscp_and_ecn_value_takes_its_bank_and_is_left_alone(bench, version):
    bench.stage(1, 2, TABLE)
    for tos in range(256):
        case = Forwarded(ip(version, dscp=tos >> 2, ecn=tos & 3) / UDP(**PORTS), protocol=17)
        [(port, data)] = bench.send(frame(case.packet))
        assert port == forward_by_table(TABLE, flow_of(case)).port.name
        assert (data[15] if version == 4 else int.from_bytes(data[14:16]) >> 4 & 255) == tos
        assert forwarding_version(data) == (2 if tos >> 2 >= 60 else 1)
