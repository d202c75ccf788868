"""The published algorithms do what their papers say."""

import json
import random
from fractions import Fraction
from itertools import product
from math import gcd

import pytest

from benchmarks import literal_wcmp
from pecmp.weights import reduce_groups
from pecmp.weights.model import Group, carve
from tests.support import shared


def random_groups(rng, groups, ports, heaviest):
    drawn = ([rng.randint(1, heaviest) for _ in range(ports)] for _ in range(groups))
    return [[weight // gcd(*group) for weight in group] for group in drawn]


@pytest.mark.parametrize("seed", range(25))
def test_wcmp_gives_what_the_printed_algorithm_4_gives(seed):
    rng = random.Random(seed)
    groups, size = random_groups(rng, 4, 3, 30), rng.randint(20, 120)
    ours = reduce_groups(groups, size, algorithm="wcmp", share=False)
    assert list(map(list, ours.groups)) == literal_wcmp.fit_table(groups, size)


@pytest.mark.parametrize("limit", [1.01, 1.05, 1.2])
def test_wcmp_with_a_target_is_algorithm_1(limit):
    for group in random_groups(random.Random(1), 20, 5, 100):
        (ours,) = reduce_groups([group], None, algorithm="wcmp", target=limit).groups
        assert list(ours) == literal_wcmp.reduce_group(group, limit)


def test_wcmp_prunes_only_what_cannot_fit():
    groups = [[1, 60, 0, 0], [0, 0, 2, 3]]
    assert reduce_groups(groups, 4, algorithm="wcmp").groups == ((1, 1, 0, 0), (0, 0, 1, 1))
    assert reduce_groups(groups, 3, algorithm="wcmp").groups == ((0, 1, 0, 0), (0, 0, 1, 1))


def test_carving_gives_a_slot_to_each_port_and_the_rest_by_volume():
    groups = [Group((0, 1, 2), (1, 2, 3), volume, 1, 1, 1000) for volume in (90, 10, 0.001)]
    assert carve(groups, 110) == [93, 13, 3]
    assert carve(groups, 8) == [5, 1, 1]


def test_igr_locks_the_ratio_to_the_heaviest_port_and_rounds_up():
    # The scales are 1:1:1:1, 1:1:2:2 and 2:2:2:3; the last is too large.
    assert reduce_groups([[2, 2, 3, 5]], 7, algorithm="igr", prune=False).groups == ((1, 1, 2, 2),)


def test_igr_fills_the_table_and_misplaces_as_little_as_its_authors_code():
    file = json.loads(shared("data/groups-64x64.json").read_text())
    groups = file["groups"] if isinstance(file, dict) else file
    result = reduce_groups(groups, 16384, algorithm="igr", prune=False)
    misplaced = sum(sum(g) * distance(g, r) / 2 for g, r in zip(groups, result.groups, strict=True))
    assert 0.95 * 16384 < result.entries <= 16384
    assert misplaced / sum(map(sum, groups)) < 0.059


def test_igr_does_not_coarsen_one_group_because_another_is_short_of_room():
    result = reduce_groups([[1, 1, 20], [300, 500, 700]], 20, algorithm="igr", prune=False)
    assert result.groups[1] == (3, 5, 7)


def test_igr_prunes_the_lightest_port_when_stuck():
    assert reduce_groups([[1, 300, 600]], 4, algorithm="igr").groups == ((0, 1, 2),)


@pytest.mark.parametrize("algorithm", ["igr", "dmir"])
def test_heavy_weights_count_as_traffic(algorithm):
    groups = [[5000, 6000, 0, 0], [0, 0, 5, 6]]
    heavy, light = reduce_groups(groups, 14, algorithm=algorithm, prune=False).oversubscription
    assert heavy < light


def distance(wanted, got):
    pairs = zip(wanted, got, strict=True)
    return sum(abs(Fraction(x, sum(wanted)) - Fraction(y, sum(got))) for x, y in pairs)


@pytest.mark.parametrize("prune", [True, False])
def test_dmir_finds_the_least_distance(prune):
    for group in random_groups(random.Random(2), 12, 3, 200):
        result = reduce_groups([group], 12, algorithm="dmir", prune=prune, time_limit=150)
        everything = product(range(0 if prune else 1, 13), repeat=3)
        best = min(distance(group, got) for got in everything if 0 < sum(got) <= 12)
        assert (distance(group, result.groups[0]), result.timed_out) == (best, False)


def test_dmir_hands_unused_entries_to_the_worst_group():
    # Carving gives nearly everything to the first group, which needs only two entries.
    result = reduce_groups([[10**6, 10**6], [5, 6]], 13, algorithm="dmir")
    assert result.groups == ((1, 1), (5, 6))


def test_dmir_says_when_time_ran_out():
    groups = random_groups(random.Random(3), 4, 64, 10**4)
    result = reduce_groups(groups, 2000, algorithm="dmir", time_limit=0.01)
    assert result.timed_out
    assert max(map(distance, groups, result.groups)) < 0.1
