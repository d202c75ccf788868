"""What a client and the agent's server agree on.

The socket is an abstract one, so each network namespace has its own. A connection carries one
request and one reply, each a JSON object in one packet. A request about a socket brings its
descriptor along, which is all the authority it needs.
"""

import socket
import struct

from pecmp.errors import PecmpError
from pecmp_runtime.claims import Claim

ADDRESS = "\0pecmp-agent"
CLAIM = Claim("an agent", ADDRESS, socket.SOCK_SEQPACKET)
VERSION = 1
MAX_REQUEST_BYTES = 4096
MAX_REPLY_BYTES = 200_000  # within Linux's default socket buffer


class AgentUnavailable(PecmpError):
    """No agent can answer now. Failover, pins and sprays that were set up go on regardless."""


def new_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def peer_uid(connection: socket.socket) -> int:
    credentials = struct.Struct("iII")
    raw = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size)
    return int(credentials.unpack(raw)[1])
