"""Which steerings some socket still has.

An epoll set tells, without keeping a socket open: the kernel takes a socket out at its last close.
"""

import ctypes
import errno
import os
import re
import select
import struct
import weakref
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from pecmp_agent.bpf import structs
from pecmp_agent.flows import sockets
from pecmp_runtime import bpf

_ADD, _DELETE = 1, 2
_MEMBER = re.compile(rb" data: +([0-9a-f]+)")
_libc = ctypes.CDLL(None, use_errno=True)


class Holders:
    def __init__(self, namespace: str | None, options_by_socket: bpf.Map) -> None:
        self._namespace, self._options = namespace, options_by_socket
        self._set = select.epoll()
        # The set knows a member by its file and its number, so each socket takes this one in turn.
        self._slot = os.dup(self._set.fileno())
        weakref.finalize(self, os.close, self._slot)

    def note(self, descriptor: int, steering_id: int) -> None:
        """In place of the socket's earlier steering; 0 for none. `descriptor` stays open."""
        os.dup2(descriptor, self._slot, inheritable=False)
        try:
            self._control(_DELETE, 0)
            if steering_id:
                self._control(_ADD, steering_id)
        finally:
            os.dup2(self._set.fileno(), self._slot, inheritable=False)

    def count(self) -> Counter[int]:
        """The noted sockets that are still open, by steering. Any thread may call it."""
        members = _MEMBER.findall(Path(f"/proc/self/fdinfo/{self._set.fileno()}").read_bytes())
        return Counter(int(data, 16) >> 32 for data in members)

    def abandoned(self, users: Mapping[int, int]) -> set[int]:
        """Of steerings whose sockets an earlier daemon noted, each with its user. Slow.

        Any UDP socket of that user's may have one, since Linux does not tell.
        """
        found = sockets.storages(self._namespace, self._options)
        held = {structs.SocketOptions.from_buffer_copy(one).steering_id for one in found}
        with_udp = sockets.udp_users(self._namespace, self._options)
        return {one for one, user in users.items() if one not in held and user not in with_udp}

    def _control(self, operation: int, steering_id: int) -> None:
        # No events. The data follow at once or after padding, by the machine's architecture.
        event = struct.pack("=4I", 0, *[steering_id] * 3)
        failed = _libc.epoll_ctl(self._set.fileno(), operation, self._slot, event)
        if failed and (code := ctypes.get_errno()) != errno.ENOENT:
            raise OSError(code, os.strerror(code))
