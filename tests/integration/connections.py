"""Single connections in a lab, for tests of the agent and its library."""

import asyncio
import socket
import struct
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from statistics import fmean

import pytest

from pecmp.formats import parse_fabric
from pecmp_agent.bpf.programs import running_maps
from pecmp_agent.client import AgentClient
from pecmp_agent.events import EventKind
from pecmp_lab import Blackhole
from pecmp_lab.processes.node import FAMILIES
from pecmp_lab.waiting import PATIENCE, until
from pecmp_runtime import bpf, netns
from pecmp_runtime.netlink import Netlink
from tests.support import FABRICS

_TOTAL_RTO = struct.Struct("240xH")  # in struct tcp_info, since Linux 6.7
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


async def crowd(new_client, listener, address, count=64):
    """Connections to a listener. All miss one leaf of four once in 10^8 runs."""
    loop, pairs = asyncio.get_running_loop(), []
    listener.setblocking(False)
    async with asyncio.timeout(PATIENCE):
        for _ in range(count):
            _OPEN.append(client := new_client())
            client.setblocking(False)
            await loop.sock_connect(client, address)
            _OPEN.append(server := (await loop.sock_accept(listener))[0])
            pairs.append(Pair(client, server))
    return pairs


def listening(sock, port=0):
    _OPEN.append(sock)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("", port))
    sock.listen(128)
    return sock


def total_timeouts(sock):
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RTO.size)
    return _TOTAL_RTO.unpack(info)[0]


def assert_one_timeout_was_enough(fault, timeouts):
    """`timeouts` are by the client's port. Most connections that were hit must have at most one.

    A busy machine adds timeouts to any, so those that were spared show how many to allow for.
    """
    ports = {port for flow in fault.victims() for port in (flow.src_port, flow.dst_port)}
    hit = [count > 1 for port, count in timeouts.items() if port in ports]
    spared = [count > 1 for port, count in timeouts.items() if port not in ports]
    assert fmean(hit) < 0.5 + fmean(spared or [0]), timeouts


def timeouts_by_port(clients):
    return Counter({client.getsockname()[1]: total_timeouts(client) for client in clients})


async def all_escape(lab, pairs, fault):
    before = timeouts_by_port(pair.client for pair in pairs)
    active = await lab.inject(fault)
    await asyncio.gather(*(pair.echo() for pair in pairs))
    timeouts = timeouts_by_port(pair.client for pair in pairs)
    timeouts.subtract(before)
    assert_one_timeout_was_enough(active, timeouts)
    await lab.heal(active)


async def some_stay_stuck(lab, pairs, fault):
    active = await lab.inject(fault)
    for pair in pairs:
        pair.client.send(b"lost")
    await until(lambda: any(timeouts_in_a_row(p.client) >= 2 for p in pairs), "two timeouts")
    await lab.heal(active)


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


def maps_of(host):
    with netns.entered(host.netns), closing(Netlink()) as netlink:
        return running_maps(None, netlink)


def egress_program(namespace, port):
    with netns.entered(namespace), closing(Netlink()) as netlink:
        attachment = bpf.Attachment("pecmp_egress", bpf.tc.EGRESS, netlink, None)
        return attachment.installed(socket.if_nametoindex(port))


async def break_path(lab, pair, toward=None):
    leaf = (await path_of(lab, pair))[2]
    return await lab.inject(Blackhole(leaf, toward))


async def stays_stuck(pair):
    pair.client.send(b"lost")
    await until(lambda: timeouts_in_a_row(pair.client) >= 2, "two timeouts")
    with pytest.raises(BlockingIOError):
        pair.server.recv(4)


async def restart_agent(lab, *without, more=()):
    """With further arguments, and without the options named, each of which has a value."""
    old = lab.daemons.pop("agent")
    command = old.command
    await old.stop()
    for name in without:
        del command[command.index(name) : command.index(name) + 2]
    await lab.add_daemon("agent", [*command, *more])
    async with lab.operator() as operator:
        await operator.wait_converged(lab.nodes, PATIENCE)


def timeouts_in_a_row(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[2]
