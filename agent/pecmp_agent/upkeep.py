"""Keeps one host's datapath in step with its kernel, and knows what it cannot repair."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import ip_address

from pecmp.errors import PecmpError
from pecmp.selectors import BANKS
from pecmp.table import NodeTable
from pecmp_agent.bpf import stamping
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.nics import Nics, find_nics, policy_problems
from pecmp_agent.routing import HostRouting
from pecmp_runtime.device import BankLabel
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Interface, Netlink

log = get_logger(__name__)

_STAMPING_SECONDS = 5.0
_REST = 10  # times as long as the work took, so that a storm of routes takes little of a CPU


class Upkeep:
    def __init__(self, node: str, datapath: Datapath, netlink: Netlink) -> None:
        self.problems: list[PecmpError] = []
        self._node, self._datapath, self._netlink = node, datapath, netlink
        self._report: Callable[[list[PecmpError]], None] = lambda problems: None
        self._tables: dict[int, tuple[BankLabel, NodeTable]] = {}  # by bank, as are the next
        self._nics: dict[int, Nics] = {}
        self._names: dict[int, str] = {}  # of the interfaces that either bank uses, by index
        self._erased: dict[int, PecmpError] = {}  # by interface index, as is the next
        self._tried: dict[int, tuple[list[str], float]] = {}  # in what company, and when
        self._is_stale = True
        self.inspect()

    def report_to(self, report: Callable[[list[PecmpError]], None]) -> None:
        """`report` gets all problems, now and at every change."""
        self._report = report
        report(self.problems)

    def finish(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        """The last step of staging: ties the table's ports to interfaces, and labels the bank."""
        self._tables[bank] = label, table
        self._datapath.note_code_points([table for _, table in self._tables.values()])
        self._tie_ports(bank, self._netlink.interfaces())
        self._is_stale = True
        self.inspect()

    def forget(self, bank: int) -> None:
        self._tables.pop(bank, None)
        self._nics.pop(bank, None)
        if self._tables:
            self._datapath.note_code_points([table for _, table in self._tables.values()])
        self._is_stale = True

    def inspect(self) -> None:
        """Repairs what it can, and reports the rest."""
        problems = _attempt(self._follow_kernel) if self._is_stale else []
        problems += _attempt(lambda: self._datapath.programs.attach_to_nics(self._names))
        problems += _attempt(self._datapath.programs.attach_to_cgroup)
        problems += _attempt(self._datapath.note_host_timers)
        active = self._datapath.state().active
        if active in self._nics:
            problems += self._nics[active].problems
        erased = [problem for index, problem in self._erased.items() if index in self._names]
        problems += erased
        self._datapath.set_health(impaired=bool(problems), marks_erased=bool(erased))
        before, now = set(map(str, self.problems)), set(map(str, problems))
        for text in sorted(now - before):
            log.error("connections are unprotected", node=self._node, cause=text)
        if before and not now:
            log.info("connections are protected again", node=self._node)
        self.problems = problems
        self._report(problems)

    async def run(self, poll_seconds: float) -> None:
        """Until it is cancelled. It polls, as tcx and cgroup hooks change unannounced."""
        loop, news = asyncio.get_running_loop(), asyncio.Event()

        def on_news() -> None:
            self._netlink.discard_events()
            self._is_stale = True
            news.set()

        loop.add_reader(self._netlink, on_news)
        try:
            while True:
                news.clear()
                began = time.thread_time()
                self.inspect()
                work = time.thread_time() - began
                with suppress(PecmpError, OSError):  # `inspect` tells of these
                    await self._try_stamping()
                await asyncio.sleep(_REST * work)
                with suppress(TimeoutError):
                    async with asyncio.timeout(poll_seconds):
                        await news.wait()
        finally:
            loop.remove_reader(self._netlink)

    def _follow_kernel(self) -> None:
        datapath, interfaces = self._datapath, self._netlink.interfaces()
        for bank in self._tables:
            self._tie_ports(bank, interfaces)
        datapath.note_carrier(interfaces)
        # From the maps, which know the interfaces of an adopted bank before its table arrives.
        ports = {bank: datapath.ifindexes(bank) for bank in BANKS}
        self._names = _names_of({index for used in ports.values() for index in used}, interfaces)
        if several := [bank for bank, used in ports.items() if len(used) > 1]:
            self._follow_routes(several)
        self._is_stale = False

    def _follow_routes(self, banks: list[int]) -> None:
        kernel, datapath = self._netlink, self._datapath
        routes, rules, stacked = kernel.routes(), kernel.rules(), kernel.stacked_on(self._names)
        for bank in banks:
            record = datapath.bank(bank)
            own = ip_address(bytes(record.ipv4)), ip_address(bytes(record.ipv6))
            routing = HostRouting(routes, rules, own, self._names, stacked)
            datapath.note_routes(bank, routing.permitted())
            if bank in self._tables:
                self._nics[bank].problems += policy_problems(self._tables[bank][1], routing)

    def _tie_ports(self, bank: int, interfaces: Mapping[str, Interface]) -> None:
        label, table = self._tables[bank]
        banks = map(self._datapath.bank, BANKS)
        known = {bytes(p.peer_ipv4): p.ifindex for one in banks for p in one.ports if p.ifindex}
        earlier = {port.name: known.get(port.peer_ipv4.packed, 0) for port in table.ports}
        nics = self._nics[bank] = find_nics(table, interfaces, self._netlink, earlier)
        self._datapath.finish(bank, label, table, nics.ifindexes, nics.enslaved)

    async def _try_stamping(self) -> None:
        """Only where another tool could undo our work; elsewhere it would be idle traffic."""
        programs, active = self._datapath.programs, self._datapath.state().active
        if active is None:
            return
        bank, before = self._datapath.bank(active), set(self._erased)
        for port in (port for port in bank.ports if port.ifindex in self._names):
            nic, company = self._names[port.ifindex], programs.company(port.ifindex)
            tried_with, tried_at = self._tried.get(port.ifindex, ([], 0.0))
            if company == tried_with and time.monotonic() < tried_at + _STAMPING_SECONDS:
                continue
            self._tried[port.ifindex] = company, time.monotonic()
            erased = company and bank.codes[1]
            erased = erased and await stamping.is_erased(programs.namespace, bank, port)
            if self._datapath.state().active != active:  # so the code point may have changed
                self._tried.clear()
                break
            if erased:
                cause = f"{nic}: selectors do not reach the wire, past another tool's {company[0]}"
                remedy = "have that tool leave the DSCP and the flow label alone"
                self._erased[port.ifindex] = PecmpError(cause, remedy=remedy)
            else:
                self._erased.pop(port.ifindex, None)
        if set(self._erased) != before:
            self.inspect()


def _attempt(step: Callable[[], list[PecmpError] | None]) -> list[PecmpError]:
    try:
        return step() or []
    except PecmpError as error:
        remedy = error.remedy or "check that --cgroup and --netns name what exists"
        return [PecmpError(error.cause, remedy=remedy)]
    except OSError as error:
        return [PecmpError(f"cannot read the host's network: {error}", remedy="see `pecmp doctor`")]


def _names_of(ifindexes: set[int], interfaces: Mapping[str, Interface]) -> dict[int, str]:
    return {one.index: name for name, one in interfaces.items() if one.index in ifindexes}
