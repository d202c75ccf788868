"""The kernel's policy against the one that the model checks."""

import random
from ctypes import Structure, c_bool, c_uint32, c_uint64, sizeof

import pytest

from pecmp_agent.bpf import policy, programs, structs
from pecmp_agent.bpf.policy import NO_ROW, Choices, End, Segment, Window
from pecmp_runtime import bpf
from tests.unit.agent.model import Scenario, explore, faults, rotations

WORD = 2**32


class Step(Structure):
    _fields_ = (
        ("end", structs.End),
        ("window", c_uint32 * 3),
        ("segment", c_uint32 * 7),
        ("rows", c_uint32),
        ("hash", c_uint32),
        ("symmetric", c_bool),
        ("timeout", c_bool),
    )


@pytest.fixture(scope="module")
def in_kernel(lab_support):
    loaded = bpf.load(programs.OBJECT.with_name("policy_step.bpf.o"))

    def step(end, choices, window, segment=None):
        sets = (c_uint64 * 64)(*(sum(1 << row for row in rows) for rows in choices.successors))
        loaded.maps["successors"].update(bytes(4), bytes(sets))
        old_data = {"old_data_until": end.old_data_until or 0}
        state = structs.End(**end._asdict() | old_data, has_old_data=end.old_data_until is not None)
        rest = len(choices.successors), choices.hash, choices.symmetric, segment is None
        frame = bytes(16) + bytes(Step(state, tuple(window), tuple(segment or ()), *rest))
        result = loaded.programs["policy_step"].test_run(frame)
        new = Step.from_buffer_copy(result.frame[-sizeof(Step) :]).end
        assert (result.verdict != 0) == (new.row != end.row)
        end = End._make(getattr(new, name) for name in End._fields)
        return end if new.has_old_data else end._replace(old_data_until=None)

    return step


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("successors", [rotations(2), rotations(3)])
def test_every_step_that_the_model_takes(in_kernel, symmetric, successors):
    choices, steps = Choices(successors, symmetric, 1), set()
    for dead in faults(choices):
        for sizes, spurious in ((2, 1), 0), ((2, 0), 1):
            steps |= explore(Scenario(choices, dead, sizes, spurious=spurious)).steps
    assert len(steps) > 300
    for end, choices, arguments, expected in steps:
        assert in_kernel(end, choices, *arguments) == expected


@pytest.mark.parametrize("seed", range(4))
def test_random_steps_with_many_rows_and_numbers_that_wrap(in_kernel, seed):
    draw = random.Random(seed)

    def number():
        return (draw.randint(-3, 3) + draw.choice([0, 0, 0, 0, 2**24, 2**31])) % WORD

    for count in 1, 2, 5, 33, 64:
        successors = tuple(
            tuple(row for row in range(count) if row != own and draw.random() < 0.7)
            for own in range(count)
        )
        end = End.on(draw.randrange(count))
        for _ in range(500):
            choices = Choices(successors, draw.random() < 0.7, draw.getrandbits(32))
            row = draw.choice(
                [end.row, end.peer_row, end.previous_row, draw.randrange(count), NO_ROW]
            )
            arguments = [Window(number(), number(), number())]
            if draw.random() < 0.7:
                rest = draw.randrange(3), number(), number(), draw.random() < 0.2
                arguments.append(Segment(row, number(), number(), *rest))
            rule = policy.on_segment if len(arguments) == 2 else policy.on_timeout
            expected = rule(end, choices, *arguments)
            assert in_kernel(end, choices, *arguments) == expected
            end = policy.on_send(expected, number())
