"""One daemon of a kind in each network namespace, whatever the machine's other users do.

A daemon holds an abstract socket, whose name is unique in the namespace and dies with its owner.
But anyone can bind such a name. So only trusted users' sockets count, and a daemon that finds its
name taken adds a random suffix. Rivals and clients find it in the kernel's list of sockets.
"""

import errno
import os
import secrets
import socket
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Channel, attributes

log = get_logger(__name__)

_NETLINK_SOCK_DIAG, _BY_FAMILY = 4, 20
_REQUEST = struct.Struct("=B3xI4xI8x")  # family, states, what to show
_REPLY = struct.Struct("=xB14x")  # the socket's type
_SHOW_NAME_AND_UID, _NAME, _UID = 0x41, 0, 7
_ESTABLISHED, _LISTENING = 1, 10


def trusted_users() -> list[int]:
    """The most trusted first."""
    named = os.environ.get("PECMP_AGENT_UID", "")
    return [0, *([int(named)] if named.isdecimal() else []), os.geteuid()]


@dataclass(frozen=True)
class Claim:
    """Its methods act in the calling thread's network namespace."""

    daemon: str  # with its article
    address: str
    kind: socket.SocketKind

    def take(self, node: str) -> socket.socket:
        """The claim lasts while the socket is open."""
        holder = socket.socket(socket.AF_UNIX, self.kind)
        try:
            self._bind(holder, node)
        except BaseException:
            holder.close()
            raise
        return holder

    def holders(self) -> list[str]:
        """The addresses at which trusted users hold it, the most trusted first."""
        trusted = trusted_users()
        found = [(trusted.index(uid), at) for uid, at in self._sockets() if uid in trusted]
        return [address for _, address in sorted(found)]

    def _bind(self, holder: socket.socket, node: str) -> None:
        address = self.address
        try:
            holder.bind(address)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            holder.bind(address := f"{self.address}/{secrets.token_hex(8)}")
        try:
            is_alone = self.holders() in ([address], [])
        except OSError:  # the kernel lacks CONFIG_UNIX_DIAG
            is_alone = address == self.address
        if not is_alone:
            raise PecmpError(
                f"{self.daemon} already runs in the network namespace of {node}",
                remedy="stop it, or check --netns",
            )
        if address != self.address:
            name = f"@{self.address[1:]}"
            log.warning("another user holds the daemon's usual socket", node=node, socket=name)

    def _sockets(self) -> Iterator[tuple[int, str]]:
        # A connection has its listener's name, and counts as root's until it is accepted.
        states = 0xFFFF if self.kind == socket.SOCK_DGRAM else 0xFFFF & ~(1 << _ESTABLISHED)
        request = _REQUEST.pack(socket.AF_UNIX, states, _SHOW_NAME_AND_UID)
        with closing(Channel(_NETLINK_SOCK_DIAG)) as channel:
            messages = channel.dump(_BY_FAMILY, request)
        for message in messages:
            if _REPLY.unpack_from(message)[0] == self.kind:
                fields = attributes(message[_REPLY.size :], _NAME, _UID)
                address = os.fsdecode(fields.get(_NAME, b""))
                if address.partition("/")[0] == self.address:
                    yield struct.unpack("=I", fields[_UID])[0], address


def trusted_user_listens(port: int) -> bool:
    """On a TCP port of any address."""
    wanted = {(f"{port:04X}", f"{_LISTENING:02X}", str(uid)) for uid in trusted_users()}
    for name in "tcp", "tcp6":
        with suppress(FileNotFoundError), Path("/proc/thread-self/net", name).open() as table:
            if any((row[1][-4:], row[3], row[7]) in wanted for row in map(str.split, table)):
                return True
    return False
