"""Updating a large fabric.

A leaf is drained and undrained in a three-tier Clos of 41 pods, with 1,000 switches and 10,660
agents. A *drain* is timed all told, from the operator's request until every node has freed its old
tables, with `--linger 0s`. That includes compiling, verifying and storing the plan. The baseline is
the controller of release a177894, with the same nodes in the same run.

The [*rollout*](glossary.md#rollout) is the part from sending the first table. Memory is the
controller's peak resident size, the Python interpreter included. The figures *per node* compare
with 4 pods, so a ratio of 1 means that the cost grows in step with the fabric.

For the *outage*, every hundredth agent and switch then fails, by turns dead and frozen, and the
leaf is drained again. That drain has to find out which they are.

The controller is the real daemon, with its store on disk. The nodes all run in one other process
and forward nothing. Each has its own gRPC session, 100 to a Unix socket connection. One in a
hundred decodes and validates its tables as a daemon does. The others only answer, since real nodes
do that work side by side, each on its own CPU.
"""

import asyncio
import gc
import os
import re
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.harness import Figure
from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.table import NodeTable
from pecmp.topology import Node
from pecmp_proto.v1 import node_pb2 as pb
from pecmp_proto.v1.node_pb2_grpc import NodeServiceStub
from pecmp_proto.v1.operator_pb2 import PHASE_IDLE
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Role
from pecmp_runtime.node.follower import encode_state
from pecmp_runtime.node.session import connected
from pecmp_runtime.operator import Operator
from tests.compatibility.releases import RELEASES, install

SMALL = Clos(pods=4, racks_per_pod=20, hosts_per_rack=13, leaves_per_pod=4, spines_per_plane=1)
LARGE = Clos(pods=41, racks_per_pod=20, hosts_per_rack=13, leaves_per_pod=4, spines_per_plane=4)
NODES_PER_CONNECTION = 100  # of which the last is whole, and will fail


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


async def answer(stub: NodeServiceStub, node: Node) -> None:
    """A node that reaches every goal at once."""
    kind = pb.NODE_KIND_HOST if node.is_host else pb.NODE_KIND_SWITCH
    hello = pb.Hello(node=node.name, kind=kind, state=encode_state(DeviceState()))
    call = stub.Session()
    await call.write(pb.NodeMessage(hello=hello))
    while message := await call.read():
        reply, directive = pb.NodeMessage(), message.directive
        reply.report.sequence = directive.sequence
        reply.report.state.CopyFrom(directive.goal)
        await call.write(reply)


@asynccontextmanager
async def answering(endpoint: Endpoint, nodes: Sequence[Node]) -> AsyncIterator[None]:
    async with endpoint.channel("") as channel:
        stub = NodeServiceStub(channel)
        tasks = [asyncio.create_task(answer(stub, node)) for node in nodes]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def controller(python: str | Path, endpoint: Endpoint, folder: Path) -> AsyncIterator[int]:
    """Gives its process id. Another Python brings its own pecmp."""
    own = python == sys.executable
    process = await asyncio.create_subprocess_exec(
        *(python, "-m", "pecmp_cli", "controller", "--listen", endpoint.address),
        *("--store", folder / "store.db", "--linger", "0s", "--log-level", "error"),
        *("--ready-file", folder / "ready"),
        env={name: value for name, value in os.environ.items() if own or name != "PYTHONPATH"},
    )
    try:
        while not (folder / "ready").exists():
            if process.returncode is not None:
                raise RuntimeError("the controller did not start")
            await asyncio.sleep(0.05)
        yield process.pid
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


@dataclass
class Costs:
    nodes: int
    drain: list[float] = field(default_factory=list)  # s
    rollout: list[float] = field(default_factory=list)
    outage: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)  # MiB

    def per_node(self, totals: list[float], unit: float) -> list[float]:
        return [total / self.nodes * unit for total in totals]


async def measure(clos: Clos, changes: int, python: str | Path, folder: Path) -> Costs:
    topology = build_topology("scale", *clos.parts())
    costs, endpoint = Costs(len(topology.nodes)), Endpoint(f"unix:{folder}/socket")
    async with AsyncExitStack() as stack:
        pid = await stack.enter_async_context(controller(python, endpoint, folder))
        operator = await stack.enter_async_context(Operator(endpoint))
        await operator.apply(topology)
        failing: list[tuple[NullDevice, AsyncExitStack]] = []
        for role, nodes in ((Role.SWITCH, topology.switches), (Role.AGENT, topology.hosts)):
            for start in range(0, len(nodes), NODES_PER_CONNECTION):
                *others, last = nodes[start : start + NODES_PER_CONNECTION]
                device, own = NullDevice(), await stack.enter_async_context(AsyncExitStack())
                failing.append((device, own))
                await own.enter_async_context(connected(endpoint, role, {last.name: device}))
                await stack.enter_async_context(answering(endpoint, others))
        await operator.wait_converged(topology.nodes, timeout=120)
        for number in range(changes):
            started = time.perf_counter()
            outcome = await (operator.undrain if number % 2 else operator.drain)("leaf1")
            costs.drain.append(time.perf_counter() - started)
            costs.rollout.append(outcome.rollout_seconds)
            status = await operator.status()
            if outcome.lagging or status.phase != PHASE_IDLE or not status.converged:
                raise RuntimeError(f"the rollout left nodes behind: {outcome.lagging}")
        peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
        costs.memory.append(int(peak[0]) / 1024)
        if python == sys.executable:  # the release gives up in an outage
            costs.outage.append(await drain_in_an_outage(operator, failing))
    return costs


async def drain_in_an_outage(
    operator: Operator, failing: Sequence[tuple[NullDevice, AsyncExitStack]]
) -> float:
    for device, _ in failing[::2]:
        device.frozen = True
    for _, own in failing[1::2]:
        await own.aclose()
    started = time.perf_counter()
    if not (await operator.drain("leaf1")).changed:
        raise RuntimeError("the leaf was drained already")
    return time.perf_counter() - started


def side(
    runner: asyncio.Runner, clos: Clos, changes: int, python: str | Path = sys.executable
) -> Costs:
    gc.disable()  # real nodes do not share one heap
    try:
        with tempfile.TemporaryDirectory(prefix="pecmp-") as folder:
            return runner.run(measure(clos, changes, python, Path(folder)))
    finally:
        gc.enable()


def run() -> list[Figure]:
    release = f"release {RELEASES[0]}"
    with asyncio.Runner() as runner:  # gRPC complains of each call that outlives its loop
        old = side(runner, LARGE, 2, install(RELEASES[0]) / ".venv/bin/python")
        small, large = side(runner, SMALL, 4), side(runner, LARGE, 4)
    rollouts = (own.per_node(own.rollout, 1e6) for own in (large, small))
    memories = (own.per_node(own.memory, 1024) for own in (large, small))
    return [
        Figure("drain, all told", release, "s", large.drain, old.drain, at_most=1 / 5),
        Figure("its rollout", release, "s", large.rollout, old.rollout),
        Figure("drain in an outage", "no outage", "s", large.outage, large.drain, at_most=1.5),
        Figure("memory", release, "MiB", large.memory, old.memory),
        Figure("rollout per node", "100 switches", "µs", next(rollouts), next(rollouts), at_most=1),
        Figure("memory per node", "100 switches", "KiB", next(memories), next(memories), at_most=1),
    ]
