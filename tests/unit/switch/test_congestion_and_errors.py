"""What depends on time or makes new packets: CE marks, the ICMP limit, fragments."""

import pytest
from scapy.layers.inet import IP, TCP, UDP, IPOption_NOP, IPOption_Router_Alert, IPOption_RR
from scapy.layers.inet import defragment as scapy_defragment
from scapy.utils import checksum

from pecmp_runtime.netlink import TokenBucket
from pecmp_switchemu.frames import Offload
from pecmp_switchemu.ports import QueueModel
from pecmp_switchemu.reference import icmp
from tests.unit.switch.rig import EXACT, NARROW, NARROW_MTU, NEAR, frame
from tests.unit.switch.test_cases import ip, of_length, one_hop_on

PAYLOAD = bytes(range(250)) * 12
CE = 3


@pytest.mark.parametrize(("version", "destination", "port"), [(4, EXACT, "up1"), (6, NEAR, "up3")])
def test_only_ecn_capable_packets_above_the_threshold_are_marked(bench, version, destination, port):
    # A frame takes 1,000 s to send, so the real clock has no say. The third finds 2,000 s.
    bench.install(queue=QueueModel(10**12, 0, 1500 * 10**9, 10**14))

    def packet(ecn):
        return of_length(ip(version, destination, dscp=46, ecn=ecn) / UDP(), 986)

    for sent, received in ((1, 1), (2, 2), (1, CE), (2, CE), (0, 0), (CE, CE)):
        [(_, data)] = bench.send(frame(packet(sent)))
        assert data[14:] == one_hop_on(packet(received))
    assert bench.counted("marks") == {port: 2}


def test_the_queue_model_drains_fills_and_drops_like_a_token_bucket():
    millisecond = 10**6  # and 1,000 bytes
    model = QueueModel.of(TokenBucket(8 * 10**6, 2 * millisecond, 20_000), 0.010, mtu=1500)
    busy_until, marks = 0, []
    for _ in range(30):
        busy_until, marked = model.enqueue(busy_until, 0, 1000)
        marks.append(marked)
    assert marks == [False] * 13 + [True] * 17  # the burst, the threshold, and the one at it
    assert [model.depth(busy_until, n * millisecond) for n in (0, 15, 99)] == [20_000, 5000, 0]
    assert not model.enqueue(busy_until, 15 * millisecond, 1000)[1]


def test_icmp_errors_are_limited(benches):
    datapath, expired = benches["scapy"].datapath, frame(ip(4, ttl=1) / UDP())
    benches["scapy"].install()
    start = benches["scapy"].later()

    def answered(count, now):
        return sum(len(list(datapath.process(expired, now))) for _ in range(count))

    assert answered(icmp.ERROR_BURST + 7, start) == icmp.ERROR_BURST
    assert benches["scapy"].counted("icmp_limited") == 7
    assert answered(50, start + 10**8) == icmp.ERRORS_PER_SECOND // 10


def leaving(bench, sent):
    output = bench.send(sent)
    assert {port for port, _ in output} == {"narrow"}
    assert max(len(data) for _, data in output) <= 14 + NARROW_MTU
    assert all(checksum(data[14 : 14 + 4 * (data[14] & 15)]) == 0 for _, data in output)
    return [IP(data[14:]) for _, data in output]


def reassembled(pieces):
    return [bytes(packet) for packet in scapy_defragment(pieces)]


def test_ipv4_without_df_is_fragmented(bench):
    packet = ip(4, NARROW, flags=0, dscp=1, ecn=2) / UDP() / PAYLOAD
    pieces = leaving(bench, frame(packet))
    assert reassembled(pieces) == [one_hop_on(packet)]
    assert [piece.tos for piece in pieces] == [packet.tos] * 3
    assert bench.counted("packets") == {"narrow": 3}


def test_a_fragment_is_split_again_and_only_copied_options_recur(bench):
    options = [IPOption_RR(routers=["1.1.1.1"]), IPOption_Router_Alert(), IPOption_NOP()]
    pieces = leaving(bench, frame(ip(4, NARROW, flags="MF", frag=100, options=options) / PAYLOAD))
    assert [(piece.frag, piece.flags) for piece in pieces] == [(n, "MF") for n in (100, 256, 412)]
    assert b"".join(bytes(piece.payload) for piece in pieces) == PAYLOAD
    kinds = [{type(option) for option in piece.options} - {IPOption_NOP} for piece in pieces]
    assert kinds == [{IPOption_RR, IPOption_Router_Alert}, *[{IPOption_Router_Alert}] * 2]


def test_a_checksum_left_to_the_nic_is_finished_before_fragmenting(bench):
    header = ip(4, NARROW, flags=0)
    pseudo_header = bytes(header)[12:20] + b"\0\x11" + (8 + len(PAYLOAD)).to_bytes(2)
    unfinished = frame(header / UDP(chksum=checksum(pseudo_header) ^ 0xFFFF) / PAYLOAD)
    offload = Offload(flags=1, checksum_start=34, checksum_offset=6)
    pieces = leaving(bench, unfinished._replace(offload=offload))
    assert reassembled(pieces) == [one_hop_on(header / UDP() / PAYLOAD)]


@pytest.mark.parametrize(
    ("whole", "parts"),
    [
        (UDP(), [UDP()] * 3),
        (
            TCP(seq=2**32 - 1, flags="CAPF"),
            [TCP(seq=2**32 - 1, flags="CA"), TCP(seq=1399, flags="A"), TCP(seq=2799, flags="APF")],
        ),
    ],
    ids=["udp", "tcp"],
)
def test_gso_without_df_is_segmented_and_then_fragmented(bench, whole, parts):
    pieces = leaving(bench, frame(ip(4, NARROW, flags=0, id=7) / whole / PAYLOAD, 1400))
    expected = (
        ip(4, NARROW, flags=0, id=7 + n) / part / PAYLOAD[1400 * n :][:1400]
        for n, part in enumerate(parts)
    )
    assert sorted(reassembled(pieces)) == sorted(map(one_hop_on, expected))
