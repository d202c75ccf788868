"""Puts faults into a lab and takes them out.

Each is first written to the lab's folder, so any process can heal it, even if half injected.
"""

import asyncio
import fcntl
import json
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from pecmp.errors import InputError, PecmpError
from pecmp.packet import Packet
from pecmp.plan import Plan
from pecmp_lab.bpf.flow_records import PROGRAMS, FlowRecord, flow_of, read_flow_records
from pecmp_lab.faults.dropping import arm, load_dropper
from pecmp_lab.faults.kinds import (
    Delay,
    Down,
    Drop,
    Fault,
    Filter,
    Flap,
    Rate,
    Remark,
    fault_from_json,
    slowed,
)
from pecmp_lab.faults.remarking import remarking_rule
from pecmp_lab.processes.daemons import PYTHON, READY_FILE, Daemon
from pecmp_lab.registry import LabRecord, locked, write_json
from pecmp_lab.setup.ports import End, indexed_ends, interface_indexes
from pecmp_lab.setup.routes import restore_routes, route_socket
from pecmp_lab.setup.shaping import Shape, Shaper
from pecmp_lab.setup.wiring import restore_interfaces
from pecmp_lab.waiting import until
from pecmp_runtime import bpf
from pecmp_runtime.netns import entered

MAX_FAULTS = 90
_PRIORITY_BEFORE_FIRST = 9  # after the path recorders, and all before the datapath at 100
_KEEPER = "pecmp_lab.faults.keeper"


@dataclass(frozen=True)
class ActiveFault:
    number: int
    fault: Fault
    time: float  # when it began, by time.monotonic
    _dropper: bpf.Object | None = field(default=None, repr=False)

    def victims(self) -> dict[Packet, list[FlowRecord]]:
        """What a silent fault has dropped, by flow, in order. Still valid after healing."""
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
        self._shaper = Shaper(record, plan.topology)
        self._keepers: dict[str, Daemon] = {}

    def in_force(self) -> dict[int, Fault]:
        return faults_in_force(self._record)

    def began(self, number: int) -> float | None:
        """By time.monotonic. It tells a fault from a later one with its number."""
        with suppress(FileNotFoundError):
            return float(self._began_file(number).read_text())
        return None

    async def shape_links(self) -> None:
        """Gives a new lab's links their speeds and delays."""
        ends = indexed_ends(self._topology).values()
        await self._shaper.reshape(dict.fromkeys(ends, Shape()), self._shapes(ends, ()))

    async def inject(self, fault: Fault) -> ActiveFault:
        ends = fault.ends(self._topology)
        async with self._alone():
            number = self._register(fault)
        try:
            if fault.duration or isinstance(fault, Flap):  # first, since it is slow to start
                await self._start_keeper(number, fault)
            async with self._alone():
                if self.in_force().get(number) != fault:
                    raise PecmpError(f"{fault} was healed before it began")
                active = await self._apply(number, fault, ends)
                write_json(self._began_file(number), active.time)
            return active
        except BaseException:
            await self._end(lambda one, found: (one, found) == (number, fault))
            raise

    async def heal(self, number: int | None = None) -> list[Fault]:
        healed = await self._end(lambda one, _: number in (None, one))
        if number is not None and not healed:
            raise no_such_fault(number)
        return healed

    async def mend(self) -> None:
        """Undoes the harm that was done by hand, unless another fault has been injected since."""
        async with self._alone():
            if not self.in_force():
                restore_interfaces(self._record, self._topology)
                restore_routes(self._record, self._plan, self._topology.nodes)
                await self._shaper.revive()

    async def heal_if_in_force(self, active: ActiveFault) -> list[Fault]:
        return await self._end(
            lambda one, _: one == active.number and self.began(one) == active.time
        )

    async def expire(self, number: int) -> None:
        """`heal`, for the fault's own keeper."""
        async with self._alone():
            fault = self.in_force()[number]
            await self._undo(number, fault)
            self._keeper(number, fault).remove_files()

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
                restore_routes(self._record, self._plan, [node])

    def reap(self) -> None:
        self._shaper.reap()
        while self._keepers:
            self._keepers.popitem()[1].reap()

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """Faults overlap, so only one process or task at a time may change them."""
        if not self._record.namespaces.exists():
            raise PecmpError(f"lab {self._record.name} is down")
        self._folder.mkdir(exist_ok=True)
        with ExitStack() as held:

            def taken() -> bool:
                with suppress(BlockingIOError):
                    held.enter_context(locked(self._folder, fcntl.LOCK_EX | fcntl.LOCK_NB))
                    return True
                return False

            await until(taken, "another change of faults to finish")
            yield

    def _register(self, fault: Fault) -> int:
        free = set(range(1, MAX_FAULTS + 1)) - self.in_force().keys()
        if not free:
            raise PecmpError(f"a lab can have {MAX_FAULTS} faults at once", remedy="heal some")
        self._began_file(min(free)).unlink(missing_ok=True)
        write_json(self._folder / f"{min(free)}.json", fault.as_json())
        return min(free)

    async def _apply(self, number: int, fault: Fault, ends: list[End]) -> ActiveFault:
        if isinstance(fault, Drop):
            # Holding the loop up would bunch its workloads' requests right behind the fault.
            dropper = await asyncio.to_thread(load_dropper, fault, self._topology)
            self._attach(dropper.programs["pecmp_drop"], number, ends)
            began = time.monotonic()
            arm(dropper, fault)
            return ActiveFault(number, fault, began, dropper)
        if isinstance(fault, Remark):
            rule, remarker = (
                remarking_rule(fault, self._topology),
                bpf.load(PROGRAMS / "remark.bpf.o"),
            )
            self._attach(remarker.programs["pecmp_remark"], number, ends)
            remarker.maps["rules"].update(bytes(4), rule)
            return ActiveFault(number, fault, time.monotonic())
        if isinstance(fault, Down):
            began = time.monotonic()
            await self.set_carrier(ends, False)
            return ActiveFault(number, fault, began)
        await self._shaper.reshape(*self._without_and_with(number, fault))
        return ActiveFault(number, fault, time.monotonic())

    async def _end(self, chosen: Callable[[int, Fault], bool]) -> list[Fault]:
        if not self.in_force():
            return []
        async with self._alone():
            faults = {n: fault for n, fault in self.in_force().items() if chosen(n, fault)}
            for number, fault in faults.items():
                self._keeper(number, fault).forget()
                await self._undo(number, fault)
        return list(faults.values())

    async def _undo(self, number: int, fault: Fault) -> None:
        ends = fault.ends(self._topology)
        if isinstance(fault, Filter):
            self._detach(number, ends)
        elif isinstance(fault, Down):
            await self.set_carrier(ends, True, without=number)
        else:
            healthy, faulty = self._without_and_with(number, fault)
            await self._shaper.reshape(faulty, healthy)
        (self._folder / f"{number}.json").unlink()
        self._began_file(number).unlink(missing_ok=True)

    def _without_and_with(
        self, number: int, fault: Fault
    ) -> tuple[dict[End, Shape], dict[End, Shape]]:
        """The shapes of the fault's ports, given all other faults that have begun."""
        others = [f for n, f in self.in_force().items() if n != number and self.began(n)]
        ends = fault.ends(self._topology)
        return self._shapes(ends, others), self._shapes(ends, [*others, fault])

    def _shapes(self, ends: Iterable[End], faults: Iterable[Fault]) -> dict[End, Shape]:
        shapes = {end: Shape.of(end.link) for end in ends}
        for fault in faults:
            if isinstance(fault, Rate | Delay):
                for end in shapes.keys() & fault.ends(self._topology):
                    shapes[end] = slowed(shapes[end], fault)
        return shapes

    def _attach(self, program: bpf.Program, number: int, ends: Iterable[End]) -> None:
        """On a host it goes ahead of the agent, which would answer probes that are to be lost."""
        write_json(self._program_file(number), program.id)
        for end in ends:
            index, direction, priority = self._filter(number, end)
            with entered(self._record.netns(end.node)):
                if self._topology.nodes[end.node].is_host and bpf.tcx.available():
                    bpf.tcx.attach(program, index, direction)
                else:
                    bpf.tc.attach(program, index, direction, priority)

    def _detach(self, number: int, ends: Iterable[End]) -> None:
        file = self._program_file(number)
        program_id = int(file.read_text()) if file.exists() else 0
        for end in ends:
            index, direction, priority = self._filter(number, end)
            with entered(self._record.netns(end.node)):
                if program_id in bpf.tcx.attached(index, direction):
                    bpf.tcx.detach(bpf.Program.by_id(program_id), index, direction)
                else:
                    bpf.tc.detach(index, direction, priority)
        file.unlink(missing_ok=True)

    def _filter(self, number: int, end: End) -> tuple[int, bpf.tc.Direction, int]:
        return self._indexes[end.node, end.port], bpf.tc.INGRESS, _PRIORITY_BEFORE_FIRST + number

    def _began_file(self, number: int) -> Path:
        return self._folder / f"{number}.began"

    def _program_file(self, number: int) -> Path:
        return self._folder / f"{number}.program"

    def _keeper(self, number: int, fault: Fault) -> Daemon:
        name = f"{fault.kind}-{number}"
        return self._keepers.setdefault(name, Daemon(self._record, name))

    async def _start_keeper(self, number: int, fault: Fault) -> None:
        keeper = self._keeper(number, fault)
        keeper.set_command([*PYTHON, _KEEPER, self._record.folder, number, READY_FILE])
        await keeper.restart()  # the last one with this name may still be leaving


def no_such_fault(number: int) -> InputError:
    return InputError.of(f"there is no fault {number}", "see `pecmp lab inspect`")
