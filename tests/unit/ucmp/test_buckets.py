from bisect import bisect_right
from fractions import Fraction
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.formats.schedules import round_robin
from pecmp.rotor import Choice, Hop, Optics, PathGroup, RotorSpec, byte_thresholds, candidates
from pecmp.ucmp.buckets import Level, envelope, make_buckets, uniform_cost

# The UCMP paper's Table 1: hops, latency, and the cost for 1 MB, 100 kB and 10 kB, all in µs.
TABLE_1 = [
    (1, 60, 140, 68, 60.8),
    (2, 15, 175, 31, 16.6),
    (3, 10, 250, 34, 12.4),
    (4, 5, 325, 37, 8.2),
]
SIZES = (10**6, 10**5, 10**4)
SPEED = 100 * 10**9
PROFILE = tuple(Level(hops, latency // 5) for hops, latency, *_ in TABLE_1)  # slices of 5 µs

profiles = st.integers(1, 5).flatmap(
    lambda n: st.builds(
        lambda hops, slices: tuple(map(Level, sorted(hops), sorted(slices, reverse=True))),
        st.sets(st.integers(1, 8), min_size=n, max_size=n),
        st.sets(st.integers(1, 20), min_size=n, max_size=n),
    )
)
censuses = st.dictionaries(profiles, st.integers(1, 100), min_size=1, max_size=6)


def spec(alpha):
    return RotorSpec(Optics(round_robin(2, 1), (), (), 5000, 0, SPEED), alpha)


def chosen(buckets, profile, bucket):
    return [level for first, level in buckets.choices(profile) if first <= bucket][-1]


def excess(buckets, profile, weight):
    level = chosen(buckets, profile, bisect_right(buckets.boundaries, weight))
    costs = {one: one.latency + one.hops * weight for one in profile}
    return costs[level] / min(costs.values()) - 1


def test_table_1_exactly():
    for hops, latency, *costs in TABLE_1:
        ours = [uniform_cost(Fraction(latency, 10**6), hops, Fraction(s), SPEED, 1) for s in SIZES]
        assert [cost * 10**6 for cost in ours] == [Fraction(str(cost)) for cost in costs]


def test_buckets_pick_the_underlined_paths_of_table_1():
    buckets = make_buckets({PROFILE: 1})
    thresholds = byte_thresholds(spec(alpha=1), buckets.boundaries)
    assert thresholds == (62_500, 562_500)
    assert [chosen(buckets, PROFILE, bisect_right(thresholds, s)).hops for s in SIZES] == [1, 2, 4]


def test_alpha_scales_the_thresholds_and_nothing_else():
    boundaries = make_buckets({PROFILE: 1}).boundaries
    assert byte_thresholds(spec(alpha=0.5), boundaries) == (125_000, 1_125_000)


def test_a_level_that_is_never_the_cheapest_makes_no_boundary():
    profile = (Level(1, 10), Level(2, 9), Level(3, 1))
    assert envelope(profile) == ((0, Level(3, 1)), (Fraction(9, 2), Level(1, 10)))


@given(censuses, st.floats(0, 30))
def test_unmerged_buckets_give_every_flow_its_cheapest_path(census, weight):
    buckets = make_buckets(census)
    assert max(excess(buckets, profile, weight) for profile in census) < 1e-9


@given(censuses, st.integers(1, 4))
def test_merging_fits_the_limit_and_reports_its_true_cost(census, limit):
    whole, merged = make_buckets(census), make_buckets(census, limit)
    assert (len(merged), merged.needed) == (min(limit, len(whole)), len(whole))
    assert bool(merged.merging_note()) == (limit < len(whole))
    weights = [0, 1e12, *(b + nudge for b in whole.boundaries for nudge in (-1e-10, 1e-10))]
    worst = {p: max(excess(merged, p, weight) for weight in weights) for p in census}
    mean = sum(worst[p] * count for p, count in census.items()) / sum(census.values())
    assert merged.worst_excess == pytest.approx(max(worst.values()), abs=1e-6)
    assert merged.mean_excess == pytest.approx(mean, abs=1e-6)


def test_merging_keeps_the_boundaries_that_most_groups_need():
    by_boundary = {latency - 1: (Level(1, latency), Level(2, 1)) for latency in (2, 4, 9, 15)}
    for common in combinations(by_boundary, 2):
        census = {p: 10**6 if at in common else 1 for at, p in by_boundary.items()}
        assert make_buckets(census, 3).boundaries == common


def path(hops, latency, via=0):
    return (Hop(0, 0, via),) * (hops - 1) + (Hop(latency - 1, 0, 9),)


GROUP = PathGroup(
    choices=(
        Choice(0, (path(3, 1, 1), path(3, 1, 2))),
        Choice(1, (path(2, 2),)),
        Choice(3, (path(1, 6),)),
    ),
    backups=(path(2, 7),),
    relaxed=(path(2, 2), path(2, 4), path(2, 9)),
)
BOUNDARIES = (1, 2, 4)


@pytest.mark.parametrize(
    ("bucket", "expected"),
    [
        (0, [path(3, 1, 1), path(3, 1, 2)]),
        (1, [path(2, 2)]),
        (2, [path(2, 2), path(2, 4)]),
        (3, [path(1, 6), path(2, 2), path(2, 4)]),
    ],
)
def test_relaxed_paths_join_in_once_hops_dominate_their_cost(bucket, expected):
    assert list(candidates(GROUP, bucket, BOUNDARIES).paths) == expected


def test_a_failed_path_gives_way_to_its_ties_and_then_to_the_cheapest():
    assert candidates(GROUP, 0, BOUNDARIES, path(3, 1, 1).__ne__) == ([path(3, 1, 2)], False)
    assert candidates(GROUP, 0, BOUNDARIES, lambda p: len(p) < 3) == ([path(2, 2)], True)
    assert candidates(GROUP, 0, BOUNDARIES, path(2, 7).__eq__) == ([path(2, 7)], True)
    assert candidates(GROUP, 0, BOUNDARIES, lambda p: False).paths == []
