"""Odd and broken packets: the datapaths agree on each, byte for byte and counter for counter."""

import struct
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, ip_address

from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.utils import checksum

from pecmp.forwarding import forward_by_table
from pecmp.hashing import HashFunction, HashSpec
from pecmp.packet import UDP, Packet
from pecmp.table import Matrix, TableRoute
from pecmp_switchemu.frames import ETHERTYPES, Frame, Offload
from tests.unit.switch import rig
from tests.unit.switch.rig import TABLE, frame
from tests.unit.switch.test_cases import ip

EXTENSIONS = (0, 43, 44, 60)
PROTOCOLS = st.sampled_from([6, 17, 6, 17, 132, 1, 58, 50, 51, 59, *EXTENSIONS])
BYTE = st.integers(0, 255)


def mostly(usual, odd):
    return st.integers(0, 7).flatmap(lambda roll: odd if roll == 7 else usual)


def addresses(version, *usual):
    known = st.sampled_from([ip_address(place[version]).packed for place in usual])
    size = 4 if version == 4 else 16
    edges = st.sampled_from([0, 1, 126, 127, 128, 169, 191, 192, 223, 224, 254, 255])
    odd = st.tuples(edges, edges, edges).map(lambda e: bytes([*e[:2], *[0] * (size - 3), e[2]]))
    return mostly(known, odd | st.binary(min_size=size, max_size=size))


def endpoints(version):
    places = rig.FAR, rig.FAR, rig.FAR, rig.NARROW, rig.NARROW, rig.NOWHERE, rig.SWITCH
    return st.tuples(addresses(version, rig.SENDER), addresses(version, *places)).map(b"".join)


TTLS = mostly(st.just(64), st.sampled_from([0, 1, 2, 255]))
PAYLOADS = st.tuples(st.binary(max_size=30), st.sampled_from([0, 0, 0, 1230, 3000])).map(
    lambda drawn: drawn[0] + b"\x55" * drawn[1]
)


@st.composite
def ipv4_packets(draw):
    words = draw(mostly(st.just(0), st.integers(1, 10)))
    options, payload = draw(st.binary(min_size=4 * words, max_size=4 * words)), draw(PAYLOADS)
    first = draw(mostly(st.just(0x45 + words), BYTE))
    length = draw(mostly(st.just(20 + len(options + payload)), st.integers(0, 70)))
    fragment = draw(mostly(st.sampled_from([0, 0x4000, 0x2000, 5]), st.integers(0, 0xFFFF)))
    fields = first, draw(BYTE), length, 0xFFFF, fragment, draw(TTLS), draw(PROTOCOLS)
    packet = bytearray(struct.pack("!BBHHHBB2x", *fields) + draw(endpoints(4)) + options + payload)
    error = draw(mostly(st.just(0), BYTE))
    packet[10:12] = (checksum(packet[: 4 * (first & 15)]) ^ error).to_bytes(2)
    return 4, bytes(packet)


@st.composite
def ipv6_packets(draw):
    chain = draw(mostly(st.just(0), st.integers(7, 10)) | st.integers(0, 3))
    kinds = mostly(st.sampled_from([0, 43, 60]), st.just(44))
    protocol, payload = draw(PROTOCOLS), draw(PAYLOADS)
    for _ in range(chain):
        length, content = draw(st.integers(0, 2)), draw(BYTE)
        claimed = draw(mostly(st.just(length), st.just(length) | BYTE))
        payload = bytes([protocol, claimed, *[content] * (6 + 8 * length)]) + payload
        protocol = draw(kinds)
    version = draw(mostly(st.just(6), st.integers(0, 15)))
    first = version << 28 | draw(BYTE) << 20 | draw(st.sampled_from([0, 1, 9, 700, 0xFFFFF]))
    length = draw(mostly(st.just(len(payload)), st.integers(0, 70)))
    header = struct.pack("!IHBB", first, length, protocol, draw(TTLS))
    return 6, header + draw(endpoints(6)) + payload


@st.composite
def frames(draw):
    version, packet = draw(ipv4_packets() | ipv6_packets())
    # The kernel's test run takes no frame that ends inside the fixed IP header.
    shortest = 20 if version == 4 else 40
    packet = packet[: draw(mostly(st.just(len(packet)), st.integers(shortest, 90)))][:3400]
    segment_size = draw(mostly(st.just(0), st.sampled_from([1, 500, 1240, 1400])))
    padding = draw(mostly(st.just(b""), st.binary(max_size=8)))
    data = bytes(12) + ETHERTYPES[version] + packet + padding
    return Frame(data, Offload(segment_size=segment_size))


hashes = st.builds(
    HashSpec, st.sampled_from(HashFunction), st.integers(0, 2**32 - 1), st.booleans(), st.booleans()
)
downs = st.sets(st.sampled_from([port.name for port in rig.PORTS[:4]]))


@settings(max_examples=600)
@given(frames(), hashes, st.sampled_from([rig.DSCP, rig.LABELS]), downs)
def test_the_datapaths_agree(benches, sent, spec, selectors, down):
    table, outcomes = replace(TABLE, hash=spec, selectors=selectors), []
    for bench in benches.values():
        bench.install(table, down=down)
        bench.stage(1, 2, table)
        counters = "packets", "bytes", "rows", "drops", "icmp_sent"
        outcomes.append((bench.send(sent), bench.counted(*counters)))
    assert outcomes[0] == outcomes[1]


@st.composite
def nested_prefixes(draw, network, bits):
    """Around a few addresses, so that they nest, touch, and reach both ends of the space."""
    anchors = [0, 2**bits - 1, 2 ** (bits - 2), 2 ** (bits - 2) - 1, 2 ** (bits - 2) + 5]
    pairs = st.tuples(st.sampled_from(anchors), st.integers(0, bits))
    return {network(pair, strict=False) for pair in draw(st.lists(pairs, max_size=12))}


@given(nested_prefixes(IPv4Network, 32) | nested_prefixes(IPv6Network, 128))
def test_the_longest_prefix_wins_on_both_sides_of_every_edge(benches, prefixes):
    ordered = enumerate(sorted(prefixes))
    table = replace(TABLE, routes=tuple(TableRoute((p,), Matrix(((n % 4,),))) for n, p in ordered))
    benches["bpf"].install(table)
    edges = {
        type(prefix[0])((int(prefix[end]) + step) % 2**prefix.max_prefixlen)
        for prefix in prefixes
        for end, step in ((0, -1), (0, 0), (-1, 0), (-1, 1))
    }
    for address in edges:
        version = address.version
        output = benches["bpf"].send(frame(ip(version, {version: str(address)})))
        if output or not benches["bpf"].passed_to_kernel:
            source = ip_address(rig.SENDER[version])
            decision = forward_by_table(table, Packet(source, address, UDP))
            ports = [] if benches["bpf"].punted else [port for port, _ in output]
            assert ports == ([decision.port.name] if decision else [])
