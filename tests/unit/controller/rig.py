"""A real controller and real sessions over gRPC, with devices that only remember their tables."""

import asyncio
from contextlib import AsyncExitStack, aclosing

import pytest
from prometheus_client import CollectorRegistry

from pecmp.errors import PecmpError
from pecmp.formats import load_fabric
from pecmp_controller.rollout.machine import Timing
from pecmp_controller.server import Config, running_controller
from pecmp_runtime.device import DeviceState
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Role
from pecmp_runtime.node.session import connected
from pecmp_runtime.operator import Operator
from tests.support import FABRICS

PATIENT = Timing(patience=600, linger=0, lease=600)
NO_LEASE = Timing(patience=600, linger=0, lease=0)

# Steps at which to lose the controller, and what becomes of the version. Just before a phase is
# stored, every node has done what the phase before it asked.
STEPS = {
    ("after", "staging"): "aborted",
    ("before", "moving_hosts"): "aborted",
    ("after", "moving_hosts"): "live",
    ("before", "moving_switches"): "live",
    ("before", "awaiting_hosts"): "live",
    ("before", "lingering"): "live",
    ("before", "freeing"): "live",
    ("before", "idle"): "live",
}

on_both_stores = pytest.mark.parametrize(
    "place", ["sqlite", pytest.param("etcd", marks=pytest.mark.needs("etcd"))], indirect=True
)


def fabric(name="leaf-spine"):
    return load_fabric(FABRICS / f"{name}.yaml").topology


class MemoryDevice:
    def __init__(self):
        self.labels, self.tables, self.active = [None, None], [None, None], None
        self.calls = []
        self.refusal = None
        self.running = asyncio.Event()  # clear it, and the device hangs
        self.running.set()

    @property
    def version(self):
        return None if self.active is None else self.labels[self.active].version

    def state(self):
        return DeviceState(tuple(self.labels), self.active)

    async def stage(self, bank, label, table):
        await self.running.wait()
        if label != self.labels[bank]:
            assert bank != self.active
            if self.refusal:
                raise PecmpError(self.refusal)
            self.calls.append(("stage", label.version))
        self.labels[bank], self.tables[bank] = label, table

    async def commit(self, bank):
        await self.running.wait()
        self.calls.append(("commit", self.labels[bank].version))
        self.active = bank

    async def free(self, bank):
        await self.running.wait()
        assert bank != self.active
        self.calls.append(("free", self.labels[bank].version))
        self.labels[bank] = self.tables[bank] = None


class Rig:
    def __init__(self, folder, topology, tls=None, store=None):
        self.topology = topology
        self.store = store or folder / "store.db"
        self.endpoint = Endpoint(f"unix:{folder}/socket", tls)
        self.devices = {name: MemoryDevice() for name in topology.nodes}
        self.sessions = {}
        self._running = {}

    async def start_controller(self, **settings):
        self.registry = CollectorRegistry()
        defaults = {"store": self.store, "fabric": self.topology, "timing": PATIENT}
        config = Config(self.endpoint, **{**defaults, **settings})
        self.controller = await self._start("controller", running_controller(config, self.registry))
        while not self.controller.office.tenure:  # its predecessor's lease may be on its way back
            await self.controller.office.next_change().wait()
        await self.stop("operator")
        self.operator = await self._start("operator", Operator(self.endpoint))

    async def start_nodes(self, *names, expiry=None):
        for name in names:
            node = self.topology.nodes.get(name)
            role = Role.AGENT if node and node.is_host else Role.SWITCH
            device = self.devices.setdefault(name, MemoryDevice())
            self.sessions |= await self._start(
                name, connected(self.endpoint, role, {name: device}, expiry)
            )

    async def stop(self, *names):
        for name in names:
            if task := self._running.pop(name, None):
                task.cancel()
                await asyncio.wait([task])

    async def disconnect(self, *names):
        await self.stop(*names)
        await self.until(lambda s: not any(n.connected for n in s.nodes if n.name in names))

    async def close(self):
        await self.stop(*reversed(self._running))

    def be(self, timing):
        """Short timeouts only for the step that must hit one, so that load fails no other."""
        self.controller.coordinator.rollout.timing = timing

    async def until(self, condition):
        async with asyncio.timeout(60), aclosing(self.operator.follow()) as statuses:
            async for status in statuses:
                if status and condition(status):
                    break
        return status

    async def converged(self):
        nodes = self._running.keys() & self.topology.nodes.keys()
        return await self.operator.wait_converged(nodes, timeout=60)

    async def converged_but(self, *names):
        return await self.until(lambda s: all(n.in_sync or n.name in names for n in s.nodes))

    async def give_up_on(self, call, *names):
        """Awaits a change. Time runs out whenever it waits for nothing but these nodes."""
        task, coordinator = asyncio.ensure_future(call), self.controller.coordinator
        while not task.done():
            rollout = coordinator.rollout
            if rollout.waiting and rollout.waiting <= set(names) and rollout.deadline is not None:
                rollout._end_of_patience, rollout.deadline = lambda: 0, 0
                coordinator._notify()
            await asyncio.wait([task], timeout=0.005)
        vars(coordinator.rollout).pop("_end_of_patience", None)
        return task.result()

    async def states(self):
        return [(entry.version, entry.state) for entry in (await self.operator.history()).versions]

    def versions(self):
        return {device.version for device in self.devices.values()}

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"pecmp_controller_{name}", labels)

    async def _start(self, name, context):
        """Holds the context open in a task of its own, as a daemon would."""
        entered = asyncio.get_running_loop().create_future()

        async def hold():
            try:
                async with AsyncExitStack() as stack:
                    entered.set_result(await stack.enter_async_context(context))
                    await asyncio.Event().wait()
            except Exception as error:
                entered.set_exception(error)

        self._running[name] = asyncio.create_task(hold())
        return await entered
