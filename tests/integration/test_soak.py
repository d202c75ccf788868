"""Random faults, updates, drains and daemon kills under checksummed transfers.

By default each disturbance happens once. `make soak` goes on for SOAK_SECONDS, from SOAK_SEED,
on each of SOAK_DATAPATHS.
"""

import os
import random
import re
import time
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, Down, Flap, Loss
from pecmp_lab.workloads import Bulk, RequestResponse
from pecmp_runtime.bpf.maps import Map

SECONDS = float(os.environ.get("SOAK_SECONDS", "0"))
SEED = int(os.environ.get("SOAK_SEED", "1"))
DATAPATHS = os.environ.get("SOAK_DATAPATHS", "bpf linux" if SECONDS else "bpf").split()

# Three planes: with one drained and one broken, every pair still has a path.
FABRIC = """
clos: {pods: 2, racks_per_pod: 2, leaves_per_pod: 3, spines_per_plane: 2}
policy: {hop: true}
"""
# These have daemons of their own, to be killed. The others live throughout, to show any leak.
MORTAL = {"tor1": "switchemu-tor1", "leaf4": "switchemu-leaf4", "h1": "agent-h1"}
MEMORY_SLACK = 4 * 2**20  # Python's allocator takes and keeps memory a megabyte at a time


class Disturbances:
    """Each is in force for the length of a block, and leaves the fabric as it found it."""

    def __init__(self, lab, operator):
        self.lab, self.operator, self.random = lab, operator, random.Random(SEED)
        self.topology = lab.topology
        self.inner = [switch.name for switch in lab.topology.switches if switch.tier > 1]

    def _link(self):
        node = self.random.choice(self.inner)
        return node, self.random.choice(self.topology.ports[node]).peer

    @asynccontextmanager
    async def _fault(self, fault):
        await self.lab.inject(fault)
        yield
        await self.lab.heal()

    def dead_switch(self):
        return self._fault(Blackhole(self.random.choice(self.inner)))

    def one_way_link(self):
        return self._fault(Blackhole(*self.random.sample(self._link(), 2)))

    def bad_acl(self):
        return self._fault(Blackhole(self.random.choice(self.inner), share=0.5))

    def lossy_link(self):
        return self._fault(Loss(*self._link(), probability=0.2))

    def link_down(self):
        return self._fault(Down(*self._link()))

    def flapping_link(self):
        return self._fault(Flap(*self._link(), period=0.1))

    @asynccontextmanager
    async def drained_switch(self):
        switch = self.random.choice(self.inner)
        await self.operator.drain(switch)
        yield
        await self.operator.undrain(switch)

    @asynccontextmanager
    async def drained_link(self):
        link = self._link()
        await self.operator.drain(*link)
        yield
        await self.operator.undrain(*link)

    @asynccontextmanager
    async def new_hash_and_no_hop_rows(self):
        shift = self.random.randrange(2**16)
        switches = tuple(
            replace(switch, hash=replace(switch.hash, seed=switch.hash.seed + shift))
            for switch in self.topology.switches
        )
        policy = replace(self.topology.policy, hop=False)
        await self.operator.apply(replace(self.topology, switches=switches, policy=policy))
        yield
        await self.operator.rollback()

    @asynccontextmanager
    async def dead(self, daemon):
        await self.lab.daemons[daemon].kill()
        yield
        await self.lab.daemons[daemon].start()
        await self.operator.wait_converged(self.lab.nodes, timeout=60)

    def round(self, daemons):
        """Every kind of fault once, each during a change, a daemon's death or both."""
        faults = [self.dead_switch, self.one_way_link, self.bad_acl]
        faults += [self.lossy_link, self.link_down, self.flapping_link]
        changes = [self.drained_switch, self.drained_link, self.new_hash_and_no_hop_rows]
        deaths = [lambda name=name: self.dead(name) for name in daemons]
        faults, changes, deaths = (
            self.random.sample(own + [None] * (len(faults) - len(own)), len(faults))
            for own in (faults, changes, deaths)
        )
        for fault, change, death in zip(faults, changes, deaths, strict=True):
            # A death comes after the change, which a dead switch would rightly abort.
            steps = [change, death]
            steps.insert(self.random.randrange(3), fault)
            yield [step() for step in steps if step]


def footprint(daemon):
    """What a daemon holds that could leak. LRU maps are left out: they fill, by design."""
    process = Path(f"/proc/{daemon.pid}")
    held = Counter(memory=1024 * int(re.findall(r"VmRSS:\s*(\d+)", read(process / "status"))[0]))
    for description in map(read, (process / "fdinfo").iterdir()):
        held["descriptors"] += 1
        fields = dict(re.findall(r"(\w+):\s*(\d+)$", description, re.MULTILINE))
        if int(fields.get("map_type", 0)) in (Map.HASH, Map.LPM_TRIE):
            with closing(Map.by_id(int(fields["map_id"]))) as table:
                held["map entries"] += sum(1 for _ in table.keys())  # noqa: SIM118
        held["maps"] += "map_id" in fields
    return held


def read(path):
    try:
        return path.read_text()
    except FileNotFoundError:  # a descriptor that has just been closed
        return ""


async def disturb(lab, loads, disturbances):
    async with AsyncExitStack() as stack:
        for disturbance in disturbances:
            await stack.enter_async_context(disturbance)
        async with Bulk(lab["h1"], lab["h3"], 12, size=20_000) as newcomers:
            await newcomers.finish()
        for load in loads:
            await load.progress(size=2000)
            for flow in load.flows:
                del flow.times[:], flow.sizes[:]


@pytest.mark.timeout(SECONDS + 300)
@pytest.mark.parametrize("datapath", DATAPATHS)
async def test_no_connection_is_lost_no_byte_is_wrong_and_nothing_grows(start_lab, datapath):
    topology = parse_fabric(FABRIC, "soak.yaml").topology
    lab = await start_lab(topology, datapath=datapath, separate=list(MORTAL))
    loads = [
        RequestResponse(lab["h1"], lab["h4"], 30, size=1000),
        RequestResponse(lab["h3"], lab["h4"], 10, size=1000, version=6),
        Bulk(lab["h4"], lab["h1"], 10, version=6, rate=2e6, chunk=8000),
        Bulk(lab["h2"], lab["h3"], 10, rate=2e6, chunk=8000),
    ]
    start, rounds = time.monotonic(), 0
    async with AsyncExitStack() as stack:
        disturbances = Disturbances(lab, await stack.enter_async_context(lab.operator()))
        for load in loads:
            await stack.enter_async_context(load)

        async def run_until(share, daemons):
            nonlocal rounds
            while True:
                for own in disturbances.round(daemons):
                    await disturb(lab, loads, own)
                rounds += 1
                if time.monotonic() - start >= share * SECONDS:
                    names = "controller", "switchemu", "agent"
                    return {name: footprint(lab.daemons[name]) for name in names}

        await run_until(0.4, [*MORTAL.values(), "controller"])
        before = await run_until(0.5, [])
        after = await run_until(1, list(MORTAL.values()) if SECONDS else [])
        version = (await disturbances.operator.status()).version
    repaths = (await lab.metrics()).total("pecmp_agent_repaths_total")
    received = sum(flow.received for load in loads for flow in load.flows)
    print(f"\nseed {SEED}: {6 * rounds} faults, {version} versions, {repaths:.0f} re-paths,")
    print(f"{received / 1e6:.0f} MB checked in {time.monotonic() - start:.0f} s")
    for name in before:
        print(name, {what: (before[name][what], after[name][what]) for what in after[name]})
    assert repaths > 0
    for name in before:
        growth = after[name] - before[name]
        assert growth.pop("memory", 0) <= MEMORY_SLACK, name
        assert not growth, name
