"""Failover and probing at real round trips, and on paths of unequal length."""

import pytest

from pecmp.formats import parse_fabric
from pecmp_lab import Blackhole, Delay
from pecmp_lab.workloads import RequestResponse

FABRIC = "clos: {leaves_per_pod: 4, delay: %s}\npolicy: {hop: true}"
FLOWS = 48  # all miss one leaf of four once in a million runs
ROUND_TRIPS = [(0.2,) * 4, (2,) * 4, (20,) * 4, (0.2, 20, 40, 80), (20, 0.2, 2, 10)]  # ms, by leaf


@pytest.mark.parametrize("round_trips", ROUND_TRIPS, ids=str)
async def test_connections_leave_a_dead_leaf_and_probes_name_it(shared_lab, round_trips):
    lab = await shared_lab(parse_fabric(FABRIC % "0s").topology)
    for number, milliseconds in enumerate(round_trips, start=1):
        await lab.inject(Delay(f"leaf{number}", delay=milliseconds / 2000))
    async with lab.operator() as operator, lab.during(Blackhole("leaf1")):
        suspects = (await operator.probe(rounds=8)).suspects
        assert all("leaf1" in suspect.nodes for suspect in suspects)
        assert ["leaf1"] in [suspect.nodes for suspect in suspects]
    async with RequestResponse(lab["h1"], lab["h2"], FLOWS, think=0.1) as load:
        await load.progress(size=2 * load.size)
        fault = await lab.inject(Blackhole("leaf1"))
        await load.progress(size=3 * load.size)
    assert fault.victims()


async def test_a_labs_timers_allow_for_its_fabrics_delay(start_lab):
    """With those for short links, probes would count as lost and every SYN would time out."""
    lab = await start_lab(parse_fabric(FABRIC % "75ms").topology)
    with lab.record_paths() as seen:
        await lab["h2"].start_server(lambda reader, writer: None, 7)
        await lab["h1"].open_connection(lab["h2"].ipv4, 7)
    assert [len(ways) for flow, ways in seen.journeys().items() if flow.dst_port == 7] == [1]
    async with lab.operator() as operator:
        findings = await operator.probe(rounds=4)
    assert (findings.lost, findings.suspects) == (0, [])
