"""Real etcd clusters on loopback, with mutual TLS, and cables to them that can be cut."""

import asyncio
import json
import secrets
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from pecmp_controller.certs import Service, issue_all
from pecmp_controller.store.etcd.cluster import RANGE, REVOKE, Client, Cluster
from pecmp_proto.etcd import etcd_pb2 as pb

FOR_EVER = 600  # a lease that no busy machine loses; `expire` stands in for the clock


class Etcd:
    def __init__(self, folder, size, options):
        self.folder, self._options = folder, options
        self.host = ".".join(["127", *(str(1 + secrets.randbelow(254)) for _ in range(3))])
        with ExitStack() as stack:
            free = [
                stack.enter_context(socket.create_server((self.host, 0))) for _ in range(2 * size)
            ]
            addresses = [f"{self.host}:{one.getsockname()[1]}" for one in free]
        self.members, self._peers = addresses[:size], addresses[size:]
        self.certs = folder / "certs"
        issue_all(self.certs, [Service(self.host), Service("pecmp")], timedelta(365))
        self.tls = self.certs / Service("pecmp").file_name
        self.processes = {}

    def start(self, *members):
        own, peers = self.certs / Service(self.host).file_name, enumerate(self._peers)
        everyone = ",".join(f"m{number}=http://{peer}" for number, peer in peers)
        for number in members:
            client, peer = f"https://{self.members[number]}", f"http://{self._peers[number]}"
            command = [
                *("etcd", f"--name=m{number}", f"--data-dir={self.folder}/m{number}"),
                *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
                *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
                *(f"--initial-cluster={everyone}", f"--cert-file={own}", f"--key-file={own}"),
                *("--client-cert-auth", f"--trusted-ca-file={self.certs}/ca.pem", *self._options),
            ]
            with (self.folder / f"m{number}.log").open("a") as log:
                self.processes[number] = subprocess.Popen(command, stdout=log, stderr=log)

    def kill(self, *members):
        for number in members:
            self.processes[number].kill()
            self.processes.pop(number).wait()

    @contextmanager
    def frozen(self, *members):
        for number in members:
            self.processes[number].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for number in members:
                self.processes[number].send_signal(signal.SIGCONT)

    def place(self, name=None, lease=FOR_EVER, members=None):
        """A store, by default a new one."""
        url = f"etcd://{','.join(members or self.members)}/{name or secrets.token_hex(4)}"
        return Cluster.parse(url, self.tls, lease=lease)

    def call(self, method, request):
        with closing(Client(self.place())) as client:
            return client.call(method, request, patience=60)

    def expire(self, place):
        """Ends the leader's lease now, as etcd does when its time is up."""
        [leader] = self.call(RANGE, pb.RangeRequest(key=f"{place.prefix}leader".encode())).kvs
        self.call(REVOKE, pb.LeaseRequest(ID=leader.lease))

    def control(self, *arguments):
        files = f"--cacert={self.certs}/ca.pem", f"--cert={self.tls}", f"--key={self.tls}"
        members = ",".join(f"https://{self.members[number]}" for number in self.processes)
        command = "etcdctl", f"--endpoints={members}", "--command-timeout=60s", *files, *arguments
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def leading_member(self):
        while True:
            for one in json.loads(self.control("endpoint", "status", "--write-out=json")):
                if one["Status"].get("leader") == one["Status"]["header"]["member_id"]:
                    return self.members.index(one["Endpoint"].removeprefix("https://"))
            time.sleep(0.1)


@contextmanager
def running_etcd(size, *options):
    with TemporaryDirectory(prefix="pecmp-") as folder:
        etcd = Etcd(Path(folder), size, options)
        try:
            etcd.start(*range(size))
            etcd.call(RANGE, pb.RangeRequest(key=b"is there a quorum?"))
            yield etcd
        finally:
            etcd.kill(*etcd.processes)


class Cable:
    """To every member. While it is cut, what is sent waits, as in a TCP connection without ACKs."""

    def __init__(self, etcd):
        self._etcd, self._servers, self._writers = etcd, [], []
        self._whole = asyncio.Event()
        self.cut, self.mend = self._whole.clear, self._whole.set
        self.mend()

    async def __aenter__(self):
        for member in self._etcd.members:
            serve = partial(self._join, member)
            self._servers.append(await asyncio.start_server(serve, self._etcd.host, 0))
        self.members = ["{}:{}".format(*one.sockets[0].getsockname()) for one in self._servers]
        return self

    async def __aexit__(self, *_):
        self.mend()
        for one in (*self._servers, *self._writers):
            one.close()

    async def _join(self, member, reader, writer):
        async def carry(source, sink):
            with closing(sink), suppress(OSError):
                while data := await source.read(2**16):
                    await self._whole.wait()
                    sink.write(data)

        with closing(writer), suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*member.split(":"))
            self._writers += writer, far_writer
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))
