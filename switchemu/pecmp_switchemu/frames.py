"""Ethernet frames, as the datapaths receive and send them."""

from typing import NamedTuple

__all__ = ["forwarding_version"]

ETHERNET = 14  # the length of its header
ETHERTYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}


class Offload(NamedTuple):
    """Work that the sender's kernel has left undone: `struct virtio_net_hdr`."""

    flags: int = 0
    segment_type: int = 0
    header_length: int = 0
    segment_size: int = 0  # if not 0, the frame stands for many, each with this much payload
    checksum_start: int = 0
    checksum_offset: int = 0

    @property
    def needs_checksum(self) -> bool:
        return bool(self.flags & 1)


class Frame(NamedTuple):
    data: bytes
    offload: Offload = Offload()


def frame_of(packet: bytes) -> Frame:
    """An IP packet in a frame that has no addresses yet."""
    return Frame(bytes(12) + ETHERTYPES[packet[0] >> 4] + packet)


def source_mac(version: int) -> bytes:
    """Links are point to point, so the source address is free to say which table was used."""
    return b"\x02" + (version % (1 << 40)).to_bytes(5)


def forwarding_version(frame: bytes) -> int:
    """The version by which a switch forwarded this captured frame, modulo 2**40."""
    return int.from_bytes(frame[7:12])
