"""Weights through the compiler: table limits, drains, and what the verifier proves."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from pecmp import spans
from pecmp.compiler import compile_fabric
from pecmp.cost import table_cost
from pecmp.ecmp.shortest import shortest_routing
from pecmp.errors import CompileError
from pecmp.formats import parse_fabric
from pecmp.topology import TableLimits
from pecmp.verify import Guarantee, verify, verify_rollout
from pecmp.weights import Algorithm, oversubscription
from pecmp.weights.capacity import capacity_routing
from tests.support import rotated


def mixed_speeds(seed, **limits):
    """Five ToRs under six leaves, with one of three speeds on each link."""
    rng = random.Random(seed)
    topology = parse_fabric("""
        clos: {racks_per_pod: 5, leaves_per_pod: 6}
        policy: {weights: capacity}
    """).topology
    links = tuple(replace(link, speed=rng.choice((25, 40, 60))) for link in topology.links)
    switches = tuple(replace(s, table=TableLimits(**limits)) for s in topology.switches)
    return replace(topology, links=links, switches=switches)


def worst_oversubscription(plan, switch):
    """Of row 0 against the capacities, worked out from the plan."""
    topology, worst = plan.topology, 1
    for hops in capacity_routing(topology, shortest_routing(topology))[switch]:
        for index in spans.indexes(hops.destinations):
            slots = Counter(plan.route(switch, topology.hosts[index].name).matrix.rows[0])
            assert sorted(slots) == list(hops.ports)
            wanted = hops.weights or [1] * len(slots)
            worst = max(worst, oversubscription(wanted, [slots[port] for port in hops.ports]))
    return worst


def test_uneven_gets_the_papers_weights_in_every_row():
    plan = compile_fabric(rotated("uneven"))
    rows = plan.route("tor1", "h3").matrix.rows
    assert [[row.count(port) for port in range(1, 5)] for row in rows] == [[1, 1, 2, 2]] * 3
    assert verify(plan).ok


@pytest.mark.parametrize("limits", [{"members": 24}, {"members": 200}, {"groups": 8}, {}])
@pytest.mark.parametrize("seed", range(2))
def test_both_banks_fit_and_the_error_is_reported(seed, limits):
    plan = compile_fabric(mixed_speeds(seed, **limits))
    for switch in plan.topology.switches:
        cost = table_cost(plan, switch.name)
        assert all(getattr(cost, what) <= limit for what, limit in limits.items())
        reported = plan.oversubscription.get(switch.name, 1)
        assert reported == pytest.approx(worst_oversubscription(plan, switch.name))
    report = verify(plan)
    assert report.ok
    assert report.guarantee in (Guarantee.FIRST_RTO, Guarantee.THREE_RTOS)


def test_a_larger_table_is_more_precise():
    plans = (compile_fabric(mixed_speeds(0, members=size)) for size in (24, 200, 400, 4000))
    errors = [worst_oversubscription(plan, "tor1") for plan in plans]
    assert errors == sorted(set(errors), reverse=True)
    assert errors[-1] <= 1.002


@pytest.mark.parametrize("algorithm", [Algorithm.WCMP, Algorithm.IGR])
def test_the_published_algorithms_fit_too(algorithm):
    assert verify(compile_fabric(mixed_speeds(0, members=200), reduction=algorithm)).ok


def test_a_table_too_small_for_equal_splits_is_refused():
    with pytest.raises(CompileError, match=r"tor1.* need 12 entries"):
        compile_fabric(mixed_speeds(0, members=23))


@pytest.mark.parametrize("limits", [{"members": 200}, {}])
@pytest.mark.parametrize("seed", range(2))
def test_a_drain_recomputes_the_weights(seed, limits):
    topology = mixed_speeds(seed, **limits)
    plan = first = compile_fabric(topology)
    link = topology.links_between("tor2", "leaf1")
    for step in (
        topology.with_links_drained(link),
        topology.with_switch_drained("leaf2"),
        topology,
    ):
        previous, plan = plan, compile_fabric(step, plan)
        assert verify(plan).ok
        assert verify_rollout(previous, plan).ok
        fresh = worst_oversubscription(compile_fabric(step), "tor1")
        assert worst_oversubscription(plan, "tor1") == pytest.approx(fresh)
    assert verify(plan).guarantee is verify(first).guarantee
