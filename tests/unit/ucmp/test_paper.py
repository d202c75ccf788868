"""The authors' 108-ToR schedule: the figures that docs/ucmp.md sets beside the UCMP paper's."""

import numpy as np
import pytest

from pecmp.formats.schedules import read_schedule
from pecmp.rotor import PathPolicy, RotorRouting
from pecmp.ucmp.buckets import envelope
from pecmp.ucmp.circuits import Circuits
from pecmp.ucmp.groups import all_groups
from pecmp.ucmp.study import count_edge_disjoint, hop_bound, summarise
from tests.support import pecmp_json, shared

FILE = "data/schedule/ucmp-108tor-6uplink.txt"
GROUPS = 18 * 108 * 107


@pytest.fixture(scope="module")
def schedule():
    return read_schedule(shared(FILE)).schedule


def test_with_every_tied_path():
    found = pecmp_json("ucmp", "paths", shared(FILE))
    assert (found["groups"], found["truncated_groups"]) == (GROUPS, 0)
    assert (round(found["mean_group_size"], 2), round(found["mean_hops"], 2)) == (4.63, 2.56)
    assert round(found["edge_disjoint"], 3) == 0.605
    assert (len(found["boundaries"]), found["buckets"], found["queues_per_port"]) == (27, 28, 18)
    assert found["entries_per_tor"] == 9655
    sizes = {int(size): count / GROUPS for size, count in found["group_sizes"].items()}
    over = [round(sum(s for size, s in sizes.items() if size > n), 3) for n in (1, 3, 5)]
    assert over == [0.944, 0.512, 0.217]


def test_with_the_tied_paths_that_the_authors_scripts_keep(schedule):
    """One path for each last intermediate ToR, and no hop count that is never the cheapest."""
    paths = hops = disjoint = 0
    for groups in all_groups(Circuits.of(schedule), PathPolicy()):
        profiles, index = groups.profiles
        kept = []
        for batch in groups.paths:
            used = np.array([any(lv.hops == batch.hops for _, lv in envelope(p)) for p in profiles])
            _, firsts = np.unique(batch.pair * 108 + batch.tors[:, -2], return_index=True)
            kept.append(batch[firsts[used[index[batch.pair[firsts]]]]])
        paths += sum(map(len, kept))
        hops += sum(len(batch) * batch.hops for batch in kept)
        disjoint += count_edge_disjoint(kept, 108)
    assert (round(paths / GROUPS, 2), round(hops / paths, 2)) == (3.73, 2.35)
    assert round(disjoint / paths, 2) == 0.81


def test_with_one_path_for_each_hop_count(schedule):
    found = summarise(Circuits.of(schedule), PathPolicy(max_ties=1))
    assert (round(found.mean_group_size, 2), round(found.mean_hops, 2)) == (2.65, 1.98)
    assert round(found.edge_disjoint, 2) == 0.95


@pytest.mark.parametrize(("hops_per_slice", "bound"), [(None, 5), (1, 5), (3, 15)])
def test_the_bound_on_hops_is_that_of_table_3(schedule, hops_per_slice, bound):
    found = hop_bound(Circuits.of(schedule, hops_per_slice))
    assert (found.diameter, found.hops) == (5, bound)


def test_shortest_paths_have_the_papers_hops(schedule):
    found = summarise(Circuits.of(schedule), PathPolicy(RotorRouting.KSP))
    assert round(found.mean_hops, 2) == 2.80
