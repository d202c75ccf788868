"""Each kind of fault does what it says, and heals."""

import asyncio
import itertools
import socket
import time

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, Delay, Down, Flap, Lab, Loss, Partition, Rate
from pecmp_lab.setup.routes import route_socket
from pecmp_lab.waiting import until
from pecmp_lab.workloads import Bulk, Datagrams, RequestResponse
from tests.support import FABRICS

FLOWS = 100  # all of them miss one of four leaves once in 10^12 runs


@pytest.fixture
async def lab(shared_lab):
    return await shared_lab(FABRICS / "leaf-spine.yaml", datapath="kernel")


async def send(lab, fault=None, source="h1", target="h2", limit=1, count=FLOWS, **options):
    """Flows whose every datagram has either arrived or been dropped by `fault`."""

    def dropped():
        victims = fault.victims() if fault else {}
        return sum(seen.packets for flow in load.flows for seen in victims.get(flow.packet, ()))

    async with Datagrams(lab[source], lab[target], count, limit=limit, **options) as load:
        await load.finish()
        await until(lambda: load.lost <= dropped(), "every datagram to arrive or be dropped")
    return load.flows


async def has_carrier(node, port):
    async with route_socket(node.netns) as netlink:
        [link] = await netlink.link("get", ifname=port)
        return bool(link.get("IFLA_CARRIER"))


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("fault", "senders_hit"),
    [
        (Blackhole("leaf1"), {"h1", "h2"}),
        (Blackhole("leaf1", "tor2"), {"h1"}),
        (Blackhole("leaf1", "tor1"), {"h2"}),
        (Blackhole("leaf1", "tor1", both_ways=True), {"h1", "h2"}),
    ],
    ids=lambda value: "+".join(sorted(value)) if isinstance(value, set) else str(value),
)
async def test_a_black_hole_drops_just_what_crosses_it(lab, fault, senders_hit, version):
    active = await lab.inject(fault)
    for source, target in (("h1", "h2"), ("h2", "h1")):
        with lab.record_paths() as seen:
            flows = await send(lab, active, source, target, version=version)
        paths = seen.paths()
        crossing = {flow.packet for flow in flows if "leaf1" in paths[flow.packet]}
        assert crossing
        lost = {flow.packet for flow in flows if flow.lost}
        assert lost == (crossing if source in senders_hit else set())
    assert await has_carrier(lab["tor1"], "to-leaf1")
    assert await lab.heal() == [fault]
    assert not any(flow.lost for flow in await send(lab, version=version))


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.needs("ip")
async def test_a_black_hole_lets_neighbours_be_found(lab, version):
    active = await lab.inject(Blackhole("tor1"))
    await lab["h1"].run("ip", "neighbour", "flush", "all")
    assert all(flow.lost for flow in await send(lab, active, version=version))


async def test_a_black_holed_host_neither_sends_nor_receives(lab):
    active = await lab.inject(Blackhole("h1"))
    flows = await send(lab, active, "h1", "h2") + await send(lab, active, "h2", "h1")
    assert all(flow.lost for flow in flows)


async def test_a_bad_acl_drops_all_of_some_flows(lab):
    active = await lab.inject(Blackhole("tor2", share=0.5))
    assert {flow.lost for flow in await send(lab, active, limit=4)} == {0, 4}
    await lab.heal()
    active = await lab.inject(Blackhole("tor2", port=53))
    assert all(flow.lost for flow in await send(lab, active, port=53))
    assert not any(flow.lost for flow in await send(lab, active, port=54))


async def test_loss_drops_its_share_of_packets(lab):
    active = await lab.inject(Loss("tor2", probability=0.2))
    flows = await send(lab, active, limit=20)
    # 2,000 packets give 400 ± 18; six deviations are exceeded once in 10^8 runs.
    assert 292 < sum(flow.lost for flow in flows) < 508
    assert all(flow.lost < 20 for flow in flows)


@pytest.mark.parametrize("fault", [Down("tor1", "h1"), Down("h1"), Down("tor1")], ids=str)
async def test_down_takes_the_carrier_and_healing_restores_the_routes(lab, fault):
    await lab.inject(fault)
    assert not await has_carrier(lab["h1"], "to-tor1")
    await lab.heal()
    await lab.wait_for_traffic()


async def test_overlapping_faults_heal_one_by_one_from_any_process(lab):
    whole, one = await lab.inject(Down("leaf1")), await lab.inject(Down("leaf1", "tor2"))
    await Lab.attach(lab.name).heal(whole.number)
    assert lab.faults == {one.number: one.fault}
    assert await has_carrier(lab["tor1"], "to-leaf1")
    assert not await has_carrier(lab["tor2"], "to-leaf1")
    with pytest.raises(InputError, match=f"there is no fault {whole.number}"):
        await lab.heal(whole)


async def test_a_link_flaps_until_it_is_healed(lab):
    await lab.inject(Flap("leaf1", "tor1", period=0.1))
    async with asyncio.timeout(60):
        for wanted in (False, True, False, True, False):
            while await has_carrier(lab["tor1"], "to-leaf1") != wanted:
                await asyncio.sleep(0.005)
    await lab.heal()
    assert await has_carrier(lab["tor1"], "to-leaf1")
    assert not Lab.attach(lab.name).daemons


@pytest.mark.needs("tc")
async def test_rate_slows_a_link_and_healing_gives_it_its_own_speed(start_lab):
    async def shapers(node, port):
        return (await lab[node].run("tc", "qdisc", "show", "dev", port, "root")).stdout

    lab = await start_lab(FABRICS / "uneven.yaml", datapath="kernel")
    active = await lab.inject(Rate("tor2", "h2", speed=8e6))
    async with Bulk(lab["h1"], lab["h2"], size=200_000) as load:
        await load.finish()
    assert 8 * 200_000 / (load.flows[0].times[-1] - active.time) < 8e6
    await lab.inject(Rate("tor1", "leaf1", link=2, speed=1e6))
    assert "rate 100Mbit" in await shapers("tor1", "to-leaf1")
    assert "rate 1Mbit" in await shapers("tor1", "to_leaf1_2")
    await lab.heal()
    assert "rate 1Gbit" in await shapers("tor2", "to-h2")


@pytest.mark.needs("tc")
async def test_healing_rate_on_an_unshaped_link_removes_the_shaper(lab):
    await lab.inject(Rate("h1", speed=8e6))
    assert "tbf" in (await lab["h1"].run("tc", "qdisc")).stdout
    await lab.heal()
    assert "tbf" not in (await lab["h1"].run("tc", "qdisc")).stdout


async def test_kernel_routing_is_plain_ecmp_which_a_timeout_does_not_re_path(lab):
    """Under Linux's usual five-tuple policy, each timeout would move a flow over veths."""
    async with RequestResponse(lab["h1"], lab["h2"], 64) as load:
        await load.progress()
        active = await lab.inject(Blackhole("leaf1", "tor2"))
        with lab.record_paths() as seen:  # only now, or it would hold packets that got through
            began = time.monotonic()

            def stuck():
                victims = active.victims().items()
                return {f for f, [drops] in victims if drops.packets >= 3 and drops.last > began}

            await until(lambda: stuck() and stuck() == active.victims().keys(), "two timeouts")
    paths = seen.paths()
    assert {paths[flow] for flow in stuck()} == {("h1", "tor1", "leaf1", "tor2")}


FOUR_HOSTS = parse_fabric("""
clos: {hosts_per_rack: 2}
hosts: {h1: {prefixes: [10.99.0.0/24]}}
""").topology


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("fault", "cut"),
    [
        (Partition("h1", "h2"), "12"),
        (Partition(["h1", "h3"], "h4", both_ways=True), "14 41 34 43"),
        (Partition(["h1", "h3"]), "12 21 14 41 32 23 34 43"),
    ],
    ids=str,
)
async def test_a_partition_cuts_just_those_pairs(shared_lab, fault, cut, version):
    lab = await shared_lab(FOUR_HOSTS, datapath="kernel")
    active = await lab.inject(fault)
    lost = set()
    for a, b in itertools.permutations("1234", 2):
        [flow] = await send(lab, active, f"h{a}", f"h{b}", count=1, version=version)
        lost |= {a + b} if flow.lost else set()
    assert lost == set(cut.split())


async def test_a_partition_covers_a_hosts_prefixes(shared_lab):
    lab = await shared_lab(FOUR_HOSTS, datapath="kernel")
    active = await lab.inject(Partition("h3", "h1"))
    lab["h3"].socket(type=socket.SOCK_DGRAM).sendto(b"", ("10.99.0.7", 9))
    await until(active.victims, "the datagram to be dropped")


@pytest.mark.parametrize(
    "fault",
    [
        Blackhole("tor1", duration=0.2),
        Flap("tor1", duration=0.2),
        Delay("h1", delay=0.01, duration=0.2),
    ],
    ids=str,
)
async def test_a_fault_with_a_duration_heals_itself(lab, fault):
    active = await lab.inject(fault)
    await until(lambda: not lab.faults, "the fault to end")
    assert time.monotonic() >= active.time + 0.2
    await lab.wait_for_traffic()
    assert not Lab.attach(lab.name).daemons
    later = await lab.inject(Loss("leaf1"))
    assert (later.number, await lab.heal(active)) == (active.number, [])
    assert lab.faults == {later.number: later.fault}


async def test_a_fault_healed_early_does_not_expire_later(lab):
    await lab.inject(Blackhole("tor1", duration=600))
    keeper = Lab.attach(lab.name).daemons["blackhole-1"]
    await lab.heal()
    assert keeper.pid is None


async def test_a_block_heals_its_own_fault_however_it_ends(lab):
    async def fail():
        async with lab.during(Blackhole("leaf1")) as active:
            assert lab.faults[active.number] == active.fault
            raise KeyError("in the block")

    other = await lab.inject(Loss("leaf2"))
    with pytest.raises(KeyError, match="in the block"):
        await fail()
    assert lab.faults == {other.number: other.fault}
    async with lab.during(Blackhole("leaf1")):
        await lab.heal()


@pytest.mark.needs("tc")
async def test_rate_never_makes_a_link_faster(start_lab):
    lab = await start_lab(parse_fabric("clos: {speed: 10M}").topology, datapath="none")
    await asyncio.gather(*(lab.inject(Rate("h1", speed=speed)) for speed in (1e8, 1e9)))
    assert "rate 10Mbit" in (await lab["h1"].run("tc", "qdisc")).stdout
