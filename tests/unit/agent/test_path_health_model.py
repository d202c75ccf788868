"""Path health's decisions, on a model of a fabric in simulated time. All draws are seeded."""

import math
from itertools import product

import pytest

from pecmp_agent.health import monitor
from pecmp_agent.health.lane import FIRST_HOLD, HORIZON, LONGEST_HOLD
from pecmp_agent.health.peer import Lag, Peer, Round
from tests.unit.agent.lanes_model import Fabric

TRIPS = 0.0002, 0.002, 0.02


def warm(seconds=1.0, **shape):
    fabric = Fabric(**shape)
    fabric.run(seconds)
    return fabric


def verdicts(fabric):
    return [(change.lane, change.verdict) for change in fabric.changes]


@pytest.mark.parametrize("trip", TRIPS)
@pytest.mark.parametrize(("lanes", "paths"), [(2, 1), (2, 2), (2, 8), (4, 2), (18, 2)])
def test_a_black_hole_on_one_path_takes_just_its_lane_out(trip, lanes, paths):
    fabric = warm(0.4, trip=trip, lanes=lanes, paths=paths)
    fabric.black_hole(1, paths - 1)
    turns = paths + 1  # to come upon the path
    assert fabric.run(1, fabric.avoided) < turns * 0.0034 + 2.3 * trip + 0.003
    assert not fabric.changes
    fabric.run(HORIZON + 0.8, lambda: fabric.changes)
    assert verdicts(fabric) == [(1, "silence")]
    assert fabric.ever_avoided == {("peer0", 1)}


@pytest.mark.parametrize("longer", [lambda p: p.lane == 0, lambda p: p[1:3] == (1, 0)])
@pytest.mark.parametrize("broken", [0, 1])
def test_paths_of_unequal_length_are_no_fault_and_hide_none(longer, broken):
    fabric = Fabric(rules=[lambda probe: 0.02 * longer(probe)])
    fabric.run(3)
    assert not fabric.ever_avoided
    fabric.black_hole(broken, 0)
    assert fabric.run(1, fabric.avoided) < 0.1
    assert fabric.avoided() == {broken}


@pytest.mark.parametrize("trip", TRIPS)
@pytest.mark.parametrize("extra", [0, 0.01])
def test_light_loss_takes_a_lane_out_until_it_ends(trip, extra):
    fabric = Fabric(trip=trip, rules=[lambda probe: extra * (probe[1:3] == (0, 1))])
    fabric.run(1)
    fabric.lose(0.05, lambda probe: probe[1:3] == (0, 1))
    assert fabric.run(5, lambda: fabric.changes) < 3
    fabric.run(2 * FIRST_HOLD)
    assert verdicts(fabric) == [(0, "loss")]
    fabric.rules.pop()
    assert fabric.run(10, lambda: not fabric.avoided()) > FIRST_HOLD
    assert verdicts(fabric) == [(0, "loss"), (0, None)]


@pytest.mark.parametrize("probability", [0.001, 0.05, 0.3])
def test_loss_that_all_lanes_share_takes_none_out(probability):
    fabric = warm()
    fabric.lose(probability)
    fabric.run(5)
    assert fabric.tally.missed
    assert not fabric.changes


@pytest.mark.parametrize("loss", [0, 0.05, 0.6])
@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_full_queue_takes_no_lane_out(loss, from_the_start):
    fabric = Fabric() if from_the_start else warm()
    fabric.rules.append(lambda probe: (probe[1:3] == (0, 0)) * fabric.draw.uniform(0.019, 0.02))
    fabric.lose(loss, lambda probe: probe[1:3] == (0, 0))
    fabric.run(1)
    # Nothing can tell a queue that forms at once from a black hole, until it gives up a probe.
    assert fabric.tally.detours <= (0 if from_the_start else 1)
    fabric.ever_avoided.clear()
    fabric.run(8)
    assert not fabric.changes
    assert not fabric.ever_avoided


def test_traffic_is_back_as_soon_as_a_sudden_queue_gives_up_a_probe():
    fabric = warm()
    fabric.rules.append(lambda probe: 0.02 * (probe.lane == 0))
    fabric.run(1, fabric.avoided)
    assert fabric.run(1, lambda: not fabric.avoided()) < 0.04


@pytest.mark.parametrize(("idle", "warms_up"), [(0, False), (monitor.IDLE_AFTER, True)])
def test_new_lanes_need_no_second_warm_up_unless_the_traffic_pauses(idle, warms_up):
    fabric = warm()
    fabric.monitor.close()
    fabric.lanes = 4
    fabric.monitor = monitor.Monitor(fabric, fabric.lanes, fabric.tally, fabric.monitor.lag)
    fabric.black_hole(0)
    fabric.stall(idle)
    fabric.monitor.on_traffic("peer0")
    assert (fabric.run(1, fabric.avoided) > 0.02) == warms_up
    assert fabric.avoided() == {0}


def test_a_stalled_cpu_at_either_end_takes_no_lane_out():
    fabric, resumes_at = warm(), 0.0
    fabric.rules.append(lambda probe: max(resumes_at - probe.sent, 0))
    for seconds in [0.001, 0.004, 0.03, 0.3, 1.5] * 2:
        resumes_at = fabric.time + seconds
        fabric.run(seconds + 0.0107)
        fabric.stall(seconds)
        fabric.run(0.0107)
    assert not fabric.ever_avoided


def test_a_dead_peer_takes_no_lane_out_and_is_asked_ever_less_often():
    fabric = warm()
    fabric.black_hole(None)
    fabric.run(5)
    before = len(fabric.sent)
    fabric.run(10)
    assert 0 < len(fabric.sent) - before <= 5
    fabric.rules.clear()
    fabric.run(3)
    assert not fabric.ever_avoided
    fabric.black_hole(0)
    assert fabric.run(1, fabric.avoided) < 0.01


def test_when_the_last_good_lane_dies_a_lossy_one_takes_over():
    fabric = warm()
    fabric.lose(0.1, lambda probe: probe.lane == 0)
    fabric.run(5, lambda: fabric.changes)
    fabric.black_hole(1)
    fabric.run(2)
    assert fabric.avoided() == {1}
    assert verdicts(fabric) == [(0, "loss"), (0, None), (1, "silence")]


def test_flows_stay_put_when_the_other_lane_is_no_better_and_leave_when_it_is():
    fabric = warm(paths=4)
    fabric.black_hole(0, 0)
    fabric.run(1)
    fabric.black_hole(1, 0)
    fabric.run(1)
    assert fabric.ever_avoided == {("peer0", 0)}
    fabric.black_hole(1)
    fabric.run(1)
    assert fabric.avoided() == {1}


def test_each_relapse_doubles_the_hold():
    fabric = warm()
    for hold in FIRST_HOLD, 2 * FIRST_HOLD, 4 * FIRST_HOLD:
        fabric.black_hole(0, 0)
        fabric.run(1.5)
        fabric.rules.clear()
        assert fabric.run(60, lambda: not fabric.avoided()) == pytest.approx(hold, abs=0.05)


@pytest.mark.parametrize("peers", [100, 1000])
def test_a_fault_that_many_peers_share_is_found_toward_all_at_once(peers):
    fabric = warm(peers=peers, seconds=2)
    fabric.black_hole(0, 0)
    assert fabric.run(1, lambda: len(fabric.ever_avoided) >= 0.98 * peers) < 0.06
    assert fabric.run(30, lambda: fabric.changes) < (1 if peers == 100 else 20)


def test_a_timeout_spares_a_peer_the_wait_for_its_turn():
    waits = []
    for is_told in False, True:
        fabric = warm(peers=100, seconds=1.5)
        fabric.black_hole(0, peer="peer99")
        if is_told:
            fabric.monitor.on_timeout("peer99")
        waits.append(fabric.run(3, lambda fabric=fabric: fabric.ever_avoided))
        assert fabric.ever_avoided == {("peer99", 0)}
    assert waits[1] < 0.005 < 0.5 < waits[0]


@pytest.mark.parametrize("peers", [1, 100, 1000])
def test_the_budget_holds_for_any_number_of_peers_and_idle_ones_cost_nothing(peers):
    fabric = warm(peers=peers, seconds=2)
    share = monitor.CPU_SHARE_FOR_FEW if peers == 1 else monitor.CPU_SHARE
    assert len(fabric.sent) == pytest.approx(2 * share / fabric.monitor.round_cost, abs=2)
    fabric.fall_silent()
    fabric.run(monitor.IDLE_AFTER + 2.1)
    assert not fabric.monitor.peers
    assert fabric.monitor.step() == math.inf


def test_dear_rounds_slow_the_pace_only_if_they_overspend_the_budget():
    watcher = Fabric().monitor
    cost = watcher.round_cost
    watcher.on_measured(3 * cost, turn=0.1)
    assert watcher.round_cost == cost
    watcher.on_measured(3 * cost, turn=monitor.SHORTEST_TURN)
    assert cost < watcher.round_cost < 3 * cost


def test_trouble_has_a_budget_too():
    fabric = warm(peers=300, seconds=0.5)
    fabric.lose(0.3)
    fabric.run(5)
    turns = 5.5 * monitor.CPU_SHARE / fabric.monitor.round_cost
    most = turns + monitor.EXTRAS_AT_ONCE + 5 * monitor.EXTRAS_PER_SECOND
    assert 2 * turns < len(fabric.sent) <= most


def test_a_lane_toward_a_peer_that_falls_idle_is_given_back():
    fabric = warm()
    fabric.black_hole(0)
    fabric.run(2)
    fabric.fall_silent()
    fabric.run(monitor.IDLE_AFTER_TROUBLE + 1)
    assert verdicts(fabric) == [(0, "silence"), (0, None)]
    assert not fabric.findings


# What becomes of a round's probes, by lane: answered, lost, or answered after 50 ms.
_ROUNDS = ["..", "x.", ".x", "xx", "~.", "x~"]


@pytest.mark.parametrize("pace", [0.002, 0.2])
def test_every_history_of_a_few_spells(pace):
    """Whatever came before, no lane is blamed without a loss, one is left, and all return."""
    for history in product(_ROUNDS, repeat=3):
        peer, answers, now = Peer("peer", 2, Lag()), [], 0.0

        def play(fates, pause, peer=peer, answers=answers):
            nonlocal now
            variants = peer.next_variants()
            answers.append([{".": 1e-4, "~": 0.05}.get(f, math.inf) for f in fates] * len(variants))
            peer.on_sent(Round(len(answers) - 1, now, variants))
            now += pause
            peer.catch_up(
                lambda r: [int(t * 1e9) if r.sent + t <= now else 0 for t in answers[r.number]], now
            )

        play("..", 0.001)
        play("..", 1)
        accused = set()
        for fates in history:
            accused |= {lane for lane in (0, 1) if fates[lane] == "x" != fates[1 - lane]}
            for _ in range(8):
                play(fates, pace)
                assert len(peer.finding.avoided) < 2, history
                assert peer.finding.verdicts.keys() <= accused, history
        for _ in range(5):
            play("..", LONGEST_HOLD)
        assert not peer.finding.shunned, history
