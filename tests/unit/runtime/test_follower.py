from itertools import product

import pytest

from pecmp.errors import PecmpError
from pecmp_runtime.device import BankLabel, DeviceState
from pecmp_runtime.node.follower import Commit, Directive, Follower, Stage


def state(first, second, active):
    return DeviceState(tuple(n and BankLabel(n, n) for n in (first, second)), active)


def states(numbers):
    for first, second, active in product((None, *numbers), (None, *numbers), (0, 1)):
        if (first, second)[active]:
            yield state(first, second, active)


def test_every_goal_is_reached_from_every_state_without_touching_the_active_bank():
    for start, goal in product([DeviceState(), *states((1, 2, 3))], states((2, 3))):
        banks, active = list(start.banks), start.active
        for step in Follower().steps(Directive(1, 1, goal, take_over=True), start):
            if isinstance(step, Commit):
                active = step.bank
            else:
                label = step.label if isinstance(step, Stage) else None
                assert step.bank != active or label == banks[active]
                banks[step.bank] = label
            assert active is None or banks[active]
        assert DeviceState(tuple(banks), active) == goal


def test_a_repeated_or_late_directive_does_nothing():
    follower, goal = Follower(), state(1, 2, 0)
    assert list(follower.steps(Directive(1, 5, goal), state(1, None, 0)))
    assert not list(follower.steps(Directive(1, 5, goal), goal))
    assert not list(follower.steps(Directive(1, 4, state(1, None, 0)), goal))


def test_a_lower_election_id_is_refused():
    follower, goal = Follower(), state(1, None, 0)
    list(follower.steps(Directive(7, 1, goal), goal))
    with pytest.raises(PecmpError, match=r"election id 6\) has been replaced"):
        next(follower.steps(Directive(6, 99, goal), goal))


@pytest.mark.parametrize("label", [BankLabel(1, 1), BankLabel(2, 99)])
def test_even_a_new_daemon_refuses_an_earlier_or_a_rival_version(label):
    with pytest.raises(PecmpError, match="did not make"):
        next(Follower().steps(Directive(9, 1, DeviceState((label, None), 0)), state(None, 2, 1)))
