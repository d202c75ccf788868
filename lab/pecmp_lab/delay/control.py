"""Plugs a lab's ports into its delay line, which runs only while it has any."""

import json
import os
import signal
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import NamedTuple

from pecmp.errors import InputError, PecmpError
from pecmp_lab.bpf.flow_records import PROGRAMS
from pecmp_lab.delay import line
from pecmp_lab.delay.schedule import NO_LATENCY, Latency
from pecmp_lab.processes.daemons import PYTHON, READY_FILE, Daemon
from pecmp_lab.registry import LabRecord, write_json
from pecmp_lab.waiting import until
from pecmp_runtime import bpf
from pecmp_runtime.netns import entered

MAX_NODES = 250  # removing a node's tap takes the kernel tens of milliseconds
MAX_MTU = 16_000  # BPF cannot add to a longer frame
_FIRST, _LAST = 1, 0xFFF0  # priorities of tc filters
_USE_NETEM = "use a kernel with netem (sch_netem)"


class Port(NamedTuple):
    ifindex: int
    netns: str
    name: str
    mtu: int
    on_host: bool  # where an agent must not meet a frame for a second time


class DelayLine:
    """All its state is in the lab's folder. Only one process at a time may change it."""

    def __init__(self, record: LabRecord) -> None:
        self._file = record.folder / "delays.json"
        self._process = Daemon.hidden(record, "delay-line")

    @property
    def in_use(self) -> bool:
        return self._file.exists()

    async def set(self, wanted: Mapping[Port, Latency]) -> None:
        """A port stays plugged in even without a latency, so that its frames keep their order."""
        serial, ports = self._read()
        fresh = [port for port, latency in wanted.items() if latency != NO_LATENCY]
        for port in wanted:
            if port.ifindex in ports or wanted[port] != NO_LATENCY:
                ports[port.ifindex] = [port.ifindex, port.netns, port.name, wanted[port]]
        _check(fresh, {netns for _, netns, _, _ in ports.values()})
        await self._write(serial + 1, ports)
        with closing(bpf.load(PROGRAMS / "delay.bpf.o")) as loaded:
            for port in fresh:
                _plug(port, loaded.programs)

    async def unplug(self, idle: Iterable[Port]) -> None:
        serial, ports = self._read()
        for port in idle:
            if ports.pop(port.ifindex, None):
                _unplug(port)
        await self._write(serial + 1, ports)

    async def revive(self) -> None:
        """If it has been killed, its ports send nothing."""
        if self.in_use and not self._process.pid:
            serial, ports = self._read()
            await self._write(serial + 1, ports)

    def reap(self) -> None:
        self._process.reap()

    def _read(self) -> tuple[int, dict[int, list[object]]]:
        if not self.in_use:
            return 0, {}
        settings = json.loads(self._file.read_text())
        return settings["serial"], {port[0]: port for port in settings["ports"]}

    async def _write(self, serial: int, ports: Mapping[int, list[object]]) -> None:
        if not ports:
            self._process.forget()
            self._file.unlink(missing_ok=True)
            return
        write_json(self._file, {"serial": serial, "ports": list(ports.values())})
        if self._process.announcement:
            self._process.send_signal(signal.SIGHUP)
        else:
            self._process.set_command([*PYTHON, line.__name__, self._file, READY_FILE])
            await self._process.restart()

        def applied() -> bool:
            if not (announced := self._process.announcement):
                raise PecmpError(f"the delay line has ended; its log says:\n{self._process.log}")
            return bool(announced["serial"] == serial)

        await until(applied, "the delay line")


def _check(ports: list[Port], nodes: set[object]) -> None:
    if ports and not os.path.exists("/dev/net/tun"):
        remedy = f"give a container --device /dev/net/tun, or {_USE_NETEM}"
        raise PecmpError("delay needs netem or /dev/net/tun", remedy=remedy)
    if len(nodes) > MAX_NODES:
        cause = f"the delay line serves up to {MAX_NODES} nodes, not {len(nodes)}"
        raise InputError.of(cause, f"delay fewer links, or {_USE_NETEM}")
    if (mtu := max((port.mtu for port in ports), default=0)) > MAX_MTU:
        cause = f"the delay line takes an MTU of up to {MAX_MTU}, not {mtu}"
        raise InputError.of(cause, f"lower it, or {_USE_NETEM}")


def _plug(port: Port, programs: Mapping[str, bpf.Program]) -> None:
    place = port.ifindex, bpf.tc.EGRESS
    with entered(port.netns):
        if port.on_host and not bpf.tcx.available():
            bpf.tc.attach(programs["pecmp_delayed"], *place, _FIRST)
        elif port.on_host and not _bypasses(port):
            bpf.tcx.attach(programs["pecmp_delayed"], *place)
        bpf.tc.attach(programs["pecmp_delay"], *place, _LAST)


def _unplug(port: Port) -> None:
    place = port.ifindex, bpf.tc.EGRESS
    with entered(port.netns):
        bpf.tc.detach(*place, _LAST)
        if port.on_host and not bpf.tcx.available():
            bpf.tc.detach(*place, _FIRST)
        for program in _bypasses(port):
            bpf.tcx.detach(program, *place)


def _bypasses(port: Port) -> list[bpf.Program]:
    programs = map(bpf.Program.by_id, bpf.tcx.attached(port.ifindex, bpf.tc.EGRESS))
    return [program for program in programs if program.name == "pecmp_delayed"]
