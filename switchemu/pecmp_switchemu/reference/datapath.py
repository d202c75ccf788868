"""The pipeline joined to packet sockets: a datapath by itself, and the BPF program's slow path."""

import asyncio
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pecmp.rotor import check_emulable
from pecmp.table import NodeTable
from pecmp_runtime import netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_switchemu.counters import Counters, Drop
from pecmp_switchemu.frames import Frame, frame_of
from pecmp_switchemu.ports import Port
from pecmp_switchemu.reference.codec import Codec
from pecmp_switchemu.reference.pipeline import Elsewhere, Pipeline
from pecmp_switchemu.reference.state import Bank, Configuration
from pecmp_switchemu.reference.wire import Wire
from pecmp_switchemu.rotor.node import RotorNode


class SoftwarePath(ABC):
    """Tables, sockets and counters. Subclasses say which frames it takes."""

    def __init__(
        self, namespace: str | None, codec: Codec, elsewhere: Elsewhere | None = None
    ) -> None:
        self.config = Configuration()
        self._counters = Counters()
        self._pipeline = Pipeline(codec, self._counters, elsewhere)
        with netns.entered(namespace):
            self._wire = Wire(self.receive)

    @abstractmethod
    def receive(self, interface: str, packet_type: int, frame: Frame) -> None: ...

    def process(self, frame: Frame, now: int) -> Iterator[tuple[str, Frame]]:
        """What would be sent, and where."""
        return self._pipeline.process(self.config, frame, now)

    def set_ports(self, ports: Mapping[str, Port]) -> None:
        self._configure(replace(self.config, ports=ports))

    def write(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        self._fill(bank, Bank(label, table))

    def activate(self, bank: int) -> None:
        self._configure(replace(self.config, active=bank))

    def clear(self, bank: int) -> None:
        self._fill(bank, None)

    def counters(self) -> Counters:
        counters = self._counters.copy()
        counters.drops[Drop.OVERLOAD] += self._wire.overflows()
        return counters

    async def close(self) -> None:
        await self._wire.close()

    def _fill(self, number: int, bank: Bank | None) -> None:
        first, second = self.config.banks
        self._configure(replace(self.config, banks=(first, bank) if number else (bank, second)))

    def _configure(self, config: Configuration) -> None:
        self.config = config

    def _forward(self, frame: Frame) -> None:
        for port, output in self.process(frame, time.monotonic_ns()):
            if not self._wire.send(port, output):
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
