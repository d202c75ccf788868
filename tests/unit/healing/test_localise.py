"""All draws are seeded, so no test here fails by chance."""

import random

import pytest

from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.compiler import compile_fabric
from pecmp.paths import hop_paths
from pecmp.topology import Policy
from pecmp_controller.healing.coverage import Coverage
from pecmp_controller.healing.localise import Tally, localise
from tests.unit.healing.surveys import all_paths, fabric, places, survey

DIRECTIONS = [ends for link in fabric().links for ends in ((link.a, link.b), (link.b, link.a))]
SWITCHES = [switch.name for switch in fabric().switches]


def found(*arguments, **options):
    return [places(fault) for fault in localise(survey(*arguments, **options))]


def test_every_black_hole_is_named_exactly():
    for place in (*DIRECTIONS, *SWITCHES):
        assert found("clos", {place: 1}) == [{place}]


def test_a_link_that_fails_both_ways_is_one_fault():
    losses = {("tor1", "leaf1"): 1, ("leaf1", "tor1"): 1}
    assert found("clos", losses) == [{frozenset(("tor1", "leaf1"))}]


def test_five_percent_loss_is_named_and_measured():
    for seed, place in enumerate(random.Random(1).sample([*DIRECTIONS, *SWITCHES], 12)):
        [fault] = localise(survey("clos", {place: 0.05}, rounds=200, seed=seed))
        assert places(fault) == {place}
        assert (fault.symptom, fault.loss) == ("loss", pytest.approx(0.05, abs=0.015))


@pytest.mark.parametrize("shares", [(1, 1), (1, 0.05), (0.05, 0.05)])
def test_two_faults_are_both_named(shares):
    inner = [ends for ends in DIRECTIONS if not any(end.startswith("h") for end in ends)]
    for seed in range(6):
        pair = random.Random(seed).sample(inner, 2)
        faults = found("clos", dict(zip(pair, shares, strict=True)), rounds=100, seed=seed)
        assert sorted(map(list, faults)) == sorted([place] for place in pair)


@pytest.mark.parametrize("share", [1, 0.05])
@pytest.mark.parametrize("count", [2, 3])
def test_several_bad_leaves_are_not_taken_for_the_tor_that_they_share(count, share):
    leaves = [f"leaf{number + 1}" for number in range(count)]
    faults = found("leaf-spine", dict.fromkeys(leaves, share), rounds=1000)
    assert sorted(place for own in faults for place in own if isinstance(place, str)) == leaves


@pytest.mark.parametrize("seed", range(3))
def test_lossy_switches_that_share_paths_are_named_and_nothing_where_they_meet(seed):
    lossy = ["leaf1", "leaf3", "leaf6", "spine4"]
    faults = localise(survey("clos", dict.fromkeys(lossy, 0.03), rounds=300, seed=seed))
    assert sorted(str(fault.suspects[0]) for fault in faults) == [f"switch {s}" for s in lossy]


def test_parts_on_the_same_paths_are_suspects_together():
    assert found("leaf-spine", {("leaf1", "tor2"): 1}) == [{("tor1", "leaf1"), ("leaf1", "tor2")}]
    [fault] = localise(survey("leaf-spine", {"leaf1": 1}))
    assert [suspect.kind for suspect in fault.suspects] == ["switch", "link", "link"]


def test_background_loss_accuses_nothing():
    for seed in range(5):
        tallies = survey("three-tier", {}, rounds=500, seed=seed, background=0.001)
        assert any(tally.lost for tally in tallies)
        assert localise(tallies) == []


def test_one_lost_probe_accuses_nothing_and_two_do():
    first, *others = all_paths("leaf-spine")
    for rounds, faults in ((1, 0), (2, 1)):
        tallies = [Tally(first, rounds, rounds), *(Tally(path, rounds, 0) for path in others)]
        assert len(localise(tallies)) == faults


def test_a_small_fabric_has_each_path_probed_once():
    topology = fabric("three-tier")
    plan, hosts = compile_fabric(topology), [host.name for host in topology.hosts]
    expected = [((a, b), p.selector) for a in hosts for b in hosts for p in hop_paths(plan, a, b)]
    assert sorted((p.ends, p.selector) for p in all_paths("three-tier")) == sorted(expected)


def test_a_sample_of_pairs_still_crosses_every_link_both_ways():
    clos = Clos(pods=4, racks_per_pod=4, hosts_per_rack=4, leaves_per_pod=2, spines_per_plane=2)
    topology = build_topology("large", *clos.parts(), policy=Policy(hop=True))
    hosts = [host.name for host in topology.hosts]
    paths = Coverage(compile_fabric(topology)).choose(hosts, [("h3", "h60")], budget=500)
    assert len(paths) <= 500
    assert paths[0].ends == ("h3", "h60")
    assert len({hop for path in paths for hop in path.hops}) == 2 * len(topology.links)
