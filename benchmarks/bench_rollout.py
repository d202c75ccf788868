"""Updating a large fabric.

A leaf is drained or undrained in a fabric of 1,000 switches and 10,660 agents, and in one of 100
switches and 1,040 agents. These are three-tier Clos networks of 41 and 4 pods. **All figures are
per node**, so a ratio of 1 means that the cost grows in step with the fabric.

The [*rollout*](glossary.md#rollout) runs from sending the first table until the old tables are
freed, with `--linger 0s`. *Apply* adds compiling, verifying and encoding. Memory is the
controller's peak resident size, the Python interpreter included. The messages to each node stay the
same in number, but the prefixes in its table grow with the logarithm of the fabric's size.

For the *outage*, every hundredth agent and switch then fails, by turns dead and frozen, and the
leaf is drained again. That drain has to find out which they are. The baseline is the same drain
before the outage.

The controller is the real daemon, with its store on disk. The nodes all run in one other process
and forward nothing. Each has its own gRPC session, 100 to a Unix socket connection, and decodes and
validates its tables.
"""

import asyncio
import gc
import re
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.harness import Figure
from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.table import NodeTable
from pecmp_proto.v1.operator_pb2 import PHASE_IDLE
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Role
from pecmp_runtime.node.session import connected
from pecmp_runtime.operator import Operator

SMALL = Clos(pods=4, racks_per_pod=20, hosts_per_rack=13, leaves_per_pod=4, spines_per_plane=1)
LARGE = Clos(pods=41, racks_per_pod=20, hosts_per_rack=13, leaves_per_pod=4, spines_per_plane=4)
NODES_PER_CONNECTION = 100  # of which the last will fail


class NullDevice:
    def __init__(self) -> None:
        self._banks: list[BankLabel | None] = [None, None]
        self._active: int | None = None
        self.frozen = False

    def state(self) -> DeviceState:
        return DeviceState((self._banks[0], self._banks[1]), self._active)

    async def stage(self, bank: int, label: BankLabel, table: NodeTable) -> None:
        if self.frozen:
            await asyncio.Event().wait()
        self._banks[bank] = label

    async def commit(self, bank: int) -> None:
        self._active = bank

    async def free(self, bank: int) -> None:
        self._banks[bank] = None


@dataclass
class Costs:
    """Per node."""

    rollout: list[float] = field(default_factory=list)  # µs
    apply: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)  # KiB
    outage: list[float] = field(default_factory=list)  # µs


async def measure(clos: Clos, changes: int, folder: Path) -> Costs:
    topology, costs = build_topology("scale", *clos.parts()), Costs()
    count, endpoint = len(topology.nodes), Endpoint(f"unix:{folder}/socket")
    controller = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "pecmp_cli", "controller", "--listen", endpoint.address),
        *("--store", folder / "store.db", "--linger", "0s", "--log-level", "warning"),
        *("--ready-file", folder / "ready"),
    )
    async with AsyncExitStack() as stack:
        stack.push_async_callback(controller.wait)
        stack.callback(controller.kill)
        while not (folder / "ready").exists():
            if controller.returncode is not None:
                raise RuntimeError("the controller did not start")
            await asyncio.sleep(0.05)
        operator = await stack.enter_async_context(Operator(endpoint))
        await operator.apply(topology)
        failing: list[tuple[NullDevice, AsyncExitStack]] = []
        for role, nodes in ((Role.SWITCH, topology.switches), (Role.AGENT, topology.hosts)):
            for start in range(0, len(nodes), NODES_PER_CONNECTION):
                devices = {
                    n.name: NullDevice() for n in nodes[start : start + NODES_PER_CONNECTION]
                }
                name, device = devices.popitem()
                failing.append((device, own := await stack.enter_async_context(AsyncExitStack())))
                await own.enter_async_context(connected(endpoint, role, {name: device}))
                await stack.enter_async_context(connected(endpoint, role, devices))
        await operator.wait_converged(topology.nodes, timeout=120)
        for number in range(changes):
            started = time.perf_counter()
            outcome = await (operator.undrain if number % 2 else operator.drain)("leaf1")
            costs.apply.append((time.perf_counter() - started) / count * 1e6)
            costs.rollout.append(outcome.rollout_seconds / count * 1e6)
            if outcome.lagging or (await operator.status()).phase != PHASE_IDLE:
                raise RuntimeError(f"the rollout left nodes behind: {outcome.lagging}")
        peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{controller.pid}/status").read_text())
        costs.memory.append(int(peak[0]) / count)
        for device, _ in failing[::2]:
            device.frozen = True
        for _, own in failing[1::2]:
            await own.aclose()
        started = time.perf_counter()
        if not (await operator.drain("leaf1")).changed:
            raise RuntimeError("the leaf was drained already")
        costs.outage.append((time.perf_counter() - started) / count * 1e6)
    return costs


def run() -> list[Figure]:
    def side(clos: Clos, changes: int) -> Costs:
        gc.disable()  # real nodes do not share one heap
        try:
            with tempfile.TemporaryDirectory(prefix="pecmp-") as folder:
                return asyncio.run(measure(clos, changes, Path(folder)))
        finally:
            gc.enable()

    small, large = side(SMALL, 4), side(LARGE, 2)
    beside = "100 switches"
    return [
        Figure("rollout, 1,000 switches", beside, "µs", large.rollout, small.rollout, at_most=1),
        Figure("apply, 1,000 switches", beside, "µs", large.apply, small.apply),
        Figure("memory, 1,000 switches", beside, "KiB", large.memory, small.memory, at_most=1),
        Figure("drain in an outage", "no outage", "µs", large.outage, large.apply[:1], at_most=1.5),
    ]
