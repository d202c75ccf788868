"""A namespace's packet sockets. They receive after tc ingress, so filters there apply."""

import asyncio
import socket
import struct
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from pecmp.errors import PecmpError
from pecmp_switchemu.frames import ETHERNET, ETHERTYPES, Frame, Offload

_OFFLOAD = struct.Struct("=BBHHHH")
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_VNET_HDR = 263, 6, 15
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_RECEIVE_BUFFER = 1 << 20
_SEND_BUFFER = 1 << 26  # frames that wait in a shaper count against it
_LARGEST = _OFFLOAD.size + ETHERNET + 40 + 65535
_BATCH = 32  # frames read before other switches get their turn

_closers = ThreadPoolExecutor(64, "close")  # each close waits out an RCU grace period


class Wire:
    """Made inside the namespace. `receive` gets the interface, the packet type and the frame."""

    def __init__(self, receive: Callable[[str, int, Frame], None]) -> None:
        self._receive = receive
        self._sockets = {kind: _open(kind) for kind in ETHERTYPES.values()}
        self._overflows = 0
        self._overflows_lock = threading.Lock()
        for sock in self._sockets.values():
            asyncio.get_running_loop().add_reader(sock, self._read, sock)

    def send(self, interface: str, frame: Frame) -> bool:
        """False if the port's queue is full or the port has just gone."""
        kind = frame.data[12:ETHERNET]
        message = _OFFLOAD.pack(*frame.offload) + frame.data
        try:
            self._sockets[kind].sendto(message, (interface, int.from_bytes(kind)))
        except OSError:
            return False
        return True

    def overflows(self) -> int:
        """How many frames found no room in the sockets."""
        with self._overflows_lock:
            for sock in self._sockets.values():  # reading resets the kernel's count
                _, lost = struct.unpack("=II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
                self._overflows += lost
            return self._overflows

    async def close(self) -> None:
        with self._overflows_lock:
            sockets, self._sockets = self._sockets.values(), {}
        loop = asyncio.get_running_loop()
        for sock in sockets:
            loop.remove_reader(sock)
        await asyncio.gather(*(loop.run_in_executor(_closers, sock.close) for sock in sockets))

    def _read(self, sock: socket.socket) -> None:
        for _ in range(_BATCH):
            try:
                message, (interface, _, packet_type, *_) = sock.recvfrom(_LARGEST)
            except OSError:  # nothing more, or a kind of GSO that a packet socket cannot describe
                return
            offload = Offload._make(_OFFLOAD.unpack_from(message))
            self._receive(interface, packet_type, Frame(message[_OFFLOAD.size :], offload))


def _open(ethertype: bytes) -> socket.socket:
    try:
        protocol = socket.htons(int.from_bytes(ethertype))
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
        sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER)
    except PermissionError as error:
        raise PecmpError(
            "cannot open a packet socket",
            remedy="run as root, or with CAP_NET_RAW and CAP_NET_ADMIN",
        ) from error
    return sock
