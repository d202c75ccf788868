"""When the delay line lets each frame go."""

from random import Random

from pecmp_lab.delay import schedule
from pecmp_lab.delay.schedule import Latency, Schedule


def line(**latency):
    made = Schedule(Random(1))
    made.latencies = {1: Latency(**latency)}
    return made


def departures(made):
    """Each frame, with the time at which it leaves."""
    found = {}
    while (due := made.next_due) is not None:
        assert not list(made.release(due - 1))
        found |= dict(made.release(due))
    return found


def test_a_port_delays_only_its_own_frames():
    made = line(delay=500)
    made.hold("slow", 60, 1, 1000)
    made.hold("fast", 60, 2, 1001)
    assert departures(made) == {"fast": 1001, "slow": 1500}


def test_jitter_fills_its_range_and_reorders_only_if_asked():
    for reorder in (False, True):
        made = line(delay=500, jitter=400, reorder=reorder)
        for left_at in range(0, 300_000, 300):
            made.hold(left_at, 60, 1, left_at)
        left = departures(made)
        delays = [due - left_at for left_at, due in left.items()]
        assert 100 <= min(delays) < 150 < 850 < max(delays) <= 900
        assert (list(left) != sorted(left)) == reorder


def test_a_shorter_delay_does_not_overtake_a_longer_one():
    made = line(delay=500)
    made.hold("b", 60, 1, 0)
    made.latencies = {}
    made.hold("a", 60, 1, 1)
    assert list(departures(made).items()) == [("b", 500), ("a", 500)]


def test_a_full_line_refuses_frames_until_some_leave():
    made = line(delay=500)
    assert made.hold("huge", schedule.MAX_HELD_BYTES, 1, 0)
    assert not made.hold("more", 60, 1, 0)
    assert list(made.release(500)) == [("huge", 500)]
    assert made.hold("more", 60, 1, 500)
