from collections import Counter
from itertools import islice, pairwise, permutations

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.errors import CompileError
from pecmp.formats.schedules import random_schedule, round_robin
from pecmp.rotor import PathPolicy, RotorRouting
from pecmp.ucmp.circuits import Circuits
from pecmp.ucmp.groups import Search, all_groups
from pecmp.ucmp.study import slices_to_cover, summarise
from tests.unit.ucmp.reference import brute_force_groups, listed, ragged_schedules


def groups_of(schedule, start, **policy):
    policy = PathPolicy(**policy)
    return next(all_groups(Circuits.of(schedule, policy.hops_per_slice), policy, [start]))


def assert_equal_to_brute_force(schedule, start, hops_per_slice):
    expected = sorted(
        path
        for source in range(schedule.tors)
        for group in brute_force_groups(schedule, start, source, hops_per_slice).values()
        for path in group
    )
    assert listed(groups_of(schedule, start, hops_per_slice=hops_per_slice).paths) == expected


@pytest.mark.parametrize("hops_per_slice", [None, 1, 2])
@pytest.mark.parametrize(
    "schedule", [round_robin(5, 1), round_robin(6, 2), random_schedule(6, 3), round_robin(7, 2)]
)
def test_groups_equal_a_search_of_the_time_expanded_graph(schedule, hops_per_slice):
    for start in (0, schedule.slices - 1):
        assert_equal_to_brute_force(schedule, start, hops_per_slice)


@given(ragged_schedules(), st.integers(0, 3), st.sampled_from([None, 1, 2]))
def test_so_do_those_of_any_schedule(schedule, start, hops_per_slice):
    assert_equal_to_brute_force(schedule, start % schedule.slices, hops_per_slice)


def test_latency_is_the_least_for_each_number_of_hops():
    schedule = round_robin(6, 1)
    search = Search(Circuits.of(schedule), 2)
    for destination, group in brute_force_groups(schedule, 2, 0).items():
        for hops in range(1, 6):
            least = min(latency for tors, latency in group if len(tors) - 1 <= hops)
            assert search.latency(hops)[0, destination] == least


@given(ragged_schedules())
def test_a_group_outlasts_any_circuit_switch_that_leaves_a_way(schedule):
    groups = groups_of(schedule, 0)
    for failed in range(schedule.uplinks):
        served = {
            (tors[0], tors[-1])
            for paths in (*groups.paths, *groups.backups)
            for tors, uplinks in zip(paths.tors.tolist(), paths.uplinks.tolist(), strict=True)
            if failed not in uplinks
        }
        assert served == {
            (source, destination)
            for source in range(schedule.tors)
            for destination in brute_force_groups(schedule, 0, source, avoid_uplink=failed)
        }


def test_a_lone_direct_path_has_a_backup_of_two_hops():
    groups = groups_of(random_schedule(16, 4), 1)
    lone = {tors for tors, latency in listed(groups.paths) if len(tors) == 2 and latency == 1}
    backups = {(tors[0], tors[-1]): len(tors) - 1 for tors, _ in listed(groups.backups)}
    assert len(lone) == 16 * 4
    assert {backups[pair] for pair in lone} == {2}


def test_limits_on_ties_and_hops_only_remove_paths():
    schedule = random_schedule(24, 3)
    whole, cut = groups_of(schedule, 0), groups_of(schedule, 0, max_ties=2, max_hops=3)
    ties = [Counter((t[0], t[-1], len(t)) for t, _ in listed(g.paths)) for g in (whole, cut)]
    assert set(listed(cut.paths)) < set(listed(whole.paths))
    assert ties[1] == {key: min(count, 2) for key, count in ties[0].items() if key[2] <= 4}
    assert whole.truncated == 0
    assert cut.truncated == len({k[:2] for k, count in ties[0].items() if count > 2 and k[2] <= 4})


def wait(schedule, since, a, b):
    """The first slice from `since` on that joins two ToRs."""
    slices = range(since, since + schedule.slices)
    return next(one for one in slices if b in schedule.peers[one % schedule.slices][a])


def test_relaxed_paths_are_the_fastest_of_two_hops():
    schedule = random_schedule(10, 2)
    relaxed = listed(groups_of(schedule, 3, relax=4).relaxed)
    for a, b in permutations(range(10), 2):
        arrivals = (wait(schedule, wait(schedule, 3, a, v), v, b) for v in {*range(10)} - {a, b})
        ours = sorted(latency for tors, latency in relaxed if (tors[0], tors[-1]) == (a, b))
        assert ours == sorted(arrival - 3 + 1 for arrival in arrivals)[:4]


def test_direct_routing_waits_for_the_one_circuit():
    schedule = round_robin(8, 2)
    assert listed(groups_of(schedule, 1, routing=RotorRouting.DIRECT).paths) == [
        (pair, wait(schedule, 1, *pair)) for pair in permutations(range(8), 2)
    ]


def test_vlb_leaves_at_once_by_every_circuit():
    schedule = round_robin(8, 2)
    assert listed(groups_of(schedule, 0, routing=RotorRouting.VLB).paths) == sorted(
        ((a, b), 1) if via == b else ((a, via, b), wait(schedule, 0, via, b) + 1)
        for a, b in permutations(range(8), 2)
        for via in schedule.peers[0][a]
    )


@pytest.mark.parametrize("schedule", [round_robin(8, 2), random_schedule(12, 3)])
def test_ksp_finds_paths_as_short_as_networkx(schedule):
    graph = nx.Graph((a, b) for a, peers in enumerate(schedule.peers[0]) for b in peers)
    ours = listed(groups_of(schedule, 0, routing=RotorRouting.KSP, k=3).paths)
    assert len(set(ours)) == len(ours)
    assert all(nx.is_simple_path(graph, list(tors)) and latency == 1 for tors, latency in ours)
    for pair in permutations(graph, 2):
        theirs = map(len, islice(nx.shortest_simple_paths(graph, *pair), 3))
        assert sorted(len(tors) for tors, _ in ours if (tors[0], tors[-1]) == pair) == [*theirs]


def test_ksp_waits_for_a_slice_that_joins_the_pair():
    schedule = round_robin(6, 1)
    ksp, direct = (
        groups_of(schedule, 0, routing=r) for r in (RotorRouting.KSP, RotorRouting.DIRECT)
    )
    assert listed(ksp.paths) == listed(direct.paths)


@pytest.mark.parametrize(("tors", "uplinks", "slices"), [(108, 6, 5), (324, 6, 6), (4320, 24, 4)])
def test_slices_to_cover_as_in_table_3(tors, uplinks, slices):
    assert slices_to_cover(tors, uplinks) == slices


@pytest.mark.parametrize("hops_per_slice", [None, 1, 2])
def test_no_path_exceeds_the_bound(hops_per_slice):
    circuits = Circuits.of(random_schedule(36, 4), hops_per_slice)
    summary = summarise(circuits, PathPolicy(hops_per_slice=hops_per_slice))
    assert max(summary.hop_counts) <= summary.hop_bound.hops < 35
    assert summary.hop_bound.certain == (hops_per_slice is None)


def test_the_summary_counts_what_the_groups_hold():
    circuits, policy = Circuits.of(random_schedule(12, 3)), PathPolicy()
    groups = {}
    for start, own in enumerate(all_groups(circuits, policy)):
        for tors, _ in listed(own.paths):
            groups.setdefault((start, tors[0], tors[-1]), []).append(set(pairwise(tors)))
    paths = [path for group in groups.values() for path in group]
    alone = [sum(bool(p & q) for q in group) == 1 for group in groups.values() for p in group]
    summary = summarise(circuits, policy)
    assert summary.group_sizes == Counter(map(len, groups.values()))
    assert summary.mean_hops == pytest.approx(sum(map(len, paths)) / len(paths))
    assert 1 > summary.edge_disjoint == pytest.approx(sum(alone) / len(paths))


@pytest.mark.parametrize("routing", [RotorRouting.UCMP, RotorRouting.KSP])
def test_more_paths_than_fit_in_memory_are_refused(monkeypatch, routing):
    monkeypatch.setattr("pecmp.ucmp.circuits.MAX_BATCH_HOPS", 100)
    with pytest.raises(CompileError, match="more than 100 hops, too many to hold; lower max_ties"):
        groups_of(random_schedule(16, 4), 0, routing=routing)
