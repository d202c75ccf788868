"""Path health on real packets. UDP has no other way to recover, so it carries most of the proof.

Every test of 48 flows finds none on a given leaf of four once in 10^6 runs.
"""

import asyncio
import socket
import struct
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

import pytest

from pecmp.formats import parse_fabric
from pecmp_agent.bpf import health
from pecmp_agent.client import AgentClient
from pecmp_lab import Blackhole, Loss
from pecmp_lab.bpf.flow_records import flow_of
from pecmp_lab.waiting import PATIENCE, LabTimeoutError, until
from pecmp_lab.workloads import Bulk, Datagrams, RequestResponse
from pecmp_lab.workloads.overlay import vxlan
from pecmp_runtime import netns
from tests.integration.connections import CALM, connect, reset_all
from tests.support import pecmp, pecmp_json

FLOWS = 48
ENDS = "hosts: {h1: {prefixes: [10.244.1.0/24]}}"


@pytest.fixture(autouse=True)
def _hang_up():
    yield
    reset_all()


def fabric(clos="leaves_per_pod: 4", policy="path_health: true", more=""):
    return parse_fabric(f"clos: {{{clos}}}\npolicy: {{{policy}}}\n{more}").topology


def streams(lab, version=4, **options):
    return Datagrams(lab.hosts[0], lab.hosts[-1], FLOWS, version=version, rate=10, **options)


def lane_events(lab, host=0):
    events = AgentClient(lab.hosts[host].netns).events().events
    return [(event.kind, event.cause) for event in events if event.kind.startswith("lane")]


async def lane_out(lab, cause="silence", host=0):
    await until(lambda: ("lane_out", cause) in lane_events(lab, host), "a lane to be taken out")


async def metric(lab, name, node="h1", **labels):
    return (await lab.metrics("agent")).total(f"pecmp_agent_{name}", node=node, **labels)


async def metric_reaches(lab, name, condition, **labels):
    async with asyncio.timeout(PATIENCE):
        while not condition(await metric(lab, name, **labels)):
            await asyncio.sleep(0.1)


async def rows_of(lab, load):
    """The code point of each flow's packets, now."""
    with lab.record_paths() as seen:
        await load.progress(size=2 * load.size)
    journeys = seen.journeys()
    return {flow: journeys[flow.packet][-1].packet.dscp for flow in load.flows}


async def all_escape(lab, fault, *loads):
    await asyncio.gather(*(load.progress() for load in loads))
    active = await lab.inject(fault)
    await asyncio.gather(*(load.progress(size=4 * load.size) for load in loads))
    return active


async def test_udp_leaves_a_dead_lane_and_comes_back_while_the_rest_stays_put(start_lab):
    lab = await start_lab(fabric(), **CALM)
    async with streams(lab) as load, RequestResponse(*lab.hosts, FLOWS, think=0.2) as tcp:
        before = await rows_of(lab, load)
        await all_escape(lab, Blackhole("leaf1"), load, tcp)
        await lane_out(lab)
        (good,) = set((await rows_of(lab, load)).values())
        assert len(set(before.values())) == 2
        assert good in before.values()

        arguments = "flows", "--lab", lab.name, "--node", "h1"
        listed = await asyncio.to_thread(pecmp_json, *arguments, "--moved")
        (bad,) = listed["lanes"]
        assert (bad["peer"], bad["cause"]) == (lab["h2"].ipv4, "silence")
        detours = [flow for flow in listed["flows"] if flow["detour_from"] == bad["lane"]]
        assert detours
        assert not [flow for flow in detours if "leaf1" in flow["path"]]
        assert "lane avoided" in (await asyncio.to_thread(pecmp, *arguments, "--no-paths")).stdout
        assert await metric(lab, "lanes_out") == 1

        await lab.heal()
        await until(lambda: ("lane_in", "none") in lane_events(lab, -1), "the lane, at the peer")
        await until(lambda: ("lane_in", "none") in lane_events(lab), "the lane to return")
        assert await rows_of(lab, load) == before
        assert len(set((await rows_of(lab, tcp)).values())) == 2

    await metric_reaches(lab, "lane_peers", lambda peers: not peers)  # so none is probed


async def test_with_lanes_alone_udp_stays_in_the_hole_until_path_health_is_applied(start_lab):
    lab = await start_lab(fabric(policy="offsets: lanes"), **CALM)
    async with streams(lab) as load:
        await load.progress()
        await lab.inject(Blackhole("leaf1"))
        with pytest.raises(LabTimeoutError, match="stuck"):
            await load.progress(size=2 * load.size, timeout=0.7)
        assert not await metric(lab, "lane_probes_total")
        async with lab.operator() as operator:
            await operator.apply(fabric())
        await load.progress(size=2 * load.size)


@pytest.mark.parametrize(
    ("shape", "version", "fault"),
    [
        (fabric(more="selector: {field: flow_label}"), 6, Blackhole("leaf2", "tor2")),
        (fabric("dual_homed: true"), 6, Blackhole("tor1a")),
        (fabric("leaves_per_pod: 4, dual_homed: shared, delay: 250us"), 4, Blackhole("tor2b")),
        (fabric("leaves_per_pod: 4, delay: 2500us"), 4, Blackhole("leaf1")),
        (fabric("dual_homed: shared"), 4, Blackhole("tor2b", "h2")),
    ],
    ids=["one way, by flow label", "own ToR", "peer's ToR at 2 ms", "20 ms", "peer's link"],
)
async def test_other_fabrics_and_faults(start_lab, shape, version, fault):
    lab = await start_lab(shape, **CALM)
    async with streams(lab, version) as load:
        await load.progress()
        assert not lane_events(lab)
        await all_escape(lab, fault, load)
        await lane_out(lab)


async def test_a_longer_path_is_no_fault_and_light_loss_on_the_way_back_is(start_lab):
    shape = fabric()
    links = (replace(k, delay=2_000_000 * ("leaf2" in (k.a, k.b))) for k in shape.links)
    lab = await start_lab(replace(shape, links=tuple(links)), **CALM)
    async with streams(lab) as load:
        await load.progress(size=10 * load.size)
        assert not lane_events(lab)
        await lab.inject(Loss("leaf1", "tor1", probability=0.05))
        await lane_out(lab, "loss")


async def test_a_tunnel_and_a_container_take_the_detour(start_lab):
    lab = await start_lab(fabric(more=ENDS), **CALM)
    h1, h2 = lab.hosts
    with netns.temporary() as container:
        await h1.run("sysctl", "-w", "net.ipv4.ip_forward=1")
        await h1.run("ip", "link", "add", "pod", "type", "veth", "peer", "eth0", "netns", container)
        await h1.run("ip", "-batch", "-", input="link set pod up\naddr add 10.244.1.1/30 dev pod")
        await h1.run("ip", "route", "del", "table", "all", "local", "10.244.1.0/24", check=False)
        inside = (
            "link set eth0 up\naddr add 10.244.1.2/30 dev eth0\nroute add default via 10.244.1.1"
        )
        await h1.run("nsenter", f"--net={container}", "ip", "-batch", "-", input=inside)
        pod = _Container(container, "10.244.1.2")
        tunnelled = Datagrams(*await vxlan(h1, h2), FLOWS, rate=10)
        async with tunnelled, Datagrams(pod, h2, FLOWS, rate=10) as forwarded:
            fault = await all_escape(lab, Blackhole("leaf1"), tunnelled, forwarded)
            await lane_out(lab)
    assert fault.victims()


@pytest.mark.parametrize(
    ("version", "is_named"),
    [(4, True), (6, True), (4, False)],
    ids=["on the NIC", "on the NIC in IPv6", "on the bridge"],
)
async def test_a_host_whose_nic_is_under_a_bridge_answers(start_lab, version, is_named):
    """Also for its prefixes, though the NIC takes the bridge's frames for another host's."""
    more = "hosts: {h2: {prefixes: [10.244.2.0/24, 'fd00:244:2::/64']}}"
    lab = await start_lab(fabric(more=more), **CALM)
    h1, h2 = lab.hosts
    nic, tor = "to-tor2" if is_named else "eno1", lab["tor2"]
    further = "10.244.2.9" if version == 4 else "fd00:244:2::9"
    mac = (await h2.run("cat", "/sys/class/net/to-tor2/address")).stdout.strip()
    commands = (
        "link set to-tor2 down",
        f"link set to-tor2 name {nic} address 02:00:00:00:99:99",
        f"link add br0 address {mac} up type bridge",
        f"link set {nic} master br0 up",
        f"address add {h2.ipv6} dev br0 nodad",
        f"address add {further} dev lo",
        f"route add 10.0.0.0/8 via {tor.ipv4} dev br0 onlink src {h2.ipv4}",
        f"route add fd00::/16 via {tor.ipv6} dev br0 onlink src {h2.ipv6}",
    )
    await h2.run("ip", "-batch", "-", input="\n".join(commands))
    served = Datagrams(h1, _Container(h2.netns, further), FLOWS, version=version, rate=10)
    async with streams(lab, version) as load, served:
        await all_escape(lab, Blackhole("leaf1"), load, served)


class _Container:
    def __init__(self, namespace, address):
        self._namespace, self._address = namespace, address

    def address(self, version):
        return self._address

    def socket(self, *kind):
        with netns.entered(self._namespace):
            return socket.socket(*kind)


async def test_a_fault_that_only_udp_meets_is_drained(start_lab):
    lab = await start_lab(fabric(policy="path_health: true, auto_drain: true"), **CALM)
    async with streams(lab) as load, lab.operator() as operator, asyncio.timeout(PATIENCE):
        await all_escape(lab, Blackhole("leaf4"), load)
        while not (drained := (await operator.status()).drained):
            await asyncio.sleep(0.1)
    assert drained == ["leaf4"]


async def test_without_its_daemon_no_lane_stays_out_and_timeouts_still_work(start_lab):
    lab = await start_lab(fabric(), **CALM)
    async with streams(lab) as load, RequestResponse(*lab.hosts, FLOWS, think=0.2) as tcp:
        await all_escape(lab, Blackhole("leaf1"), load, tcp)
        await lab.daemons["agent"].kill()
        await lab.heal()
        async with asyncio.timeout(PATIENCE):
            while len(set((await rows_of(lab, load)).values())) < 2:
                pass
        await all_escape(lab, Blackhole("leaf2"), tcp)
        await lab.daemons["controller"].stop()
        await lab.daemons["agent"].start()
        await load.progress(size=2 * load.size)


async def test_timeouts_overrule_a_finding_that_leads_into_a_fault_which_probes_miss(start_lab):
    lab = await start_lab(fabric("leaves_per_pod: 2"), min_rto=0.02)
    pairs = [await connect(lab, port=7000 + number) for number in range(8)]
    async with streams(lab):
        await lab.inject(Blackhole("leaf1", port=health.PROBE_PORT))
        await lane_out(lab)
        for pair in pairs:
            await pair.echo()
        await lane_out(lab, host=-1)
        for number in range(len(pairs)):
            await lab.inject(Blackhole("leaf2", port=7000 + number))
        await asyncio.gather(*(pair.echo() for pair in pairs))
        with lab.record_paths() as seen:
            await asyncio.gather(*(pair.echo() for pair in pairs))
        assert {seen.path(flow_of(pair.client))[2] for pair in pairs} == {"leaf1"}


async def test_full_links_a_dead_peer_and_one_without_an_agent_take_no_lane_out(start_lab):
    shape = fabric("leaves_per_pod: 4, hosts_per_rack: 2, leaf_speed: 20M")
    sysctls = {"net.ipv4.tcp_ecn": 0}
    lab = await start_lab(shape, agent=["h1", "h2", "h3"], sysctls=sysctls, **CALM)
    async with AsyncExitStack() as stack:
        for peer in "h2", "h3", "h4":
            await stack.enter_async_context(Datagrams(lab["h1"], lab[peer], rate=50))
        bulk = await stack.enter_async_context(Bulk(lab["h1"], lab["h3"], 16))
        await lab.inject(Blackhole("h2"))
        await metric_reaches(lab, "lane_peers", lambda peers: peers == 2, state="silent")
        await bulk.progress(size=400_000)
    assert not await metric(lab, "lanes_taken_out_total")


async def test_only_the_fabrics_hosts_are_answered_and_with_no_more_than_they_sent(shared_lab):
    lab = await shared_lab(fabric(), **CALM)
    h1, h2 = lab.hosts
    await h1.run("ip", "address", "add", "198.51.100.1/32", "dev", "lo")
    probe = health.PROBE.pack(health.PROBE_MAGIC, 1, bytes(4), 2, 2)
    wire = h2.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
    wire.setblocking(False)
    sources = ("198.51.100.1", 61440), (h1.ipv4, 53), (h1.ipv4, 61441)  # the last is in order
    for source in sources:
        with h1.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(source)
            sender.sendto(probe, (h2.ipv4, health.PROBE_PORT))
    answers = []

    def answered():
        with suppress(BlockingIOError):
            while packet := wire.recv(200):
                if packet[20:22] == struct.pack("!H", health.PROBE_PORT) and packet[28:] == probe:
                    answers.append((socket.inet_ntoa(packet[16:20]), int.from_bytes(packet[22:24])))
        return answers

    await until(answered, "an answer")
    assert answers == [sources[-1]]


@pytest.mark.needs("nft")
async def test_a_firewall_that_stops_the_probes_is_reported(shared_lab):
    lab = await shared_lab(fabric(), **CALM)
    rule = f"type filter hook output priority 0; udp dport {health.PROBE_PORT} drop;"
    await lab["h1"].run("nft", "-f", "-", input=f"table inet own {{ chain out {{ {rule} }}; }}")
    async with streams(lab), lab.operator() as operator, asyncio.timeout(PATIENCE):
        while "path health may not send its probes" not in str(await operator.status()):
            await asyncio.sleep(0.1)
    assert "lanes are not watched" in lab.daemons["agent"].log
    await lab["h1"].run("nft", "flush", "ruleset")
