"""The agent's logic that needs no kernel."""

import socket
from itertools import pairwise

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.formats import load_fabric
from pecmp.paths import hop_paths
from pecmp_agent.bpf import structs
from pecmp_agent.bpf.encoding import Timers, timers
from pecmp_agent.events import EventLog
from pecmp_agent.library.watchdog import Sample, StallDetector
from pecmp_agent.settings import Match, Mode, Settings, Steering, parse_ports, parse_rule
from pecmp_agent.steering import choose, spread
from tests.support import FABRICS, pecmp


@pytest.fixture(scope="module")
def paths():
    return hop_paths(compile_fabric(load_fabric(FABRICS / "three-tier.yaml").topology), "h1", "h4")


def test_neighbours_in_the_spread_order_share_no_leaf_or_spine(paths):
    ordered = spread(paths)
    assert len(ordered) == len(set(ordered)) == 4
    for one, other in pairwise([*ordered, ordered[0]]):
        assert not set(one.nodes[2:-2]) & set(other.nodes[2:-2])


def test_a_pin_stays_put_while_its_path_exists(paths):
    pin = Steering(Mode.PIN, "h4", ("leaf1",))
    (chosen,) = choose(pin, paths)
    assert "leaf1" in chosen.nodes
    for gone in paths:
        (now,) = choose(pin, [path for path in reversed(paths) if path != gone])
        assert "leaf1" in now.nodes
        assert (now == chosen) == (gone != chosen)
    assert choose(Steering(Mode.PIN, "h4", ("leaf1", "leaf2")), paths) == []


def test_a_rule_is_read_in_any_case_and_spacing():
    rule = parse_rule(Mode.PIN, "TO = fd00::2, protocol=UDP, port=53, via=a, via=b")
    assert rule == Steering(Mode.PIN, "fd00::2", ("a", "b"), match=Match(17, 53))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("via=leaf1", "to is missing"),
        ("to=h2", "via is missing"),
        ("to=h2,to=h3,via=a", "to is given twice"),
        ("to=h2,via=a,leaf2", "'leaf2' is not understood"),
        ("to=h2,via=a,protocol=sctp", "neither tcp nor udp"),
        ("to=h2,via=a,port=65536", "is not a port"),
    ],
)
def test_a_bad_rule_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_rule(Mode.PIN, text)


def test_two_rules_for_the_same_traffic_are_refused():
    rules = parse_rule(Mode.PIN, "to=h2,via=a"), parse_rule(Mode.SPRAY, "to=h2")
    with pytest.raises(InputError, match="two rules match the same traffic to h2"):
        Settings(rules=rules)


@pytest.mark.parametrize("text", ["", "0", "65536", "9-3", "1-2-3", "http", "-5", "9" * 5000])
def test_a_bad_port_is_refused(text):
    with pytest.raises(InputError, match="is not a port"):
        parse_ports(text)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "--cgroup is missing"),
        (("--no-bpf", "--min-rto", "1s"), "1000ms is out of range"),
        (("--no-bpf", "--prefix", "10.0.0.1/8"), "has host bits set"),
        (("--no-bpf", "--balance"), "--no-bpf"),
    ],
)
def test_the_command_refuses_bad_options_before_it_does_anything(arguments, cause, tmp_path):
    controller = "--controller", f"unix:{tmp_path}/absent.sock"
    assert cause in pecmp("agent", *controller, "--node", "h1", *arguments, code=2).stderr


def test_timers_keep_the_ack_delay_within_the_rto_and_connect_as_patient():
    assert timers(0.005, jiffy=0.004) == Timers(2, 2, 13, 5)
    assert timers(0.005, jiffy=0.001) == Timers(5, 3, 50, 5)
    assert timers(0.2, jiffy=0.004) == Timers(50, 25, 250, 0)


def test_a_slow_reader_of_the_event_log_learns_what_it_missed():
    log = EventLog("h1", capacity=4)
    log.extend([bytes(structs.Event(time=n * 10**9)) for n in range(10)])
    page = log.read(after=1, limit=3)
    assert ([e.time for e in page.events], page.cursor, page.dropped) == ([6, 7, 8], 9, 5)
    page = log.read(page.cursor, limit=3)
    assert ([e.time for e in page.events], page.cursor, page.dropped) == ([9], 10, 0)


def verdicts(*samples):
    detector = StallDetector(Sample())
    return [detector.should_move(sample, now) for now, sample in enumerate(samples)]


def test_the_detector_moves_once_for_each_unanswered_retransmission():
    first, second = Sample(timeouts=1), Sample(timeouts=2)
    assert verdicts(first, first, first, second, second) == [False, True, False, False, True]
    assert verdicts(first, Sample(), Sample()) == [False] * 3


def test_the_detector_gives_each_new_row_one_duplicate_to_answer():
    duplicates = (Sample(segments_received=n) for n in (1, 2, 3))
    assert verdicts(*duplicates) == [True, False, True]
    assert not any(verdicts(*(Sample(segments_received=n, bytes_received=n) for n in (1, 2))))


def test_samples_read_the_kernels_fields():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as server,
    ):
        client.send(b"12345")
        server.recv(5)
        sample = Sample.of(server)
    assert (sample.bytes_received, sample.timeouts, sample.out_of_order) == (5, 0, 0)
    assert sample.segments_received >= 1
    assert sample.rtt_us > 0
