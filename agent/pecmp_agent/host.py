"""One host's agent: the Device that the controller drives."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp.table import NodeTable
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.bpf.encoding import check_table
from pecmp_agent.bpf.programs import FEWEST_TRANSITS, MOST_TRANSITS, Programs
from pecmp_agent.events import EventKind, EventLog
from pecmp_agent.flows.census import Census
from pecmp_agent.health.service import PathHealth
from pecmp_agent.settings import Mode, Settings, Steering
from pecmp_agent.steering import SteeringTable
from pecmp_agent.upkeep import Upkeep
from pecmp_runtime import bpf, netns
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Netlink, News

log = get_logger(__name__)

_EVENTS_AT_ONCE = 1024
_POLLS_PER_SECOND = 50  # of all hosts in one process; none is polled more than once a second


class Host:
    """Keeps the tables and no more. Without BPF, applications mark their own packets by them."""

    def __init__(self, node: str) -> None:
        self.node = node
        # None for an empty bank, and for an adopted one until the controller sends its table.
        self.tables: list[NodeTable | None] = [None, None]
        self._state = DeviceState()

    def state(self) -> DeviceState:
        return self._state

    async def stage(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        self.state().check_stage(self.node, bank, label)
        await self._write(bank, label, table)

    async def commit(self, bank: int) -> None:
        self.state().check_commit(self.node, bank)
        self._activate(bank)

    async def free(self, bank: int) -> None:
        self.state().check_free(self.node, bank)
        await self._write(bank, None, None)

    async def _write(self, bank: int, label: BankLabel | None, table: NodeTable | None) -> None:
        first, second = self._state.banks
        self._state = replace(self._state, banks=(first, label) if bank else (label, second))
        self.tables[bank] = table

    def _activate(self, bank: int) -> None:
        self._state = replace(self._state, active=bank)


class BpfHost(Host):
    def __init__(self, node: str, datapath: Datapath, netlink: Netlink, settings: Settings) -> None:
        super().__init__(node)
        self.datapath = datapath
        self.steerings = SteeringTable(node, datapath, settings.rules)
        if not settings.mptcp:
            self.steerings.forget_subflows()
        self.events = EventLog(node)
        self.upkeep = Upkeep(node, datapath, netlink)
        self.health = PathHealth(node, datapath, self.events)
        self._ring = bpf.RingBuffer(datapath.maps["events"], _EVENTS_AT_ONCE)

    def state(self) -> DeviceState:
        return self.datapath.state()

    def spare(self, reserved_dscp: Collection[int]) -> None:
        self.datapath.note_reserved(reserved_dscp)

    def report_to(self, report: Callable[[list[PecmpError]], None]) -> None:
        """`report` gets all problems, now and about once a second."""
        self.upkeep.report_to(lambda problems: report([*problems, *self.health.inspect()]))

    def census(self) -> Census:
        return Census(self.datapath.maps, self.datapath.programs.namespace)

    def collect_events(self) -> bool:
        """Moves some events from the kernel to the log, and says whether more may wait."""
        if records := self._ring.read():
            self.events.extend(records)
        return len(records) == _EVENTS_AT_ONCE

    async def watch(self) -> None:
        """Follows the kernel's events until it is cancelled."""
        loop = asyncio.get_running_loop()
        loop.add_reader(self._ring, self.collect_events)
        try:
            await self.steerings.tend_forever()
        finally:
            loop.remove_reader(self._ring)

    async def serve_subflows(self) -> None:
        """Fetches the paths toward each host that an MPTCP connection is opened with."""
        more, cursor = asyncio.Event(), 0
        self.events.listeners.append(more.set)
        while await more.wait():
            more.clear()
            page = self.events.read(cursor, self.events.end)
            cursor = page.cursor
            peers = {event.remote for event in page.events if event.kind is EventKind.SUBFLOW}
            wanted = {Steering(Mode.SUBFLOW, peer) for peer in peers}
            for steering in wanted and wanted.difference(self.steerings.all):
                try:
                    await self.steerings.add(steering)
                except PecmpError as error:
                    log.debug("subflows stay hashed", node=self.node, cause=str(error))

    async def _write(self, bank: int, label: BankLabel | None, table: NodeTable | None) -> None:
        self.tables[bank] = None
        if label is None or table is None:
            await self.steerings.free(bank)
            self.upkeep.forget(bank)
            self.datapath.clear(bank)
            return
        check_table(table)
        if label != self.state().banks[bank]:
            self.upkeep.forget(bank)
            self.datapath.fill(bank, table)
        await self.steerings.stage(bank, label.version, table)
        self.upkeep.finish(bank, label, table)
        self.tables[bank] = table
        self.health.follow_table()

    def _activate(self, bank: int) -> None:
        self.datapath.activate(bank)
        self.health.follow_table()
        self.upkeep.inspect()
        self.steerings.report_lost()


@asynccontextmanager
async def open_host(
    node: str, namespace: str | None, cgroup: Path, settings: Settings, *, hosts: int = 1
) -> AsyncIterator[BpfHost]:
    """Takes charge of the namespace's agent, with whatever an earlier process installed.

    `hosts` is how many this process serves; they share its memory and its time.
    """
    async with AsyncExitStack() as stack:
        with netns.entered(namespace):
            news = News.LINKS | News.TRAFFIC_CONTROL | News.ROUTES | News.RULES
            netlink = stack.enter_context(closing(Netlink(news)))
        transits = max(MOST_TRANSITS // hosts, FEWEST_TRANSITS)
        programs = stack.enter_context(closing(Programs(namespace, cgroup, netlink, transits)))
        datapath = Datapath(programs, settings)
        stack.enter_context(datapath.announce_daemon())
        host = BpfHost(node, datapath, netlink, settings)
        stack.enter_context(closing(host.health)).follow_table()
        if programs.adopted:
            log.info("adopted the running programs' state", node=node)
        group = await stack.enter_async_context(asyncio.TaskGroup())
        stack.callback(group.create_task(host.watch()).cancel)
        upkeep = host.upkeep.run(poll_seconds=max(1, hosts / _POLLS_PER_SECOND))
        stack.callback(group.create_task(upkeep).cancel)
        if settings.mptcp:
            stack.callback(group.create_task(host.serve_subflows()).cancel)
        yield host
