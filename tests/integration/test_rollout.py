"""Updates under traffic. Every switch is tapped, and writes its version into the source MAC."""

import os
import socket
import time
from bisect import bisect
from collections import defaultdict
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

import pytest

from pecmp_controller.rollout.phases import Checkpoint
from pecmp_controller.server import Config, running_controller
from pecmp_lab.faults import Blackhole, Down
from pecmp_lab.workloads import Datagrams, RequestResponse
from pecmp_runtime.device import DeviceState
from pecmp_runtime.endpoint import Endpoint
from pecmp_runtime.identity import Role
from pecmp_runtime.node.session import connected
from pecmp_switchemu.frames import forwarding_version
from tests.support import FABRICS
from tests.unit.controller.rig import MemoryDevice

UPDATES = 100
LINUX_UPDATES = UPDATES if "SOAK_SECONDS" in os.environ else 8  # `make soak` makes all
PATIENT = {"min_rto": 0.2, "arguments": {"controller": ["--linger", "100ms", "--patience", "60s"]}}


class DatagramMarker(MemoryDevice):
    """Takes an agent's part in the protocol for UDP sockets, which never time out by themselves."""

    def __init__(self, flows):
        super().__init__()
        self.flows = flows

    async def commit(self, bank):
        await super().commit(bank)
        selectors = self.tables[bank].selectors
        for number, flow in enumerate(self.flows):
            code = selectors.codes[bank][1 + number % (len(selectors.offsets) - 1)]
            flow.sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, code << 2)


@dataclass
class Sighted:
    """One IPv4 packet."""

    entered: float = 0
    delivered: float = 0
    path: set = field(default_factory=set)
    versions: set = field(default_factory=set)


class Taps:
    def __init__(self, lab):
        self.lab = lab
        self.captures = {switch.name: lab.capture(switch.name) for switch in lab.topology.switches}

    def empty_buffers(self):
        return sum(len(capture.frames) for capture in self.captures.values())

    def packets(self, start, end):
        """Those that entered the fabric in that time, by (protocol, marked, flow, header)."""
        packets = defaultdict(Sighted)
        for switch, capture in self.captures.items():
            assert not capture.dropped
            edge = {port.name for port in self.lab[switch].ports if self.lab[port.peer].is_host}
            for frame in capture.frames:
                data = frame.data
                if data[12:14] != b"\x08\x00" or (frame.port not in edge and not frame.outgoing):
                    continue
                # The checksum is left out: offload may fill it in on the way.
                header = data[15:20] + data[38:40] + data[42:50]
                packet = packets[data[23], data[15] > 3, data[26:38], header]
                if frame.outgoing:
                    packet.path.add((switch, frame.port))
                    packet.versions.add(forwarding_version(data))
                if frame.port in edge:
                    setattr(packet, "delivered" if frame.outgoing else "entered", frame.time_ns)
        return {key: packet for key, packet in packets.items() if start < packet.entered < end}


def marked_by_two_versions(packets):
    return [key for key, packet in packets.items() if key[1] and len(packet.versions) > 1]


def reordered_on_one_path(packets):
    lanes = defaultdict(list)
    for (protocol, _, flow, _), packet in packets.items():
        if protocol == socket.IPPROTO_UDP:
            lanes[flow, frozenset(packet.path)].append((packet.entered, packet.delivered))
    return [lane for lane, times in lanes.items() if sorted(times) != sorted(times, key=max)]


@pytest.fixture
def one_cpu():
    """A sender that changes CPU can overtake its own packets, whatever the fabric does."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    yield
    os.sched_setaffinity(0, allowed)


@asynccontextmanager
async def mixed_traffic(lab):
    """TCP and UDP, each both marked and unmarked. h2 must run no agent."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        tcp = await enter(RequestResponse(lab["h1"], lab["h3"], 40, think=0.4))
        await tcp.progress()
        await lab.inject(Blackhole("leaf1"))  # about half the connections flee, and so are marked
        await tcp.progress(size=2 * tcp.size)
        await lab.heal()
        plain, marked = [await enter(Datagrams(lab["h2"], lab["h4"], 8, rate=30)) for _ in range(2)]
        await enter(
            connected(Endpoint(lab.controller), Role.AGENT, {"h2": DatagramMarker(marked.flows)})
        )
        operator = await enter(lab.operator())
        await operator.wait_converged(["h1", "h2", "h3"])
        yield operator, tcp, plain, marked


def spine_of(update):
    return f"spine{update // 2 % 4 + 1}"


async def update(operator, number):
    outcome = await (operator.undrain if number % 2 else operator.drain)(spine_of(number))
    assert outcome.changed
    assert not outcome.lagging


@pytest.fixture
async def clos(start_lab):
    return await start_lab(FABRICS / "three-tier.yaml", agent=["h1", "h3"], **PATIENT)


async def test_a_hundred_updates_lose_mix_and_reorder_nothing(clos, one_cpu):
    async with mixed_traffic(clos) as (operator, tcp, *udp):
        taps, start = Taps(clos), time.time_ns()
        for number in range(UPDATES):
            await update(operator, number)
            taps.empty_buffers()
        end = time.time_ns()
        await tcp.progress(size=2 * tcp.size)
        for load in udp:
            await load.settle(timeout=30)
            assert [(flow.lost, flow.duplicated) for flow in load.flows] == [(0, 0)] * load.count
    packets = taps.packets(start, end)
    assert [key for key, packet in packets.items() if not packet.delivered] == []
    assert marked_by_two_versions(packets) == []
    assert reordered_on_one_path(packets) == []
    versions = defaultdict(set)
    for (protocol, marked, *_), packet in packets.items():
        versions[protocol, marked] |= packet.versions
    assert len(versions) == 4
    assert all(len(seen) > UPDATES / 2 for seen in versions.values())


@pytest.mark.timeout(600)
async def test_updates_of_linux_routers_lose_mix_and_reorder_nothing(start_lab, one_cpu):
    """Their frames do not tell the version. But every drain is in bank 1, whose codes do."""
    lab = await start_lab(
        FABRICS / "three-tier.yaml", datapath="linux", agent=["h1", "h3"], **PATIENT
    )
    async with mixed_traffic(lab) as (operator, tcp, *udp):
        taps, moments = Taps(lab), [time.time_ns()]
        for number in range(LINUX_UPDATES):
            await update(operator, number)
            moments.append(time.time_ns())
            taps.empty_buffers()
        codes = (await operator.plan()).selectors.codes
        await tcp.progress(size=2 * tcp.size)
        for load in udp:
            await load.settle(timeout=30)
            assert [(flow.lost, flow.duplicated) for flow in load.flows] == [(0, 0)] * load.count
    packets = taps.packets(moments[0], moments[-1])
    assert [key for key, packet in packets.items() if not packet.delivered] == []
    assert reordered_on_one_path(packets) == []
    by_bank = [[], []]
    for (_, marked, _, header), packet in packets.items():
        if marked:
            drained = spine_of(bisect(moments, packet.entered) - 1)
            by_bank[header[0] >> 2 in codes[1]].append(drained in dict(packet.path))
    assert any(by_bank[0])
    assert set(by_bank[1]) == {False}


async def test_overwriting_tables_in_place_trips_the_same_check(clos, monkeypatch):
    def overwrite_bank_0(checkpoint, node):
        return DeviceState(((checkpoint.new or checkpoint.old).label(node), None), 0)

    monkeypatch.setattr(Checkpoint, "goal", overwrite_bank_0)
    await clos.daemons["controller"].stop()
    config = Config(Endpoint(clos.controller), clos.record.folder / "controller.db")
    async with running_controller(config), mixed_traffic(clos) as (operator, *_):
        taps = Taps(clos)
        for number in range(UPDATES):
            await update(operator, number)
            if marked_by_two_versions(taps.packets(0, time.time_ns())):
                return
    pytest.fail("no marked packet met two versions")


async def paths_now(lab, load):
    await load.progress(size=2 * load.size)
    with lab.record_paths() as seen:
        await load.progress(size=2 * load.size)
        paths = seen.paths()
    return {flow: paths[flow.packet] for flow in load.flows}


async def test_flows_keep_their_paths_and_stay_off_a_fault_that_they_escaped(start_lab):
    lab = await start_lab(FABRICS / "leaf-spine.yaml", **PATIENT)
    async with RequestResponse(lab["h1"], lab["h2"], 100) as load, lab.operator() as operator:
        await load.progress()
        await lab.inject(Blackhole("leaf1"))
        before = await paths_now(lab, load)
        # The fault ends unannounced, so a flow put back on it would stay there to be seen.
        await lab.heal()
        await operator.drain("leaf2")
        after = await paths_now(lab, load)
        untouched = [flow for flow in load.flows if "leaf2" not in before[flow]]
        assert 0 < len(untouched) < len(load.flows)  # fails by chance less than once in 10^12
        assert [after[flow] for flow in untouched] == [before[flow] for flow in untouched]
        assert not any("leaf2" in path for path in after.values())

        # The control: a plan compiled without regard to the running one does move them.
        await operator.apply(lab.topology, fresh=True)
        afresh = await paths_now(lab, load)
        assert [afresh[flow] for flow in untouched] != [before[flow] for flow in untouched]


async def test_a_link_without_carrier_is_weighted_out_and_back_in(start_lab):
    lab = await start_lab(FABRICS / "uneven.yaml", **PATIENT)

    async def reach(links_down):
        async for status in operator.follow():
            if status and status.converged and len(status.links_down) == links_down:
                return

    async with lab.operator() as operator:
        await lab.inject(Down("tor3", toward="leaf2"))  # leaf2 cannot get round this by itself
        await reach(links_down=1)
        async with Datagrams(lab["h1"], lab["h3"], 120, limit=1, rate=20) as load:
            await load.finish()
            await load.settle(timeout=30)
            assert load.lost == 0
        await lab.heal()
        await reach(links_down=0)
        assert (await operator.plan()).topology == lab.topology
