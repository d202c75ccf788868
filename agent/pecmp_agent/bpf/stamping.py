"""Tries whether a code point that the egress program writes is still there at the driver.

A socket that asks for transmit timestamps gets each packet back as the driver took it. So one
datagram tells, and nothing has to listen on the interface.
"""

import asyncio
import socket
from contextlib import suppress

from pecmp_agent.bpf import structs
from pecmp_runtime import netns

_SO_TIMESTAMPING, _SO_BINDTOIFINDEX = 37, 62
_SOFTWARE_TRANSMIT_TIMESTAMPS = 0x2 | 0x10
_DISCARD_PORT = 9
_PAYLOAD = b"pecmp tries whether its selectors reach the wire"
_UDP_HEADER = 8
_WAITS = 0, 0.01, 0.1  # seconds; the neighbour may have to be resolved first


async def is_erased(namespace: str | None, bank: structs.Bank, port: structs.Port) -> bool:
    """False also if there is no telling, as when the datagram cannot be sent."""
    ipv6, code = bank.flow_labels, bank.codes[1]
    peer = structs.unpack_address(port.peer_ipv6 if ipv6 else port.peer_ipv4, ipv6)
    with netns.entered(namespace):
        sender = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
    with sender, suppress(OSError):
        sender.setblocking(False)
        sender.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, port.ifindex)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, structs.TEST_PRIORITY)
        sender.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, _SOFTWARE_TRANSMIT_TIMESTAMPS)
        sender.sendto(_PAYLOAD, (str(peer), _DISCARD_PORT))
        for seconds in _WAITS:
            await asyncio.sleep(seconds)
            with suppress(BlockingIOError):
                return _code_in(sender.recv(512, socket.MSG_ERRQUEUE), ipv6) not in (code, None)
    return False


def _code_in(frame: bytes, ipv6: bool) -> int | None:
    start = frame.find(_PAYLOAD) - _UDP_HEADER - (40 if ipv6 else 20)
    if start < 0:
        return None
    return int.from_bytes(frame[start : start + 4]) & 0xFFFFF if ipv6 else frame[start + 1] >> 2
