"""What every algorithm promises, and the optimum against exhaustive search."""

import json
import math
import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.weights import Algorithm, TableTooSmallError, reduce_groups
from tests.support import shared

PAPERS = [Algorithm.WCMP, Algorithm.IGR, Algorithm.DMIR]
each_algorithm = pytest.mark.parametrize("algorithm", Algorithm)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def tables(groups, ports, weight=40):
    group = st.lists(st.integers(0, weight), min_size=1, max_size=ports).filter(any)
    return st.lists(group, min_size=1, max_size=groups)


def error(wanted, got):
    pairs = zip(wanted, got, strict=True)
    return max(Fraction(y * sum(wanted), x * sum(got)) for x, y in pairs if y)


def least_error_by_size(wanted, most, min_ports):
    best = {}
    for got in product(*(range(most + 1 if x else 1) for x in wanted)):
        kept = sum(map(bool, got))
        if sum(got) <= most and kept >= min(min_ports, sum(map(bool, wanted))):
            best[sum(got)] = min(best.get(sum(got), math.inf), error(wanted, got))
    return best


@pytest.mark.parametrize("algorithm", ["optimal", "wcmp", "dmir"])
@pytest.mark.parametrize("prune", [True, False])
def test_the_wcmp_papers_example(algorithm, prune):
    result = reduce_groups([[2, 2, 3, 5]], 7, algorithm=algorithm, prune=prune)
    assert result.groups == ((1, 1, 2, 3),)
    assert (result.entries, result.worst) == (7, pytest.approx(8 / 7))


@seeded(120)
@given(tables(1, 4), st.integers(4, 9), st.integers(1, 4))
def test_one_group_is_the_smallest_of_the_best(groups, size, min_ports):
    curve = least_error_by_size(groups[0], size, min_ports)
    (got,) = reduce_groups(groups, size, min_ports=min_ports).groups
    assert (error(groups[0], got), sum(got)) == min((e, n) for n, e in curve.items())


@seeded(150)
@given(tables(3, 3), st.integers(0, 9), st.booleans(), st.data())
def test_a_table_equals_brute_force(groups, spare, prune, data):
    count = len(groups)
    volumes, copies = (data.draw(st.tuples(*[st.integers(1, n)] * count)) for n in (9, 3))
    size = spare + sum(c * sum(map(bool, g)) for c, g in zip(copies, groups, strict=True))
    curves = [least_error_by_size(group, 7, 1 if prune else 3) for group in groups]
    best = min(
        max(v * (curve[n] - 1) for v, curve, n in zip(volumes, curves, sizes, strict=True))
        for sizes in product(*curves)
        if np.dot(sizes, copies) <= size
    )
    options = {"prune": prune, "volumes": volumes, "copies": copies, "max_group_size": 7}
    result = reduce_groups(groups, size, share=False, **options)
    got = zip(volumes, groups, result.groups, strict=True)
    assert max(v * (error(wanted, weights) - 1) for v, wanted, weights in got) == best
    assert result.entries == np.dot([sum(weights) for weights in result.groups], copies) <= size


@pytest.mark.parametrize("algorithm", PAPERS)
@seeded(60)
@given(tables(5, 5, weight=300), st.integers(1, 60), st.booleans(), st.integers(1, 3))
def test_optimal_is_never_worse(algorithm, groups, size, prune, min_ports):
    options = {"prune": prune, "min_ports": min_ports, "time_limit": 0.03}
    try:
        theirs = reduce_groups(groups, size, algorithm=algorithm, **options)
    except TableTooSmallError:
        assume(False)
    assert reduce_groups(groups, size, **options).worst <= theirs.worst * (1 + 1e-9)


@each_algorithm
@seeded(60)
@given(tables(6, 5, weight=10**6), st.integers(1, 80), st.integers(1, 5), st.integers(5, 30))
def test_results_keep_every_limit(algorithm, groups, size, min_ports, largest):
    options = {"min_ports": min_ports, "max_group_size": largest, "time_limit": 0.02}
    floors = [min(min_ports, sum(map(bool, group))) for group in groups]
    try:
        result = reduce_groups(groups, size, algorithm=algorithm, **options)
    except TableTooSmallError:
        assert sum(floors) > size
        return
    installed = {tuple((p, w) for p, w in enumerate(got) if w) for got in result.groups}
    assert result.entries == sum(w for group in installed for _, w in group) <= size
    assert result.distinct == len(installed)
    for wanted, got, floor, reported in zip(
        groups, result.groups, floors, result.oversubscription, strict=True
    ):
        assert all(
            type(y) is int and y >= 0 and (x or not y) for x, y in zip(wanted, got, strict=True)
        )
        assert floor <= sum(map(bool, got))
        assert sum(got) <= largest
        assert reported == pytest.approx(error(wanted, got))


def test_64_groups_of_64_ports_reach_the_known_optimum():
    groups = json.loads(shared("data/groups-64x64.json").read_text())["groups"]
    result = reduce_groups(groups, 16384, prune=False)
    assert max(map(error, groups, result.groups)) <= 4.87
    assert sum(map(sum, result.groups)) <= 16384
    assert min(map(min, result.groups)) == 1
    for algorithm in PAPERS:
        theirs = reduce_groups(groups, 16384, prune=False, algorithm=algorithm, time_limit=0.2)
        assert theirs.entries <= 16384
        assert theirs.worst >= result.worst


@each_algorithm
@pytest.mark.parametrize("size", [100, 10**30, None])
def test_ample_room_gives_the_smallest_exact_weights(algorithm, size):
    groups = [[10**40, 3 * 10**40], [0.25, 15], [0.1, 0, 0.2], [7], np.array([4e9, 1e10])]
    result = reduce_groups(groups, size, algorithm=algorithm)
    assert result.groups == ((1, 3), (1, 60), (1, 0, 2), (1,), (2, 5))
    assert result.worst == 1


def test_rounded_fractions_are_recognised():
    assert reduce_groups([[1 / 7, 2 / 7, 4 / 7], [0.1 + 0.2, 0.1]], None).groups == (
        (1, 2, 4),
        (3, 1),
    )


@each_algorithm
@pytest.mark.parametrize("prune", [True, False])
def test_extreme_ratios_fit(algorithm, prune):
    groups = [[1e-60, 1e60], [1, 10**50, 3]]
    result = reduce_groups(groups, 50, algorithm=algorithm, prune=prune, time_limit=0.2)
    assert result.entries <= 50
    assert all(group[1] and (prune or all(group)) for group in result.groups)
    assert math.isfinite(result.worst)


@pytest.mark.parametrize("algorithm", ["optimal", "wcmp", "igr"])
def test_a_target_saves_entries(algorithm):
    result = reduce_groups([[1000, 2001]], 10**4, algorithm=algorithm, target=1.01)
    assert result.groups == ((1, 2),)


def test_pruning_is_used_only_where_it_helps():
    assert reduce_groups([[1, 60]], 4).groups == ((0, 1),)
    assert reduce_groups([[1, 60]], 4).pruned == 1
    assert reduce_groups([[1, 60]], 4, prune=False).groups == ((1, 3),)
    assert reduce_groups([[1, 60]], 61).groups == ((1, 60),)


def test_a_busy_group_gets_the_entries():
    groups = [[3, 4, 0, 0], [0, 0, 3, 4]]
    assert reduce_groups(groups, 9, volumes=[1, 100]).groups == ((1, 1, 0, 0), (0, 0, 3, 4))
    assert reduce_groups(groups, 9, volumes=[100, 0]).groups == ((3, 4, 0, 0), (0, 0, 1, 1))


@each_algorithm
def test_equal_ratios_share_even_in_a_table_smaller_than_their_number(algorithm):
    result = reduce_groups([[n, 2 * n] for n in range(1, 11)], 3, algorithm=algorithm)
    assert (set(result.groups), result.entries, result.distinct) == ({(1, 2)}, 3, 1)


@pytest.mark.parametrize("options", [{"ports": ["ab", "cd"]}, {"share": False}, {"copies": [1, 2]}])
def test_groups_that_differ_in_a_switch_are_not_shared(options):
    assert reduce_groups([[1, 2], [1, 2]], 100, **options).distinct == 2


@pytest.mark.parametrize("limits", [{"table_size": 8}, {"table_size": 10**4, "max_groups": 2}])
def test_similar_groups_share_in_a_crowded_table(limits):
    groups = [[100 + n, 300] for n in range(10)] + [[300, 100 + n] for n in range(10)]
    result = reduce_groups(groups, prune=False, **limits)
    assert result.distinct == 2
    assert result.worst < 1.07


@each_algorithm
@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], {}, "need 3 entries, and the table has 2"),
        ([[1, 2, 3]], {"prune": False}, "need 3 entries.*allow more pruning"),
        ([[1, 0], [0, 1]], {"max_groups": 1}, "need 2 groups, and the table has 1"),
        ([[1, 1]], {"prune": False, "max_group_size": 1}, "group 1 must keep 2 ports"),
    ],
)
def test_no_group_is_dropped(algorithm, groups, options, message):
    with pytest.raises(TableTooSmallError, match=message):
        reduce_groups(groups, 2, algorithm=algorithm, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [[1], [1, -1]]}, "weight 2 of group 2 is negative"),
        ({"groups": [[None, 1]]}, "weight 1 of group 1 is missing"),
        ({"groups": [[math.nan]]}, "is nan, not a number"),
        ({"groups": [[True]]}, "is True, not a number"),
        ({"groups": [["3"]]}, "is '3', not a number"),
        ({"groups": [[math.inf]]}, "is outside"),
        ({"groups": [[10**400]]}, "is outside"),
        ({"groups": [[0, 0]]}, "group 1 has no port with a weight"),
        ({"groups": [[]]}, "group 1 has no port with a weight"),
        ({"table_size": 0}, "the table size is 0"),
        ({"table_size": 2.5}, "the table size is 2.5"),
        ({"algorithm": "best"}, "no algorithm is called 'best'"),
        ({"volumes": [1, 2]}, "1 groups but volumes for 2"),
        ({"volumes": [-1]}, "the volume of group 1 is negative"),
        ({"copies": [0]}, "copies of group 1 is 0"),
        ({"ports": [["a", "a"]]}, "ports of group 1 do not match"),
        ({"target": 0.05}, "the target is 0.05"),
        ({"time_limit": 0}, "the time limit is 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        reduce_groups(**{"groups": [[1, 2]], "table_size": 8} | arguments)


def test_weights_that_fit_need_no_numpy():
    code = "from pecmp.weights import *; import sys; reduce_groups([[1, 1, 2]], 9, target=1.001)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'numpy' not in sys.modules"], check=True)
