"""A running lab."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any, Self

from pyroute2 import NetlinkError

from pecmp.errors import PecmpError
from pecmp.plan import Plan
from pecmp_lab import doctor
from pecmp_lab.faults import Fault
from pecmp_lab.faults.injection import ActiveFault, Injector, no_such_fault
from pecmp_lab.observing.capture import Capture
from pecmp_lab.observing.recorder import PathRecorder
from pecmp_lab.processes import cgroups
from pecmp_lab.processes.daemons import Daemon
from pecmp_lab.processes.node import Node
from pecmp_lab.registry import LabRecord, find_lab, locked
from pecmp_lab.setup import startup
from pecmp_lab.setup.options import EMULATED, LabOptions
from pecmp_lab.setup.routes import start_upkeep
from pecmp_lab.setup.startup import Fabric
from pecmp_lab.setup.teardown import GRACE, Janitor, remove_lab

if TYPE_CHECKING:
    from pecmp_lab.observing.metrics import Metrics
    from pecmp_runtime.operator import Operator


class Lab:
    """Get one from `running_lab`, `Lab.up` or `Lab.attach`. It is tied to no event loop."""

    def __init__(self, record: LabRecord, plan: Plan) -> None:
        self.name = record.name
        self.record = record
        self.topology = plan.topology
        self.nodes = {name: Node(record, self.topology, name) for name in self.topology.nodes}
        self.hosts = [node for node in self.nodes.values() if node.is_host]
        self.daemons = Daemon.all_of(record)
        self._first_plan = plan
        self._injector = Injector(record, plan)
        self._upkeep = Daemon.hidden(record, "upkeep")
        self._instruments = ExitStack()
        self._janitor: Janitor | None = None

    @classmethod
    async def up(
        cls, fabric: Fabric, name: str | None = None, *, detach: bool = False, **options: Any
    ) -> Self:
        """Returns once traffic flows; `options` are the fields of LabOptions.

        The lab ends with this process, however that ends, unless `detach` is set.
        """
        plan = startup.plan_for(fabric, options.get("routing"), options.get("datapath"))
        settings = LabOptions(**options).settled(plan.topology)
        doctor.require_lab_support()
        await startup.check_outside_controller(plan.topology, settings)
        lab = cls(startup.new_record(name, plan.topology, settings), plan)
        try:
            with locked(lab.record.folder):
                lab.record.save()
                lab._janitor = None if detach else Janitor(lab.record)
                await lab._start(settings)
                lab.record.mark_up()
        except BaseException as error:
            lab.close()
            if isinstance(error, OSError | NetlinkError) and not isinstance(error, PecmpError):
                cause = f"cannot build the lab: {error}"
                raise PecmpError(cause, remedy="see `pecmp doctor`") from error
            raise
        return lab

    @classmethod
    def attach(cls, name: str | None = None) -> Self:
        """A lab that another process started."""
        record = find_lab(name)
        return cls(record, record.first_plan())

    def __getitem__(self, name: str) -> Node:
        return self.nodes[self.topology.node(name).name]

    @property
    def controller(self) -> str:
        """The controller's address, as `--controller` takes it."""
        return self.record.controller

    def operator(self) -> "Operator":
        """A client of the controller, for `async with`: apply, drain, status and so on."""
        from pecmp_runtime.operator import Operator

        return Operator(self.record.endpoint)

    async def plan(self) -> Plan:
        """The plan that is live now."""
        if self.record.datapath not in EMULATED:
            return self._first_plan
        async with self.operator() as operator:
            return await operator.plan()

    async def inject(self, fault: Fault) -> ActiveFault:
        return await self._injector.inject(fault)

    async def heal(self, fault: ActiveFault | int | None = None) -> list[Fault]:
        """Ends one fault and returns it, or ends all and also mends interfaces and routes."""
        if fault is None:
            healed = await self._injector.heal()
            if self.record.is_up:
                await self._injector.mend()
                await start_upkeep(self.record, self._upkeep)
            return healed
        if not isinstance(fault, ActiveFault):
            return await self._injector.heal(fault)
        healed = await self._injector.heal_if_in_force(fault)
        if not healed and not fault.fault.duration:
            raise no_such_fault(fault.number)
        return healed

    @asynccontextmanager
    async def during(self, fault: Fault) -> AsyncIterator[ActiveFault]:
        """A fault for the length of a block."""
        active = await self.inject(fault)
        try:
            yield active
        finally:
            await self._injector.heal_if_in_force(active)

    @property
    def faults(self) -> dict[int, Fault]:
        """The faults in force, by number, whichever process injected them."""
        return self._injector.in_force()

    def record_paths(self) -> PathRecorder:
        """Starts noting which links each flow really crosses. Use it with `with`."""
        return self._instruments.enter_context(PathRecorder(self.record, self.topology))

    def capture(self, node: str, port: str | None = None) -> Capture:
        """Starts capturing on one port of a node, or on all. Use it with `with`."""
        return self._instruments.enter_context(Capture(self[node], port))

    @property
    def metrics_urls(self) -> dict[str, str]:
        """By daemon, for those that run."""
        return {name: url for name, daemon in self.daemons.items() if (url := daemon.metrics_url)}

    async def metrics(self, *daemons: str) -> "Metrics":
        """Scrapes the daemons named, or all that run."""
        from pecmp_lab.observing.metrics import scrape

        urls = self.metrics_urls
        if silent := set(daemons) - urls.keys():
            raise PecmpError(f"{', '.join(sorted(silent))} serves no metrics in lab {self.name}")
        return await scrape(urls[name] for name in daemons or urls)

    async def add_daemon(self, name: str, command: Sequence[object]) -> Daemon:
        """Runs a program beside the fabric, in the caller's network namespace, until `down`."""
        if name in self.daemons:
            raise PecmpError(f"lab {self.name} has a daemon {name} already")
        daemon = self.daemons[name] = Daemon.define(self.record, name, command)
        await daemon.start()
        return daemon

    async def wait_for_traffic(self) -> None:
        """Waits until hosts reach each other, as after healing or restarting a daemon."""
        await startup.wait_for_traffic(self.hosts)

    async def reset(self) -> None:
        """Heals every fault, and ends all programs, sockets, captures and recordings."""
        await self.heal()
        await self.close_streams()
        cgroups.ask_to_end([self.record.node_cgroups], GRACE)
        self._release()
        for node in self.nodes.values():
            node.kill_programs()

    async def close_streams(self) -> None:
        """Drops the servers and connections that the running event loop has on the nodes."""
        for node in self.nodes.values():
            node.close_streams()
        await asyncio.sleep(0)  # asyncio lets go of their sockets in its next round

    async def let_go(self) -> None:
        """Ends what was started through this object, and leaves the lab running."""
        await self.close_streams()
        self._release()

    async def down(self) -> None:
        try:
            await self.close_streams()
        finally:
            self.close()

    def close(self) -> None:
        """`down`, for where no event loop runs. It may be repeated."""
        try:
            self._instruments.close()
        finally:
            remove_lab(self.record.folder, self.record.cgroup)
            self._release()
            for daemon in (*self.daemons.values(), self._upkeep):
                daemon.reap()
            self._injector.reap()
            if self._janitor:
                self._janitor.dismiss()

    async def _start(self, options: LabOptions) -> None:
        await startup.wire(self.record, self._first_plan, options)
        await self._injector.shape_links()
        self.daemons = startup.define_daemons(self.record, self.topology, options)
        await start_upkeep(self.record, self._upkeep)
        await startup.start_daemons(self.daemons.values(), self.topology)
        await startup.wait_converged(self.record, self.topology, options)
        if options.datapath != "none":
            await self.wait_for_traffic()

    def _release(self) -> None:
        self._instruments.close()
        for node in self.nodes.values():
            node.release()


@asynccontextmanager
async def running_lab(
    fabric: Fabric, name: str | None = None, **options: Any
) -> AsyncIterator[Lab]:
    """A lab for the length of a block; `options` are the fields of LabOptions."""
    lab = await Lab.up(fabric, name, **options)
    try:
        yield lab
    finally:
        await lab.down()


def describe(lab: Lab) -> dict[str, Any]:
    """The lab as a JSON document."""
    record = lab.record
    return {
        "name": lab.name,
        "fabric": record.fabric,
        "datapath": record.datapath,
        "routing": record.routing,
        "hosts": {host.name: _describe_node(host) for host in lab.hosts},
        "switches": {s.name: _describe_node(s) for s in lab.nodes.values() if not s.is_host},
        "controller": lab.controller if record.datapath in EMULATED else None,
        "broker": record.broker if "broker" in lab.daemons else None,
        "metrics": list(lab.metrics_urls.values()),
        "daemons": {
            name: {"pid": daemon.pid, "metrics": daemon.metrics_url, "log": str(daemon.log_file)}
            for name, daemon in lab.daemons.items()
        },
        "faults": [{"number": number, **fault.as_json()} for number, fault in lab.faults.items()],
        "folder": str(record.folder),
        "cgroup": str(record.cgroup),
    }


def _describe_node(node: Node) -> dict[str, Any]:
    return {
        "ipv4": node.ipv4,
        "ipv6": node.ipv6,
        "netns": str(node.netns),
        "cgroup": str(node.cgroup),
        "ports": {port.name: port.peer for port in node.ports},
    }
