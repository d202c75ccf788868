"""Single connections in a lab, for tests of the agent and its library."""

import asyncio
import socket
from dataclasses import dataclass

from pecmp.formats import parse_fabric
from pecmp_agent.client import AgentClient
from pecmp_agent.events import EventKind
from pecmp_lab.processes.node import FAMILIES
from pecmp_lab.waiting import PATIENCE
from tests.support import FABRICS

LEAF_SPINE = FABRICS / "leaf-spine.yaml"
# The longest minimum RTO and no earlier trigger, so that a loaded machine causes no re-path.
CALM = {"min_rto": 0.2, "arguments": {"agent": ["--no-loss-probe"]}}


def calm(*arguments, **options):
    return CALM | {"arguments": {"agent": ["--no-loss-probe", *arguments]}} | options


def leaf_spine(extra):
    """The sample fabric, with more lines of YAML."""
    return parse_fabric(LEAF_SPINE.read_text() + extra).topology


@dataclass
class Pair:
    client: socket.socket
    server: socket.socket

    async def send(self, data=b"ping", back=False):
        sender, receiver = (self.server, self.client) if back else (self.client, self.server)
        loop, received = asyncio.get_running_loop(), b""
        async with asyncio.timeout(PATIENCE):
            await loop.sock_sendall(sender, data)
            while len(received) < len(data):
                received += await loop.sock_recv(receiver, len(data) - len(received))
        assert received == data

    async def echo(self):
        """Ends with nothing unacknowledged, so that the next timeout is the test's own."""
        await self.send()
        await self.send(back=True)
        self.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


async def connect(lab, version=4, *, dual_stack=False, port=0, client=None, src="h1", dst="h2"):
    family = socket.AF_INET6 if dual_stack else FAMILIES[version]
    address = ("::ffff:" if dual_stack and version == 4 else "") + lab[dst].address(version)
    loop = asyncio.get_running_loop()
    with lab[dst].socket(family) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", port))
        listener.listen()
        client = client or lab[src].socket(family)
        for sock in listener, client:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(PATIENCE):
            await loop.sock_connect(client, (address, listener.getsockname()[1]))
            server, _ = await loop.sock_accept(listener)
    _OPEN.extend((client, server))
    return Pair(client, server)


_OPEN = []


def reset_all():
    """Closes without a FIN, so that nothing retransmits into the next test."""
    while _OPEN:
        with _OPEN.pop() as sock:
            if sock.fileno() >= 0:
                sock.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0])
                )


async def path_of(lab, pair, back=False):
    """The nodes that the connection's data cross now."""
    with lab.record_paths() as seen:
        await pair.echo()
    return seen.path(pair.server if back else pair.client)


def info(lab, sock, host="h1"):
    return AgentClient(lab[host].netns).connection(sock)


def repaths(lab, sock, host="h1"):
    """The causes of the socket's own re-paths."""
    port = sock.getsockname()[1]
    events = AgentClient(lab[host].netns).events().events
    ours = (e for e in events if (e.local_port, e.remote_port) == (port, sock.getpeername()[1]))
    return [event.cause for event in ours if event.kind is EventKind.REPATH]


def timeouts_in_a_row(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[2]
