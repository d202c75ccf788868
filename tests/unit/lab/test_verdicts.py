"""Each experiment's verdict, on figures that show its effect and on figures that do not."""

import math
import random
from collections import Counter
from types import SimpleNamespace

import pytest

from pecmp import te as engineering
from pecmp.formats import parse_fabric
from pecmp.paths import HopPath
from pecmp_lab.experiments import heal, multipath, probe, segment_routing, spray, te, ucmp, wcmp
from pecmp_lab.experiments.balance import trials
from pecmp_lab.experiments.balance.report import BASELINES, Ratio, Runs, report
from pecmp_lab.experiments.comparison import ECMP, PECMP
from pecmp_lab.faults import Blackhole
from pecmp_lab.workloads.flow_sizes import FlowSizes
from tests.unit.te.support import MESH, fabric


def balance(slowdown=1.0, repaths=5, same_path=0, delay=0.001):
    def runs(scale, **counts):
        times = (scale * draw.uniform(0.95, 1.05) for _ in range(12))
        own = [trials.Trial([(1000, t)], [1e6], [delay], changes=5, **counts) for t in times]
        return Runs(own, {("sizes", 0.5): own})

    draw = random.Random(1)
    schemes = {other: runs(1, repaths=5 * (other != ECMP)) for other in BASELINES}
    return report({**schemes, PECMP: runs(slowdown, repaths=repaths, same_path=same_path)}, 1, {})


def healing(hit=0, hit_alone=9, to_restore=1.0):
    own = {
        heal._ALONE: [heal._Trial("a", new_flows_hit=hit_alone)],
        heal._HEALING: [heal._Trial("a", ["a"], 1.0, hit, to_restore)],
    }
    return heal._report(fabric(MESH), own, SimpleNamespace(versions=[], refusals=[]))


def subflows(disjoint=8, survived=8):
    counts = {
        multipath.RANDOM: multipath._Counts(8, 4, 6),
        PECMP: multipath._Counts(8, disjoint, survived),
    }
    kinds = multipath.GROUP, multipath.MPTCP
    return multipath._report({(k, s): counts[s] for k in kinds for s in counts}, "f", ["a"], 8)


def pins(through=1, lost=4):
    stages = {"at first": (0.5, through, 0), "a drained": (0, 0, lost)}
    return segment_routing._report(stages, "a", 4)


def spraying(counts=(5, 5), at_random=(3, 7)):
    own = {spray.RANDOM: spray._Trial(list(at_random), [1]), PECMP: spray._Trial(list(counts), [1])}
    return spray._report(own, [HopPath(1, (), (port,)) for port in "ab"], 10, {})


def engineered(load=0.8, delivered=1.0):
    demand, cable = engineering.Demand("a", "b", 1), ("a", "to-b")
    cables = [engineering.CableUse("a", "b", "to-b", 0.8, 0.8, 1.9)]
    ecmp, ours = te._Trial({demand: 0.6}, {cable: 1}), te._Trial({demand: delivered}, {cable: load})
    return te._result(fabric(MESH), cables, ecmp, ours)


def rotor(seconds=1, hops=1):
    def trial(seconds, hops):
        sent = Counter({(0, hops): 1})
        counters = ucmp.TorCounters(sent, sent, Counter(sent_packets=1))
        return ucmp._Trial([seconds], counters, [1], counters, [])

    own = {"UCMP": trial(seconds, hops), **dict.fromkeys(("direct", "VLB", "KSP"), trial(2, 2))}
    spec = parse_fabric(ucmp.FABRIC).topology.rotor
    return ucmp._report(spec, ucmp._Load(1, 1, 1, False), own)


def weighted(rates=(4, 5), light=100):
    ecmp = wcmp._Trial([1, 8], {"a": 0.5, "b": 0.5}, Counter(a=200, b=200))
    ours = wcmp._Trial(list(rates), {"a": 0.25, "b": 0.75}, Counter(a=light, b=400 - light))
    fork = wcmp._Fork("ha", "a", "hb")
    return wcmp._result({"ECMP": ecmp, "WCMP": ours}, fabric(MESH), fork, judge_rates=True)


FAILURES = {
    balance: {"slowdown": 1.2, "repaths": 0, "same_path": 1, "delay": 0.5},
    healing: {"hit": 1, "hit_alone": 0, "to_restore": math.inf},
    subflows: {"disjoint": 4, "survived": 7},
    pins: {"through": 0.75, "lost": 3},
    spraying: {"counts": (0, 0), "at_random": (5, 5)},
    engineered: {"load": 1.0, "delivered": 0.6},
    rotor: {"seconds": 3, "hops": 2},
    weighted: {"rates": (1, 9), "light": 200},
}


@pytest.mark.parametrize("result", FAILURES)
def test_a_verdict_holds_on_good_figures_and_fails_on_each_bad_one(result):
    assert result().ok
    assert [key for key, value in FAILURES[result].items() if result(**{key: value}).ok] == []


@pytest.mark.parametrize(
    ("named", "right"), [("a", True), ("", False), ("b", False), ("ab", False)]
)
def test_probes_must_name_the_fault_and_no_other(named, right):
    suspects = [SimpleNamespace(nodes=[node], fault=number) for number, node in enumerate(named)]
    assert probe._is_right([Blackhole("a")], SimpleNamespace(suspects=suspects)) == right


def test_balance_tells_a_gain_from_noise():
    assert "a gain" in balance(slowdown=0.9).summary
    assert "a gain" not in balance().summary
    # The logarithms are 1, 2 and 3, and t is 4.303 for two degrees of freedom.
    ratio = Ratio.of([math.e, math.e**2, math.e**3], [1, 1, 1])
    margin = 4.303 / math.sqrt(3)
    assert list(map(math.log, ratio)) == pytest.approx([2, 2 - margin, 2 + margin], abs=1e-3)


def test_a_move_onto_the_same_path_is_told_from_a_lost_packet_or_an_idle_label():
    def way(via, dscp=0, last="b"):
        packet = SimpleNamespace(dscp=dscp)
        return SimpleNamespace(packet=packet, nodes=("a", last), ports=(via,))

    assert trials.stayed([way(1), way(1), way(2, last="x"), way(2)], "b", True) == [True, False]
    assert trials.stayed([way(1), way(1), way(2, dscp=3)], "b", False) == [False]


@pytest.mark.parametrize("seconds", [5, 500])
def test_arrivals_offer_the_load_that_was_asked_for(seconds):
    sizes = FlowSizes("s", ((1e3, 0), (1e4, 0.9), (1e6, 1)))
    drawn = trials.poisson("ab", "cd", sizes, 500_000, 2e7, seconds, random.Random(1))
    starts, sent = zip(*(flow for own in drawn.values() for flow in own), strict=True)
    assert len(sent) <= trials.MOST_FLOWS
    assert 8 * sum(sent) / max(starts) == pytest.approx(2e7, rel=0.05)
