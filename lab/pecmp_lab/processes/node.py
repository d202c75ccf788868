"""A host or a switch of a running lab: its programs and its sockets."""

import asyncio
import errno
import os
import shlex
import signal
import socket as sockets
import subprocess
import tempfile
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from ipaddress import ip_address
from os import PathLike
from pathlib import Path
from typing import IO, Any
from weakref import WeakSet

from pecmp.errors import InputError, PecmpError
from pecmp.topology import Topology
from pecmp_lab.helpers import helper_command
from pecmp_lab.processes import cgroups
from pecmp_lab.registry import LabRecord
from pecmp_lab.waiting import PATIENCE, until
from pecmp_runtime.netns import entered

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None] | None]

FAMILIES = {4: sockets.AF_INET, 6: sockets.AF_INET6}
_TCP_LISTEN = "0A"


class CommandError(PecmpError):
    """A program on a node exited with a code other than 0."""


class Process:
    """A program on a node. Its output goes to files, so it never blocks on an unread pipe."""

    def __init__(
        self,
        launcher: Sequence[str],
        command: Sequence[str],
        *,
        input: str | bytes = b"",
        env: Mapping[str, str] | None = None,
        cwd: str | PathLike[str] | None = None,
    ) -> None:
        self._shown = shlex.join(command)
        self._stdout, self._stderr = _scratch_file(), _scratch_file()
        with _scratch_file() as stdin:
            stdin.write(input.encode() if isinstance(input, str) else input)
            stdin.seek(0)
            self._popen = subprocess.Popen(
                [*launcher, *command],
                stdin=stdin,
                stdout=self._stdout,
                stderr=self._stderr,
                env={**os.environ, **(env or {}), "PECMP_LAB_KEEP": " ".join(env or ())},
                cwd=cwd,
                start_new_session=True,
            )

    def __del__(self) -> None:
        self._stdout.close()
        self._stderr.close()

    @property
    def pid(self) -> int:
        return self._popen.pid

    @property
    def returncode(self) -> int | None:
        return self._popen.poll()

    @property
    def stdout(self) -> str:
        """All that it has written so far."""
        return _contents(self._stdout)

    @property
    def stderr(self) -> str:
        return _contents(self._stderr)

    async def wait(self, timeout: float = PATIENCE) -> int:
        await until(lambda: self.returncode is not None, f"`{self._shown}` to end", timeout)
        return self._popen.returncode

    async def wait_for_output(self, text: str, timeout: float = PATIENCE) -> None:
        """Waits until `text` has appeared on either stream."""

        def appeared() -> bool:
            ended = self.returncode is not None
            found = text in self.stdout or text in self.stderr
            if ended and not found:
                raise self.failure()
            return found

        await until(appeared, f"`{self._shown}` to print {text!r}", timeout)

    def send_signal(self, number: int) -> None:
        """Signals the program and the children in its process group."""
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
        self._popen.wait()

    def failure(self) -> CommandError:
        output = (self.stdout + self.stderr)[-2000:].rstrip()
        return CommandError(f"`{self._shown}` exited with {self.returncode}\n{output}".rstrip())


class Node:
    def __init__(self, record: LabRecord, topology: Topology, name: str) -> None:
        node = topology.node(name)
        self.name = name
        self.is_host = node.is_host
        self.ipv4, self.ipv6 = str(node.ipv4), str(node.ipv6)
        self.ports = topology.ports[name]
        self.netns, self.cgroup = record.netns(name), record.node_cgroup(name)
        self._topology = topology
        self._launcher = record.launcher(name)
        self._socket_maker: sockets.socket | None = None
        self._sockets: WeakSet[sockets.socket] = WeakSet()
        self._streams, self._children = ExitStack(), ExitStack()

    def __repr__(self) -> str:
        return f"<Node {self.name}>"

    def address(self, version: int = 4) -> str:
        return {4: self.ipv4, 6: self.ipv6}[version]

    def command(self, *command: object) -> list[str]:
        """A command line that runs `command` on this node, for use with any subprocess API."""
        return [*self._launcher, *map(str, command)]

    def spawn(self, *command: object, **options: Any) -> Process:
        """Starts a program that ends with the lab at the latest. Takes input, env and cwd."""
        if not command:
            raise InputError.of("there is no command", "name a program to run")
        process = Process(self._launcher, list(map(str, command)), **options)
        self._children.callback(process.kill)
        return process

    async def run(
        self, *command: object, check: bool = True, timeout: float = PATIENCE, **options: Any
    ) -> Process:
        """Runs a program to its end."""
        process = self.spawn(*command, **options)
        try:
            if await process.wait(timeout) and check:
                raise process.failure()
        finally:
            process.kill()
        return process

    async def wait_listening(self, port: int, timeout: float = PATIENCE) -> None:
        """Waits until a TCP server listens on `port`, without connecting to it."""
        await until(lambda: self._listens(port), f"a server on {self.name}:{port}", timeout)

    def socket(
        self, family: int = sockets.AF_INET, type: int = sockets.SOCK_STREAM, proto: int = 0
    ) -> sockets.socket:
        """A socket like one that a program on this node makes, so the agent protects it."""
        channel = self._socket_maker = self._socket_maker or self._start_socket_maker()
        channel.send(b"%d %d %d" % (family, type, proto))
        reply, descriptors, _, _ = sockets.recv_fds(channel, 64, 1)
        if not reply:
            raise PecmpError(f"cannot open a socket on {self.name}", remedy="see `pecmp lab list`")
        if not descriptors:
            code = int(reply) or errno.EMFILE  # it was made, but this process cannot take it
            raise OSError(code, os.strerror(code))
        made = sockets.socket(fileno=descriptors[0])
        made.set_inheritable(False)
        self._sockets.add(made)
        return made

    async def open_connection(
        self, address: str, port: int, **options: Any
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """asyncio.open_connection from this node, to an address or to a node by its name."""
        address = self._resolved(address)
        client = self.socket(FAMILIES[6 if ":" in address else 4])
        client.setblocking(False)
        await asyncio.get_running_loop().sock_connect(client, (address, port))
        reader, writer = await asyncio.open_connection(sock=client, **options)
        self._close_later(partial(_abort, writer))
        return reader, writer

    async def start_server(self, handler: Handler, port: int = 0, **options: Any) -> asyncio.Server:
        """asyncio.start_server on this node, for IPv4 and IPv6 at once."""

        def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Any:
            self._close_later(partial(_abort, writer))
            return handler(reader, writer)

        listener = self.socket(sockets.AF_INET6)
        listener.setsockopt(sockets.SOL_SOCKET, sockets.SO_REUSEADDR, 1)
        listener.bind(("::", port))
        server = await asyncio.start_server(serve, sock=listener, **options)
        self._close_later(server.close)
        return server

    def close_streams(self) -> None:
        """Drops the servers and connections that asyncio runs for this node."""
        self._streams.close()

    def release(self) -> None:
        """Ends the programs and closes the sockets that were opened through this object."""
        self.close_streams()
        self._children.close()
        self._socket_maker = None
        for leftover in list(self._sockets):
            leftover.close()

    def kill_programs(self) -> None:
        """Ends all that runs on the node, even a server that left its parent."""
        self.release()
        cgroups.kill(self.cgroup)

    def _resolved(self, address: str) -> str:
        """asyncio would ask the machine's name servers, which know nothing of the lab."""
        with suppress(ValueError):
            return str(ip_address(address))
        return "127.0.0.1" if address == "localhost" else str(self._topology.node(address).ipv4)

    def _close_later(self, close: Callable[[], None]) -> None:
        def close_unless_loop_ended() -> None:
            with suppress(RuntimeError):
                close()

        self._streams.callback(close_unless_loop_ended)

    def _start_socket_maker(self) -> sockets.socket:
        ours, theirs = sockets.socketpair(type=sockets.SOCK_SEQPACKET)
        with theirs:
            command = self.command(*helper_command("make_sockets"))
            maker = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
        self._children.callback(maker.wait)
        self._children.callback(maker.kill)
        return self._children.enter_context(ours)

    def _listens(self, port: int) -> bool:
        with entered(self.netns):
            tables = [Path("/proc/thread-self/net", name).read_text() for name in ("tcp", "tcp6")]
        rows = (line.split() for table in tables for line in table.splitlines())
        return any(row[1].endswith(f":{port:04X}") and row[3] == _TCP_LISTEN for row in rows)


def _abort(writer: asyncio.StreamWriter) -> None:
    writer.transport.abort()


def _scratch_file() -> IO[bytes]:
    return tempfile.TemporaryFile(buffering=0)


def _contents(file: IO[bytes]) -> str:
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), size, 0).decode(errors="replace")
