"""Load balancing on ECN. One flow fits a leaf, and two do not."""

import socket
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.paths import trace
from pecmp_agent.client import AgentClient
from pecmp_lab import Blackhole, Rate
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk
from tests.integration.connections import calm

HOST_SPEED = 32_000_000
FABRIC = build_topology(
    "two leaves", *Clos(hosts_per_rack=2, host_speed=HOST_SPEED, leaf_speed=40_000_000).parts()
)
SO_MAX_PACING_RATE = 47
CONTROLS = ["reno", "cubic", "bbr"]


@pytest.fixture
async def lab(shared_lab):
    # ECN is left at Linux's default, at which a client does not ask for it.
    return await shared_lab(FABRIC, **calm("--balance", sysctls={"net.ipv4.tcp_ecn": 2}))


@asynccontextmanager
async def flows_on(lab, leaves, control, size=None):
    """A transfer that starts on each of these leaves, from h1 and h2 in turn."""
    plan, loads = await lab.plan(), []
    async with AsyncExitStack() as stack:
        while len(loads) < len(leaves):
            source, target = (("h1", "h3"), ("h2", "h4"))[len(loads) % 2]
            load = Bulk(lab[source], lab[target], size=size)
            load.pause()
            async with AsyncExitStack() as attempt:
                (flow,) = (await attempt.enter_async_context(load)).flows
                if trace(plan, flow.packet).nodes[2] == leaves[len(loads)]:
                    loads.append(load)
                    stack.push_async_exit(attempt.pop_all())
        for load in loads:
            client = load.flows[0].client
            try:
                client.setsockopt(socket.SOL_TCP, socket.TCP_CONGESTION, control.encode())
            except FileNotFoundError:
                pytest.skip(f"the kernel lacks {control}")
            # From a veth's round trip BBR would infer gigabits, and overrun its own NIC.
            client.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, HOST_SPEED // 8)
            load.resume()
        yield loads


def infos(loads):
    return [AgentClient(load.source.netns).connection(load.flows[0].client) for load in loads]


def moves(loads):
    """How often congestion has moved each flow."""

    def count(load):
        packet, events = load.flows[0].packet, AgentClient(load.source.netns).events().events
        ports = packet.src_port, packet.dst_port
        return sum(
            e.cause == "congestion" and (e.local_port, e.remote_port) == ports for e in events
        )

    return list(map(count, loads))


@pytest.mark.parametrize("control", CONTROLS)
async def test_colliding_flows_separate(lab, control):
    for _ in range(10):  # a stall of the machine is a timeout, and that suspends balancing
        async with flows_on(lab, ["leaf1", "leaf1"], control) as loads:

            def apart_or_suspended(loads=loads):
                one, other = infos(loads)
                return one and other and (one.row != other.row or one.timeouts + other.timeouts)

            await until(apart_or_suspended, "the flows to part")
            if not any(info.timeouts for info in infos(loads)):
                assert any(moves(loads))
                return
    pytest.fail("every attempt met a timeout")


@pytest.mark.parametrize("control", CONTROLS)
async def test_balanced_flows_stay_put(lab, control):
    async with flows_on(lab, ["leaf1", "leaf2"], control, size=2_000_000) as loads:
        for load in loads:
            await load.finish()
        assert moves(loads) == [0, 0]


async def test_where_every_path_is_full_flows_do_not_oscillate(lab):
    """These flows last at most 1,000 rounds, in which PLB's bare rule could move each 80 times."""
    for leaf in "leaf1", "leaf2":
        await lab.inject(Rate("tor1", leaf, speed=20e6))
    async with flows_on(lab, ["leaf1", "leaf2"], "reno", size=1_400_000) as loads:
        for load in loads:
            await load.finish()
        suspended = all(info.timeouts for info in infos(loads))
        assert suspended or 1 <= max(moves(loads)) <= 5


async def test_congestion_never_leads_back_onto_a_dead_path(lab):
    async with flows_on(lab, ["leaf2", "leaf2"], "reno", size=1_400_000) as loads:
        await lab.inject(Blackhole("leaf2"))
        for load in loads:
            await load.finish()
        assert moves(loads) == [0, 0]
        assert all(info.timeouts for info in infos(loads))
