"""One emulated switch: the Device that the controller drives."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import (
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from typing import TYPE_CHECKING

from pecmp.errors import InputError, PecmpError
from pecmp.selectors import BANKS
from pecmp.table import NodeTable, TablePort
from pecmp_runtime import netns
from pecmp_runtime.claims import Claim
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Netlink
from pecmp_switchemu.bpf.datapath import BpfDatapath, remove_program
from pecmp_switchemu.datapath import Datapath, LinuxOptions
from pecmp_switchemu.ports import DEFAULT_ECN_THRESHOLD, Port, PortWatcher
from pecmp_switchemu.reference.datapath import ScapyDatapath

if TYPE_CHECKING:
    from pecmp_switchemu.linux.datapath import LinuxDatapath

__all__ = ["Switch", "open_switch"]

log = get_logger(__name__)

NEIGHBOUR_TIMEOUT = 1.0  # seconds that staging waits for the peers of new ports
POLL_SECONDS = 5.0  # the kernel announces no change of a tcx hook

_CLAIM = Claim("a switch", "\0pecmp-switchemu", socket.SOCK_DGRAM)


class Switch:
    def __init__(
        self,
        node: str,
        datapath: Datapath,
        netlink: Netlink,
        ecn_threshold: float,
        kernel_forwards: bool = False,
    ) -> None:
        self.node = node
        self.datapath = datapath
        # None for an empty bank, and for an adopted one until the controller sends its table.
        self.tables: list[NodeTable | None] = [None, None]
        self._report_carrier: Callable[[Iterable[str]], None] = lambda down: None
        self._report_absent: Callable[[Iterable[str]], None] = lambda absent: None
        adopted = datapath.adopted_ports()
        self._watcher = PortWatcher(
            netlink, adopted, ecn_threshold, self._ports_changed, kernel_forwards
        )
        if adopted:
            self._watcher.refresh()

    @property
    def ports(self) -> Mapping[str, Port]:
        return self._watcher.ports

    def report_carrier_to(self, report: Callable[[Iterable[str]], None]) -> None:
        """`report` gets the names of the ports without carrier, now and at every change."""
        self._report_carrier = report
        report(_without_carrier(self.ports))

    def report_absent_to(self, report: Callable[[Iterable[str]], None]) -> None:
        """Likewise the ports without an interface. Staging a table reports its new ones."""
        self._report_absent = report
        report(_absent(self.ports))

    async def watch(self, report: Callable[[list[PecmpError]], None]) -> None:
        """Repairs the datapath until it is cancelled, and tells `report` what it cannot."""
        known: set[str] = set()
        while True:
            self._watcher.news.clear()
            present = {name: port for name, port in self.ports.items() if port.ifindex}
            problems = [_no_interface(name) for name in self.ports if name not in present]
            problems += self.datapath.repair(present)
            report(problems)
            for text in sorted(set(map(str, problems)) - known):
                log.error("cannot forward as planned", node=self.node, cause=text)
            known = set(map(str, problems))
            await asyncio.sleep(0.05)  # news comes in bursts
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._watcher.news.wait()

    def state(self) -> DeviceState:
        return self.datapath.state()

    async def stage(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        self.state().check_stage(self.node, bank, label)
        self.datapath.check(table)
        new = {port.name: port for port in table.ports if port.name not in self.ports}
        try:
            self._watcher.watch({name: port.spec for name, port in self.ports.items()} | new)
            await self._watcher.resolved(new, NEIGHBOUR_TIMEOUT)
            self.datapath.write(bank, label, table)
            self.tables[bank] = table
        finally:
            self._watch_ports_in_use()

    async def commit(self, bank: int) -> None:
        self.state().check_commit(self.node, bank)
        self.datapath.activate(bank)
        self._watch_ports_in_use()

    async def free(self, bank: int) -> None:
        self.state().check_free(self.node, bank)
        self.datapath.clear(bank)
        self.tables[bank] = None
        self._watch_ports_in_use()

    def close(self) -> None:
        self._watcher.close()

    def _watch_ports_in_use(self) -> None:
        state = self.state()
        specs: dict[str, TablePort] = {}
        for bank in sorted(BANKS, key=lambda bank: bank == state.active):  # the active bank wins
            if table := self.tables[bank]:
                specs |= {port.name: port for port in table.ports}
            elif state.banks[bank]:
                specs |= {name: port.spec for name, port in self.ports.items()}
        self._watcher.watch(specs)

    def _ports_changed(self, ports: Mapping[str, Port]) -> None:
        self.datapath.set_ports(ports)
        self._report_carrier(_without_carrier(ports))
        self._report_absent(_absent(ports))
        for name, port in ports.items():
            before = self.ports.get(name)
            if before and before.carrier != port.carrier:
                log.info("carrier changed", node=self.node, port=name, carrier=port.carrier)


@asynccontextmanager
async def open_switch(
    node: str,
    namespace: str | None = None,
    datapath: str = "bpf",
    ecn_threshold: float = DEFAULT_ECN_THRESHOLD,
    linux: LinuxOptions | None = None,
) -> AsyncIterator[Switch]:
    """Takes charge of the namespace's switch, with whatever an earlier process installed."""
    if datapath not in ("bpf", "linux", "scapy"):
        raise InputError.of(f"{datapath!r} is not a datapath", "use bpf, linux or scapy")
    async with AsyncExitStack() as stack:
        netlink = stack.enter_context(_in_charge(node, namespace))
        if datapath != "bpf":
            remove_program(namespace, netlink)  # or it would go on forwarding by an old table
        path: Datapath
        if datapath == "bpf":
            path = BpfDatapath(node, namespace, netlink)
        elif datapath == "linux":
            path = _linux_datapath(node, namespace, netlink, linux)
        else:
            path = ScapyDatapath(node, namespace)
        stack.push_async_callback(path.close)
        switch = Switch(node, path, netlink, ecn_threshold, kernel_forwards=datapath == "linux")
        yield stack.enter_context(closing(switch))


async def detach_switch(node: str, namespace: str | None, linux: LinuxOptions) -> None:
    """Removes what a stopped daemon has left in the kernel, whichever its datapath was."""
    with _in_charge(node, namespace) as netlink:
        remove_program(namespace, netlink)
        path = _linux_datapath(node, namespace, netlink, linux)
        try:
            path.detach()
        finally:
            await path.close()


def _linux_datapath(
    node: str, namespace: str | None, netlink: Netlink, options: LinuxOptions | None
) -> "LinuxDatapath":
    from pecmp_switchemu.linux.datapath import LinuxDatapath  # pyroute2 is slow to import

    return LinuxDatapath(node, namespace, netlink, options or LinuxOptions())


@contextmanager
def _in_charge(node: str, namespace: str | None) -> Iterator[Netlink]:
    with ExitStack() as stack:
        with netns.entered(namespace):
            stack.enter_context(_CLAIM.take(node))
            netlink = stack.enter_context(closing(Netlink()))
        yield netlink


def _no_interface(name: str) -> PecmpError:
    remedy = "create it, or correct the port's name in the fabric file"
    return PecmpError(f"there is no interface {name}, so its port stays down", remedy=remedy)


def _absent(ports: Mapping[str, Port]) -> list[str]:
    return [name for name, port in ports.items() if not port.ifindex]


def _without_carrier(ports: Mapping[str, Port]) -> list[str]:
    return [name for name, port in ports.items() if not port.carrier]
