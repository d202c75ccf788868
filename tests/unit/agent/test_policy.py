"""The re-path policy, checked in every interleaving of a small model."""

from itertools import product
from types import SimpleNamespace

import pytest

from pecmp_agent.bpf import policy
from pecmp_agent.bpf.policy import Choices, End, Segment, Window
from tests.unit.agent.model import STAR, TWO_TIERS, Scenario, explore, faults, rotations

FABRICS = {"2 paths": rotations(2), "3 paths": rotations(3), "two tiers": TWO_TIERS, "star": STAR}
WORKLOADS = {
    "one way": {"sizes": (3, 0)},
    "request and response": {"sizes": (2, 2), "replies": True},
    "both ways": {"sizes": (2, 1)},
}
SHORT = {
    "one way": {"sizes": (2, 0)},
    "request and response": {"sizes": (1, 1), "replies": True},
    "both ways": {"sizes": (1, 1)},
}
CONVERSATION = {"sizes": (3, 3), "replies": True, "lockstep": True}
LONG = (WORKLOADS["one way"], WORKLOADS["both ways"], CONVERSATION)
NONE = frozenset()


def each(name, cases):
    return pytest.mark.parametrize(name, cases.values(), ids=cases)


def outcomes(choices, dead=None, rules=policy, **scenario):
    return [explore(Scenario(choices, one, **scenario), rules) for one in dead or faults(choices)]


@each("successors", FABRICS)
@each("workload", WORKLOADS)
def test_on_a_shared_path_one_repath_escapes_any_fault(successors, workload):
    results = outcomes(Choices(successors, symmetric=True, hash=1), **workload)
    assert max(result.changes for result in results) == 1
    assert max(result.timeouts for result in results) == 1


@pytest.mark.parametrize(
    ("successors", "workload"),
    [
        *product(FABRICS.values(), SHORT.values()),
        *((rotations(2), one) for one in LONG),
        (STAR, CONVERSATION),
    ],
)
def test_on_unrelated_paths_three_timeouts_settle_it(successors, workload):
    results = outcomes(Choices(successors, symmetric=False, hash=0), prompt=True, **workload)
    assert 2 <= max(result.all_timeouts for result in results) <= 3


@each("successors", FABRICS)
@each("workload", SHORT)
def test_and_three_in_a_row_are_the_most_even_if_packets_outlast_timers(successors, workload):
    results = outcomes(Choices(successors, symmetric=False, hash=0), **workload)
    assert 2 <= max(result.timeouts for result in results) <= 3


@each("successors", FABRICS)
@each("before", SHORT)
@each("after", SHORT)
def test_the_guarantee_survives_an_earlier_fault_or_spurious_timeout(successors, before, after):
    choices = Choices(successors, symmetric=True, hash=0)
    earlier = outcomes(choices, **before) + outcomes(choices, [(NONE, NONE)], spurious=1, **before)
    for start in set().union(*(result.finals for result in earlier)):
        assert start[0].row == start[1].row
        assert max(result.changes for result in outcomes(choices, start=start, **after)) == 1


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("paths", [2, 3])
@each("workload", SHORT)
def test_a_spurious_timeout_during_a_fault_only_delays(symmetric, paths, workload):
    results = outcomes(Choices(rotations(paths), symmetric, hash=0), spurious=1, **workload)
    assert not any(result.stuck for result in results)
    assert max(result.timeouts for result in results) <= 5


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("agents", [(True, False), (False, True)])
@each("successors", FABRICS)
@each("workload", SHORT)
def test_a_lone_agent_escapes_any_fault_in_its_own_direction(
    symmetric, agents, successors, workload
):
    choices = Choices(successors, symmetric, hash=0)
    escapable = [dead for dead in faults(choices) if 0 not in dead[agents.index(False)]]
    results = outcomes(choices, escapable, agents=agents, **workload)
    assert 1 <= max(result.timeouts for result in results) <= 3


def test_the_model_finds_that_a_sender_alone_cannot_mend_the_way_back():
    sender_only = SimpleNamespace(on_timeout=policy.on_timeout, on_segment=lambda end, *_: end)
    choices, way_back = Choices(rotations(4), True, 0), (NONE, frozenset({0}))
    assert explore(Scenario(choices, way_back, (1, 0)), sender_only).stuck


def test_the_model_finds_that_following_fails_on_unrelated_paths():
    crossed = frozenset({0}), frozenset({1})
    assert explore(Scenario(Choices(rotations(2), True, 0), crossed, (1, 0))).timeouts > 3


def test_the_model_finds_that_without_timestamps_two_senders_can_keep_missing_each_other():
    def on_segment(end, choices, window, segment):
        return policy.on_segment(end, choices, window, segment._replace(tsecr=0))

    rules = SimpleNamespace(on_timeout=policy.on_timeout, on_segment=on_segment)
    results = outcomes(Choices(rotations(2), False, 0), rules=rules, prompt=True, **CONVERSATION)
    assert max(result.all_timeouts for result in results) > 3
    assert not any(result.stuck for result in results)


def test_the_model_finds_a_second_repath_if_old_data_counts_against_the_new_row():
    blaming = SimpleNamespace(
        on_timeout=lambda end, choices, _: policy.move(end, choices), on_segment=policy.on_segment
    )
    results = outcomes(Choices(rotations(4), True, 0), rules=blaming, sizes=(1, 1))
    assert max(result.changes for result in results) > 1


@pytest.mark.parametrize("hash", range(6))
def test_the_previous_row_is_avoided_while_another_is_left(hash):
    for successors, expected in (rotations(4), {2, 3}), (TWO_TIERS, {2}), (rotations(2), {0}):
        assert (
            policy.successor(End(1, 1, previous_row=0), Choices(successors, True, hash)) in expected
        )


def test_successors_are_used_evenly():
    picks = [policy.successor(End.on(0), Choices(rotations(4), True, hash)) for hash in range(30)]
    assert [picks.count(row) for row in range(4)] == [0, 10, 10, 10]


def test_a_reordered_segment_is_not_followed():
    choices, window = Choices(rotations(4), True, 0), Window(0, 0, 100)
    end = policy.on_segment(End.on(0), choices, window, Segment(2, tsval=50, seq=100, length=10))
    assert end.row == 2
    for tsval, row in (49, 2), (50, 2), (51, 0):
        assert policy.on_segment(end, choices, window, Segment(0, tsval, 110, 10)).row == row
