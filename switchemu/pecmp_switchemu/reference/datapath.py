"""The pipeline joined to packet sockets: a datapath by itself, and the BPF program's slow path."""

import asyncio
import socket
import struct
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from pecmp.errors import PecmpError
from pecmp.packet import Address
from pecmp.rotor import check_emulable
from pecmp.table import NodeTable
from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.netlink import IN_BAND_METRIC, Netlink, News
from pecmp_switchemu.datapath import Counters, Drop
from pecmp_switchemu.frames import ETHERNET, ETHERTYPES, Frame, Offload, frame_of
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference.headers import Codec
from pecmp_switchemu.reference.pipeline import Bank, Configuration, Elsewhere, Pipeline
from pecmp_switchemu.rotor.node import RotorNode

_OFFLOAD = struct.Struct("=BBHHHH")
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_VNET_HDR = 263, 6, 15
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_RECEIVE_BUFFER = 1 << 20
_SEND_BUFFER = 1 << 26  # frames that wait in a shaper count against it
_LARGEST = _OFFLOAD.size + ETHERNET + 40 + 65535
_BATCH = 32  # frames read before other switches get their turn

_closers = ThreadPoolExecutor(64, "close")  # each close waits out an RCU grace period


class SoftwarePath(ABC):
    """Tables, sockets and counters. Subclasses say which frames it takes."""

    def __init__(
        self, namespace: str | None, codec: Codec, elsewhere: Elsewhere | None = None
    ) -> None:
        self.config = Configuration()
        self._counters = Counters()
        self._pipeline = Pipeline(codec, self._counters, elsewhere, self._in_band)
        with netns.entered(namespace):
            self._sockets = _PacketSockets(self.receive)
            self._kernel = Netlink(News(0))

    @abstractmethod
    def receive(self, interface: str, packet_type: int, frame: Frame) -> None: ...

    def process(self, frame: Frame, now: int) -> Iterator[tuple[str, Frame]]:
        """What would be sent, and where."""
        return self._pipeline.process(self.config, frame, now)

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        self._configure(replace(self.config, ports=ports))

    def repair(self, ports: Mapping[str, Port]) -> list[PecmpError]:
        """No other tool can close a socket."""
        return []

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        self._fill(bank, Bank(label, table))

    def activate(self, bank: int) -> None:
        self._configure(replace(self.config, active=bank))

    def clear(self, bank: int) -> None:
        self._fill(bank, None)

    def counters(self) -> Counters:
        counters = self._counters.copy()
        counters.drops[Drop.OVERLOAD] += self._sockets.overflows()
        return counters

    async def close(self) -> None:
        self._kernel.close()
        await self._sockets.close()

    def _in_band(self, address: Address) -> Collection[int]:
        route = self._kernel.route_to(address)
        return route.hops if route and route.metric == IN_BAND_METRIC else ()

    def _fill(self, number: int, bank: Bank | None) -> None:
        first, second = self.config.banks
        self._configure(replace(self.config, banks=(first, bank) if number else (bank, second)))

    def _configure(self, config: Configuration) -> None:
        self.config = config

    def _forward(self, frame: Frame) -> None:
        for port, output in self.process(frame, time.monotonic_ns()):
            if not self._sockets.send(port, output):
                self._counters.drops[Drop.SEND_FAILED] += 1


class ScapyDatapath(SoftwarePath):
    """Forwards every frame, and so only while its process lives."""

    def __init__(self, node: str, namespace: str | None) -> None:
        from pecmp_switchemu.reference.scapy_codec import ScapyCodec  # slow to import

        self.rotor = RotorNode(node, namespace, lambda packet: self._forward(frame_of(packet)))
        super().__init__(namespace, ScapyCodec(), self.rotor.send)

    def receive(self, interface: str, packet_type: int, frame: Frame) -> None:
        if interface not in self.config.ports:
            return
        if packet_type == socket.PACKET_HOST:
            self._forward(frame)
        elif packet_type == socket.PACKET_OTHERHOST:
            self._counters.drops[Drop.NOT_FOR_US] += 1

    def state(self) -> DeviceState:
        config = self.config
        first, second = (bank.label if bank else None for bank in config.banks)
        return DeviceState((first, second), config.active)

    def adopted_ports(self) -> list[Port]:
        return []

    def check(self, table: NodeTable) -> None:
        if table.rotor:
            check_emulable(table.rotor.optics)

    def counters(self) -> Counters:
        counters, now = super().counters(), time.monotonic_ns()
        for name, port in self.config.ports.items():
            if port.queue:
                busy_until = self._pipeline.busy_until.get(name, 0)
                counters.queue_bytes[name] = port.queue.depth(busy_until, now)
        return counters

    async def close(self) -> None:
        await asyncio.gather(super().close(), self.rotor.close())

    def _configure(self, config: Configuration) -> None:
        super()._configure(config)
        self.rotor.install([bank.table if bank else None for bank in config.banks], config.active)


class _PacketSockets:
    """Made inside the namespace. They receive after tc ingress, so filters there apply."""

    def __init__(self, receive: Callable[[str, int, Frame], None]) -> None:
        """`receive` gets the interface, the packet type and the frame."""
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
