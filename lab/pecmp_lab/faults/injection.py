"""Puts faults into a lab and takes them out.

Each is first written to the lab's folder, so any process can heal it, even if half injected.
"""

import asyncio
import itertools
import json
import struct
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pecmp.errors import InputError, PecmpError
from pecmp.packet import Packet
from pecmp.plan import Plan
from pecmp_lab.bpf.flow_records import PROGRAMS, FlowRecord, flow_of, read_flow_records
from pecmp_lab.faults.kinds import Blackhole, Down, Drop, Fault, Flap, Loss, Rate, fault_from_json
from pecmp_lab.processes.daemons import PYTHON, READY_FILE, Daemon
from pecmp_lab.registry import LabRecord, locked, write_json
from pecmp_lab.setup.ports import End, interface_indexes
from pecmp_lab.setup.routes import install_routes, route_socket
from pecmp_lab.setup.wiring import shape
from pecmp_runtime import bpf
from pecmp_runtime.netns import entered

MAX_FAULTS = 90
_PRIORITY_BEFORE_FIRST = 9  # after the path recorders, and all before the datapath at 100
_RULE = struct.Struct("QQII")
_ALL = 2**32
_SEED = 0xBAD_AC1  # unlike any switch's, or the flows hit would follow the paths


@dataclass(frozen=True)
class ActiveFault:
    number: int
    fault: Fault
    time: float  # when it began, by time.monotonic
    _dropper: bpf.Object | None = field(default=None, repr=False)

    def victims(self) -> dict[Packet, list[FlowRecord]]:
        """What a black hole or loss has dropped, by flow, in order. Still valid after healing."""
        if self._dropper is None:
            raise PecmpError(f"{self.fault.kind} does not record its victims")
        flows: dict[Packet, list[FlowRecord]] = {}
        for record in read_flow_records(self._dropper):
            flows.setdefault(flow_of(record.packet), []).append(record)
        return flows


def faults_in_force(record: LabRecord) -> dict[int, Fault]:
    faults = {}
    for file in sorted(record.folder.glob("faults/*.json"), key=lambda file: int(file.stem)):
        with suppress(FileNotFoundError):  # another process has just healed it
            faults[int(file.stem)] = fault_from_json(json.loads(file.read_text()))
    return faults


class Injector:
    def __init__(self, record: LabRecord, plan: Plan) -> None:
        self._record, self._plan, self._topology = record, plan, plan.topology
        self._indexes = interface_indexes(plan.topology)
        self._folder = record.folder / "faults"
        self._flappers: dict[int, Daemon] = {}

    def in_force(self) -> dict[int, Fault]:
        return faults_in_force(self._record)

    async def inject(self, fault: Fault) -> ActiveFault:
        ends = fault.ends(self._topology)
        number = self._register(fault)
        try:
            if isinstance(fault, Drop):
                return self._start_dropping(number, fault, ends)
            began = time.monotonic()
            if isinstance(fault, Flap):
                await self._start_flapping(number)
            else:
                await self._update_ports(fault)
            return ActiveFault(number, fault, began)
        except BaseException:
            await self.heal(number)
            raise

    async def heal(self, number: int | None = None) -> list[Fault]:
        faults = self.in_force()
        if number is not None:
            if number not in faults:
                raise InputError.of(f"there is no fault {number}", "see `pecmp lab inspect`")
            faults = {number: faults[number]}
        for one, fault in faults.items():
            if isinstance(fault, Flap):
                self._flappers.pop(one, Daemon(self._record, f"flap-{one}")).forget()
            if isinstance(fault, Drop):
                self._stop_dropping(one, fault.ends(self._topology))
            else:
                await self._update_ports(fault, without=one)
            (self._folder / f"{one}.json").unlink(missing_ok=True)
        return list(faults.values())

    async def set_carrier(
        self, ends: Collection[End], up: bool, without: int | None = None
    ) -> None:
        """A port that another fault holds down stays down."""
        others = (f for n, f in self.in_force().items() if n != without and type(f) is Down)
        held = {end for fault in others for end in fault.ends(self._topology)}
        for node in dict.fromkeys(end.node for end in ends):
            async with route_socket(self._record.netns(node)) as netlink:
                for end in (end for end in ends if end.node == node):
                    state = "up" if up and end not in held else "down"
                    await netlink.link("set", index=self._indexes[node, end.port], state=state)
            if up:  # the kernel deleted the routes through them
                await install_routes(self._record, self._plan, node, self._indexes)

    def reap(self) -> None:
        while self._flappers:
            self._flappers.popitem()[1].reap()

    def _register(self, fault: Fault) -> int:
        self._folder.mkdir(exist_ok=True)
        with locked(self._folder):
            free = set(range(1, MAX_FAULTS + 1)) - self.in_force().keys()
            if not free:
                raise PecmpError(f"a lab can have {MAX_FAULTS} faults at once", remedy="heal some")
            write_json(self._folder / f"{min(free)}.json", fault.as_json())
        return min(free)

    async def _update_ports(self, fault: Fault, without: int | None = None) -> None:
        """Gives the fault's ports the state that the faults in force call for, as they overlap."""
        ends = fault.ends(self._topology)
        if isinstance(fault, Down):
            await self.set_carrier(ends, True, without)
            return
        limits = [f for n, f in self.in_force().items() if n != without and isinstance(f, Rate)]
        for end in ends:
            speeds = (limit.speed for limit in limits if end in limit.ends(self._topology))
            speed = min(speeds, default=end.link.speed)
            async with route_socket(self._record.netns(end.node)) as netlink:
                await shape(netlink, self._indexes[end.node, end.port], end.link, speed)

    def _start_dropping(self, number: int, fault: Drop, ends: list[End]) -> ActiveFault:
        dropper = bpf.load(PROGRAMS / "drop.bpf.o")
        for end in ends:
            with entered(self._record.netns(end.node)):
                bpf.tc.attach(dropper.programs["pecmp_drop"], *self._filter(number, end))
        packets = fault.probability if isinstance(fault, Loss) else 1
        flows, port = (fault.share, fault.port) if isinstance(fault, Blackhole) else (1, None)
        rule = _RULE.pack(round(packets * _ALL), round(flows * _ALL), _SEED, port or 0)
        began = time.monotonic()
        dropper.maps["rules"].update(bytes(4), rule)
        return ActiveFault(number, fault, began, dropper)

    def _stop_dropping(self, number: int, ends: list[End]) -> None:
        for end in ends:
            with entered(self._record.netns(end.node)):
                bpf.tc.detach(*self._filter(number, end))

    def _filter(self, number: int, end: End) -> tuple[int, bpf.tc.Direction, int]:
        return self._indexes[end.node, end.port], bpf.tc.INGRESS, _PRIORITY_BEFORE_FIRST + number

    async def _start_flapping(self, number: int) -> None:
        command = *PYTHON, __name__, self._record.folder, number, READY_FILE
        self._flappers[number] = Daemon.define(self._record, f"flap-{number}", command)
        await self._flappers[number].start()


async def _flap(folder: Path, number: int, ready_file: Path) -> None:
    """The process behind a `flap` fault."""
    record = LabRecord.load(folder)
    assert record is not None
    plan = record.first_plan()
    injector = Injector(record, plan)
    fault = injector.in_force()[number]
    assert isinstance(fault, Flap)
    ends = fault.ends(plan.topology)
    await injector.set_carrier(ends, False)
    write_json(ready_file, {})
    due = time.monotonic()
    for up in itertools.cycle((True, False)):
        due = max(due + fault.period / 2, time.monotonic())
        await asyncio.sleep(due - time.monotonic())
        await injector.set_carrier(ends, up)


if __name__ == "__main__":
    asyncio.run(_flap(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])))
