from collections import Counter
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.formats.schedules import (
    ScheduleFile,
    ScheduleKind,
    format_schedule,
    generate,
    parse_schedule,
    random_schedule,
    read_schedule,
    round_robin,
)
from pecmp.ucmp.study import load_rotor

CLEAN = "8 2 1 4\n3 50000000 10000\n1 0 3 2\n2 3 0 1\n3 2 1 0\n"


def parse(text):
    return parse_schedule(text, "s.txt")


@given(st.sampled_from(ScheduleKind), st.integers(2, 15), st.integers(1, 5), st.integers(0, 9))
def test_generated_schedules_join_every_pair_and_read_back(kind, tors, uplinks, seed):
    schedule = generate(kind, tors, uplinks, seed)
    met = Counter((a, b) for peers in schedule.peers for a, own in enumerate(peers) for b in own)
    assert {met[pair] for pair in permutations(range(tors), 2)} <= set(range(1, uplinks + 1))
    assert (schedule.slices - 1) * uplinks < tors - 1 + tors % 2
    content = ScheduleFile(schedule, 2, 50, 1)
    assert parse(format_schedule(content)) == content


def test_a_seed_names_one_schedule():
    assert random_schedule(12, 3, 1) == random_schedule(12, 3, 1) != random_schedule(12, 3, 2)


@pytest.mark.parametrize(
    ("tors", "uplinks", "cause"),
    [(1, 1, "1 ToRs"), (8, 0, "0 uplinks"), (10**9, 4, "1000000000 ToRs"), (1024, 2, "groups")],
)
def test_generators_refuse_sizes_beyond_the_limits(tors, uplinks, cause):
    with pytest.raises(InputError, match=cause):
        round_robin(tors, uplinks)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("2 3 0 1", "2 3 1 1", 4, "one-sided circuit: uplink 0 of ToR 0 leads to ToR 2, whose"),
        ("2 3 0 1", "2 3 2 1", 4, "whose uplink 0 is idle"),
        ("3 2 1 0", "3 2 1 4", 5, "unknown ToR 4"),
        ("3 2 1 0", "3 2 1 -2", 5, "unknown ToR -2"),
        ("3 2 1 0", "0 2 1 3", 5, "ToRs 0 and 3 never connect"),
        ("2 3 0 1", "1 0 3 2", 4, "ToRs 0 and 2 never connect"),
        ("3 50000000 10000\n1 0 3 2", "2 50000000 10000", 2, "ToRs 0 and 1 never connect"),
        ("2 3 0 1", "2 3 0", 4, "slice 1 has 3 peers instead of 4"),
        ("2 3 0 1", "\n# note\n2 3 0 1 1", 6, "slice 1 has 5 peers instead of 4"),
        ("3 2 1 0\n", "", 2, "promises 3 slices, but 2 rows follow"),
        ("3 2 1 0\n", "3 2 1 0\n0 1\n", 6, "a row beyond the 3 slices"),
        ("2 3 0 1", "2 3 O 1", 4, "'O' is not a whole number"),
        ("2 3 0 1", "2 3 0 " + "1" * 5000, 4, "is not a whole number"),
        ("8 2 1 4", "8 2 1", 1, "this header has 3 numbers"),
        ("8 2 1 4", "9 2 1 4", 1, "have 8 hosts, not 9"),
        ("8 2 1 4", "8 2 1 999999999", 1, "cannot have 999999999 ToRs"),
        ("3 50000000", "0 50000000", 2, "cannot have 0 slices"),
        ("3 50000000", "3 -5", 2, "-5 is negative"),
        (CLEAN, "", 1, "this header has 0 numbers"),
    ],
)
def test_an_inconsistent_schedule_is_refused_with_its_line(old, new, line, cause):
    with pytest.raises(InputError) as caught:
        parse(CLEAN.replace(old, new))
    assert [(p.file, p.line) for p in caught.value.problems if cause in p.cause] == [
        ("s.txt", line)
    ]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", " \r\n\r\n").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.replace(" ", ", ").replace("\n", ",,\n").encode(),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}").strip().encode(),
        ("# four ToRs: one uplink\n" + CLEAN).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, data):
    (tmp_path / "s.txt").write_bytes(data)
    assert read_schedule(tmp_path / "s.txt") == parse(CLEAN)


def test_minus_one_is_an_idle_uplink():
    assert parse("2 1 2 2\n1 1 0\n1 -1 0 -1").schedule.peers == (((1, 0), (0, 1)),)


@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 4), st.text("0123 \n-#,x²", max_size=4) | st.text()
)
def test_any_damage_is_read_consistently_or_refused_with_a_line(at, length, insert):
    try:
        schedule = parse(CLEAN[:at] + insert + CLEAN[at + length :]).schedule
    except InputError as error:
        problems = error.problems
    else:
        problems = ()
        for peers in schedule.peers:
            assert all(peers[b][k] == a for a, own in enumerate(peers) for k, b in enumerate(own))
    assert all(problem.line and problem.remedy for problem in problems)


def test_the_routes_that_follow_a_simulators_schedule_are_skipped(tmp_path):
    schedule, notes = "4 1 1 4\n3 50000000 0\n1 0 3 2\n2 3 0 1\n3 2 1 0\n", []
    (path := tmp_path / "s.txt").write_text(schedule + "0\n0 1 1\n")
    spec, _ = load_rotor(path, notes.append)
    assert spec.optics.schedule.slices == 3
    assert notes == [f"{path}: ignored the routes from line 6 on; pecmp finds its own"]
    assert read_schedule(path).schedule == spec.optics.schedule
    path.write_text(schedule + "1 0 3 2\n")
    with pytest.raises(InputError, match="a row beyond the 3 slices"):
        load_rotor(path, notes.append)
