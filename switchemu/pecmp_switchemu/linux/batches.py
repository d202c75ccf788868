"""Many netlink requests in one system call."""

import errno
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pecmp_runtime.netlink import Channel, attributes

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, sender
REPLACE, CREATE, APPEND = 0x100, 0x400, 0x800

_REQUEST, _ERROR_TEXT = 0x1, 1
_SOL_NETLINK, _CAP_ACK, _EXT_ACK = 270, 10, 11
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_BUFFER = 16 << 20


class Request(NamedTuple):
    kind: int
    flags: int
    body: bytes


class BatchChannel(Channel):
    def __init__(self, protocol: int) -> None:
        super().__init__(protocol)
        for option in (_CAP_ACK, _EXT_ACK):
            self._socket.setsockopt(_SOL_NETLINK, option, 1)
        enlarge(self._socket)
        self._socket.bind((0, 0))
        self.port: int = self._socket.getsockname()[0]

    def send(self, requests: Sequence[Request]) -> dict[int, OSError]:
        """The errors, by the request's position. The kernel has done all when `send` returns."""
        self._socket.send(
            b"".join(
                HEADER.pack(HEADER.size + len(body), kind, _REQUEST | flags, position, 0) + body
                for position, (kind, flags, body) in enumerate(requests)
            )
        )
        errors = {}
        for reply in waiting(self._socket):
            code, position = struct.unpack_from("=i8xI", reply, HEADER.size)
            text = attributes(reply[2 * HEADER.size + 4 :], _ERROR_TEXT).get(_ERROR_TEXT, b"")
            errors[position] = OSError(-code, text.rstrip(b"\0").decode() or os.strerror(-code))
        return errors


def enlarge(channel: socket.socket) -> None:
    for option in (socket.SO_SNDBUF, socket.SO_RCVBUF, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
        with suppress(PermissionError):  # in a user namespace, the machine's limit holds
            channel.setsockopt(socket.SOL_SOCKET, option, _BUFFER)


def waiting(channel: socket.socket) -> Iterator[bytes]:
    """The datagrams that have arrived. Raises OSError(ENOBUFS) if some were lost."""
    try:
        while True:
            yield channel.recv(1 << 16, socket.MSG_DONTWAIT)
    except OSError as error:
        if error.errno != errno.EAGAIN:
            raise


def records(data: bytes) -> Iterator[bytes]:
    """A list of attributes or next hops, each of which begins with its length."""
    at = 0
    while at < len(data):
        (length,) = struct.unpack_from("=H", data, at)
        yield data[at : at + length]
        at += (length + 3) & ~3
