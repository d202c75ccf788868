"""A rotor network in namespaces. Everything is judged by what the ToRs count, never by time."""

import asyncio
from contextlib import AsyncExitStack
from itertools import permutations

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.formats import parse_fabric
from pecmp.rotor import RotorRouting
from pecmp.ucmp.fabric import with_routing
from pecmp_lab.experiments import ucmp
from pecmp_lab.experiments.result import Options
from pecmp_lab.experiments.ucmp import TorCounters
from pecmp_lab.faults import Blackhole, Down
from pecmp_lab.waiting import PATIENCE
from pecmp_lab.workloads import Bulk, Datagrams
from pecmp_runtime.device import BankLabel
from pecmp_switchemu.switch import open_switch
from tests.support import ROOT, pecmp, pecmp_json

TOPOLOGY = parse_fabric("schedule: {tors: 8, uplinks: 2, slice: 10ms, speed: 10M}").topology
DIRECT = with_routing(TOPOLOGY, RotorRouting.DIRECT)
HOSTS = [host.name for host in TOPOLOGY.hosts]


async def apply(lab, topology):
    async with lab.operator() as operator:
        await operator.apply(topology)


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not await condition():
            await asyncio.sleep(0.02)


async def all_know_of(lab, circuits, but=None):
    async def agreed():
        samples = (await lab.metrics("switchemu")).select("pecmp_rotor_failed_circuits")
        tors = set(TOPOLOGY.rotor.optics.tors) - {but}
        return {s.value for s in samples if s.labels["node"] in tors} == {circuits}

    await eventually(agreed)


@pytest.fixture
async def lab(shared_lab):
    lab = await shared_lab(TOPOLOGY)
    await all_know_of(lab, 0)
    await apply(lab, TOPOLOGY)
    return lab


async def exchange(lab, hosts, version=4):
    """Sends one datagram between every two hosts, waits for all, and returns the counts."""
    before = await TorCounters.of(lab)
    async with AsyncExitStack() as stack:
        loads = [
            await stack.enter_async_context(Datagrams(lab[a], lab[b], limit=1, version=version))
            for a, b in permutations(hosts, 2)
        ]

        async def arrived():
            return all(load.flows[0].received for load in loads)

        await eventually(arrived)
    return await TorCounters.of(lab) - before


def bytes_in(tally, bucket):
    return sum(size for (own, _), size in tally.bytes.items() if own == bucket)


async def test_short_flows_hop_instead_of_waiting(lab):
    """Should each datagram start in a random slice, either bound is five deviations away."""
    ours = await exchange(lab, HOSTS, version=6)
    await apply(lab, DIRECT)
    direct = await exchange(lab, HOSTS)
    assert {hops for _, hops in direct.packets} == {1}
    assert ours.hops_per_byte > 1.5
    assert ours.per_packet("waited_slices") < 0.5 < direct.per_packet("waited_slices")


async def test_a_flow_ages_through_the_buckets_onto_direct_circuits(lab):
    thresholds = (await lab.plan()).table("h0").aging
    last = len(thresholds)
    before = await TorCounters.of(lab)
    async with Bulk(lab["h0"], lab["h5"], size=3 * thresholds[-1]) as load:
        await load.finish()
    tally = await TorCounters.of(lab) - before
    assert {bucket for bucket, _ in tally.packets} > {0, last}  # a burst may skip a narrow one
    assert {hops for bucket, hops in tally.packets if bucket == last} == {1}
    assert bytes_in(tally, last) >= thresholds[-1]


async def test_alpha_changes_under_a_running_connection(lab):
    last = len((await lab.plan()).table("h0").aging)
    accepted = asyncio.Queue()
    server = await lab["h5"].start_server(lambda *streams: accepted.put_nowait(streams))
    _, writer = await lab["h0"].open_connection(lab["h5"].ipv4, server.sockets[0].getsockname()[1])
    reader, _answers = await accepted.get()

    async def send_a_little():
        before = await TorCounters.of(lab)
        writer.write(bytes(1000))
        await reader.readexactly(1000)
        return await TorCounters.of(lab) - before

    assert bytes_in(await send_a_little(), 0) >= 1000
    outcome = await asyncio.to_thread(pecmp_json, "ucmp", "alpha", 1e4, "--lab", lab.name)
    assert outcome["tables_changed"] == len(HOSTS)
    assert bytes_in(await send_a_little(), last) >= 1000


async def test_packets_that_miss_their_slice_are_rerouted_until_they_are_dropped(lab):
    await apply(lab, DIRECT)
    before = await TorCounters.of(lab)

    async def dropped():
        return (await TorCounters.of(lab) - before).events["drops"]

    async with Datagrams(lab["h0"], lab["h5"], size=1400, rate=2000):
        await eventually(dropped)
    events = (await TorCounters.of(lab) - before).events
    assert events["reroutes"] >= 5 * events["drops"]
    assert (await lab.metrics()).total("pecmp_rotor_drops_total", reason="reroute_limit") > 0


def circuits_of(tor=None, uplink=None):
    return sum(
        a < b and tor in (None, a, b) and uplink in (None, k)
        for peers in TOPOLOGY.rotor.optics.schedule.peers
        for a, own in enumerate(peers)
        for k, b in enumerate(own)
    )


@pytest.mark.parametrize(
    ("fault", "circuits"),
    [
        (Blackhole("tor3"), circuits_of(tor=3)),
        (Blackhole("tor2", toward="ocs0"), circuits_of(tor=2, uplink=0)),
        (Blackhole("ocs1"), circuits_of(uplink=1)),
        (Down("tor2", toward="ocs0"), circuits_of(tor=2, uplink=0)),
    ],
    ids=str,
)
async def test_backup_paths_lead_round_a_failure(lab, fault, circuits):
    lost = "tor3" if fault.node == "tor3" else None
    await lab.inject(fault)
    await all_know_of(lab, circuits, but=lost)
    hosts = [host for host in HOSTS if not lost or host != "h3"]

    async def all_arrive_and_some_by_backups():
        return (await exchange(lab, hosts)).events["backup_packets"]

    await eventually(all_arrive_and_some_by_backups)


async def test_without_backup_paths_a_failure_cuts_racks_off(lab):
    await apply(lab, DIRECT)
    await lab.inject(Blackhole("ocs1"))
    await all_know_of(lab, circuits_of(uplink=1))
    peer = lab[f"h{TOPOLOGY.rotor.optics.schedule.peer(1, 0, 1)}"]
    before = await TorCounters.of(lab)

    async def dropped():
        return (await TorCounters.of(lab) - before).events["drops"] >= 3

    async with Datagrams(lab["h0"], peer, limit=3) as load:
        await eventually(dropped)
    assert load.flows[0].received == 0


async def test_the_bpf_datapath_refuses_a_rotor_plan_with_the_remedy(start_lab):
    result = pecmp("lab", "up", ROOT / "examples/rotor.yaml", "--datapath", "bpf", code=2)
    assert "use --datapath scapy" in result.stderr
    plan = compile_fabric(parse_fabric("schedule: {tors: 2, uplinks: 1}").topology)
    cables = await start_lab(plan, datapath="none")
    async with open_switch("tor0", str(cables["tor0"].netns), "bpf") as switch:
        with pytest.raises(PecmpError, match="until their slice; use --datapath scapy"):
            await switch.stage(0, BankLabel(1, 1), plan.table("tor0"))


async def test_the_experiment_shows_fewer_waits_and_fewer_hops(tmp_path):
    (tmp_path / "f.yaml").write_text("schedule: {tors: 8, uplinks: 2, slice: 8ms, speed: 10M}")
    result = await ucmp.run(Options(fabric=tmp_path / "f.yaml", quick=True))
    figures = result.data["routings"]
    waits = {name: own["short_flow_slices_waited"] for name, own in figures.items()}
    assert waits["UCMP"] < waits["VLB"]
    assert 1 == figures["direct"]["long_flow_hops"] < figures["UCMP"]["long_flow_hops"]
    assert figures["UCMP"]["long_flow_hops"] < figures["KSP"]["long_flow_hops"]
    assert result.data["time_dilation"] == 160
