from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp import te
from pecmp.errors import InputError, PecmpError
from pecmp.formats import load_fabric
from pecmp.te import pipeline
from pecmp.te.solution import violations
from pecmp.te.solvers.heuristics import split_demands
from pecmp.te.solvers.prices import Effort
from pecmp.te.solvers.problem import Answer
from tests.support import shared
from tests.unit.te.support import (
    G,
    assert_feasible,
    cases,
    demands,
    edge_optimum,
    fabric,
    ring_with_chords,
    solve,
)

ALL_PATHS = {"paths": "shortest", "k": 70}  # six nodes have at most 65
TRIANGLE = fabric([("a", "b", 10), ("a", "c", 10), ("b", "c", 10)])
objectives = st.sampled_from(te.Objective)


@pytest.fixture
def prices_only(monkeypatch):
    monkeypatch.setattr(pipeline, "_AUTO_EXACT_UP_TO", 0)
    monkeypatch.setattr(pipeline, "_AUTO_FALLS_BACK_UP_TO", 0)


def assert_brackets(solution, optimum):
    low, high = solution.value, solution.bound
    if solution.settings.objective == "min-mlu":
        low, high = high, low
    assert low * (1 - 1e-6) <= optimum <= high * (1 + 1e-6)


@pytest.mark.parametrize("objective", te.Objective)
@settings(max_examples=25)
@given(case=cases() | cases(most_switches=4, hosts=True))
def test_lp_with_all_paths_agrees_with_the_edge_formulation(objective, case):
    solution = solve(*case, solver="lp", objective=objective, **ALL_PATHS)
    assert solution.value == pytest.approx(edge_optimum(*case, objective), rel=1e-6)
    assert solution.gap < 1e-6


@pytest.mark.parametrize("name", ["lp", "pop", "cspf", "auto"])
@settings(max_examples=30)
@given(
    case=cases() | cases(hosts=True),
    objective=objectives,
    paths=st.sampled_from(["disjoint", "shortest", "transit"]),
    spread=st.sampled_from([0, 0.6, 1]),
)
def test_every_solver_is_feasible_and_brackets_the_optimum(name, case, objective, paths, spread):
    options = {"objective": objective, "paths": paths, "spread": spread, "gap": 0.02}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "_AUTO_EXACT_UP_TO", 0)
        patch.setattr(pipeline, "_AUTO_FALLS_BACK_UP_TO", 0)
        solution = solve(*case, solver=name, partitions=3, **options)
    assert_feasible(*case, solution)
    assert_brackets(solution, solve(*case, solver="lp", **options).value)


@pytest.mark.parametrize("objective", ["max-flow", "min-mlu"])
@pytest.mark.parametrize(("model", "spread"), [("gravity", 0), ("poisson", 0), ("bimodal", 0.5)])
def test_prices_alone_come_within_the_gap(prices_only, objective, model, spread):
    topology = ring_with_chords(24)
    wanted = te.generate_demands(topology, model, load=0.7)
    solution = solve(topology, wanted, objective=objective, spread=spread)
    assert solution.gap <= 0.005
    exact = solve(topology, wanted, objective=objective, spread=spread, solver="lp")
    assert_brackets(solution, exact.value)


def test_auto_gives_up_pricing_as_soon_as_the_gap_stalls(monkeypatch):
    topology = load_fabric(shared("cases/files/te-overload.yaml")).topology
    wanted = te.read_demands(shared("cases/files/te-overload.csv"), topology.nodes).demands
    stages, spend = [], Effort.spend
    monkeypatch.setattr(Effort, "spend", lambda *given: stages.append(spend(*given)))
    assert solve(topology, wanted, objective="max-flow").gap < 1e-6
    assert len(stages) <= 3


@pytest.mark.parametrize(
    ("gaps", "gives_up"),
    [
        ((0.5, 0.5, 0.5), False),  # too early to tell
        ((0.5, 0.5, 0.5, 0.49), True),
        ((0.4, 0.2, 0.1, 0.05), False),
        ((0.009,) * 9, False),  # nearly there
        ((0.009,) * 10, True),
    ],
)
def test_effort(gaps, gives_up):
    effort = Effort(budget=10)
    for gap in gaps:
        effort.spend(1, gap, wanted=0.005)
    assert effort.gave_up == gives_up


def test_a_plan_notes_a_missed_gap(prices_only):
    topology = ring_with_chords(8)
    wanted = te.generate_demands(topology, "uniform", load=0.8)
    solution = solve(topology, wanted, objective="max-flow", gap=0.5)
    assert 0.001 < solution.gap < 0.5

    def notes(gap):
        asked = replace(solution, settings=replace(solution.settings, gap=gap))
        return [note for note in te.implement(topology, asked).plan.notes if "optimum" in note]

    assert notes(0.5) == []
    assert notes(0.001) == [
        f"the solution is proved within {solution.gap:.2%} of the optimum, not 0.10%"
    ]


def test_the_lp_finds_a_utilisation_in_the_millions():
    topology = load_fabric(shared("cases/files/te-overload.yaml")).topology
    wanted = te.read_demands(shared("cases/files/te-overload.csv"), topology.nodes).demands
    assert solve(topology, wanted, solver="lp", objective="min-mlu").gap < 1e-6


def test_pop_takes_fewer_partitions_for_a_small_problem():
    topology = ring_with_chords(40)
    wanted = te.generate_demands(topology, "poisson", load=0.8)

    def carried(**settings):
        return solve(topology, wanted, objective="max-flow", gap=1, **settings).value

    least = 0.95 * carried(solver="lp")
    assert carried(solver="pop") > least > carried(solver="pop", partitions=16)


def test_the_default_partitions_still_read_as_a_number():
    assert te.Settings().partitions == 16


def test_auto_falls_back_on_the_lp_for_a_gap_that_prices_cannot_reach(monkeypatch):
    monkeypatch.setattr(pipeline, "_AUTO_EXACT_UP_TO", 0)
    topology = ring_with_chords(12)
    wanted = te.generate_demands(topology, "uniform", load=0.8)
    assert solve(topology, wanted, objective="max-flow", gap=0).gap < 1e-8


@pytest.mark.parametrize(
    ("objective", "gap"), [("max-flow", 0.03), ("concurrent-flow", 0.1), ("min-mlu", 0.1)]
)
def test_pop_is_near_the_optimum_on_many_small_demands(objective, gap):
    topology = ring_with_chords(30)
    wanted = te.generate_demands(topology, "uniform", load=0.7)
    assert solve(topology, wanted, solver="pop", objective=objective, partitions=4).gap < gap


def test_pop_needs_splitting_for_one_large_demand():
    wanted = demands(("a", "b", 20), ("b", "a", 0.1), ("b", "c", 0.1), ("c", "a", 0.1))
    options = {"solver": "pop", "objective": "max-flow", "partitions": 4}
    assert solve(TRIANGLE, wanted, split=0, **options).value == pytest.approx(5.3 * G)
    assert solve(TRIANGLE, wanted, split=0.75, **options).value == pytest.approx(20.3 * G)


def test_splitting_halves_the_largest_piece_each_time():
    owners, sizes = split_demands(np.array([8.0, 3.0]), 2)
    assert sorted(zip(owners, sizes, strict=True)) == [(0, 2)] * 4 + [(1, 1.5)] * 2


def test_cspf_takes_the_shortest_path_with_room_and_never_looks_back():
    solution = solve(TRIANGLE, demands(("a", "b", 7), ("c", "b", 9), ("a", "c", 1)), solver="cspf")
    assert [path.nodes for path in solution.paths()] == [("a", "b"), ("c", "b"), ("a", "c")]
    line = fabric([("a", "b", 10), ("b", "c", 10)])
    wanted = demands(("a", "c", 10), ("a", "b", 9), ("b", "c", 9))
    greedy = solve(line, wanted, solver="cspf", objective="max-flow")
    assert (greedy.value, greedy.bound) == pytest.approx((10 * G, 19 * G), rel=0.01)


def test_links_are_full_duplex_and_parallel_cables_add_up():
    topology = fabric([("a", "b", 10), ("a", "b", 5)])
    solution = solve(topology, demands(("a", "b", 99), ("b", "a", 99)), objective="max-flow")
    assert solution.carried == pytest.approx((15 * G, 15 * G))


@pytest.mark.parametrize(("spread", "direct"), [(0, 1), (0.5, 0.5), (1, 0.25)])
def test_spread_limits_a_path_to_its_share_of_capacity(spread, direct):
    topology = fabric([(a, b, 10) for a, b in combinations("abcde", 2)])
    wanted = demands(*((a, b, 1) for a, b in permutations("abcde", 2)))
    solution = solve(topology, wanted, paths="transit", spread=spread)
    flows = [path.flow for path in solution.paths() if len(path.nodes) == 2]
    assert flows == pytest.approx([direct * G] * 20)


def test_flow_takes_no_detour_that_the_objective_does_not_need():
    topology = fabric([(a, b, 10) for a, b in combinations("abcd", 2)] + [("d", "e", 1)])
    wanted = demands(*((a, b, 1) for a, b in permutations("abcd", 2)), ("d", "e", 1))
    for name in ("lp", "pop"):
        assert {len(path.nodes) for path in solve(topology, wanted, solver=name).paths()} == {2}


@pytest.mark.parametrize("objective", te.Objective)
def test_demands_twelve_orders_apart_are_all_served(objective):
    wanted = [te.Demand("a", "b", 1.5e10), te.Demand("b", "c", 0.01)]
    assert solve(TRIANGLE, wanted, objective=objective).carried == pytest.approx((1.5e10, 0.01))


@pytest.mark.parametrize("name", te.Solver)
def test_unroutable_demands_are_reported(name):
    topology = fabric([("a", "b", 1), ("c", "d", 1)], isolated=["e"])
    lost = demands(("a", "c", 2), ("e", "a", 1))
    solution = solve(topology, lost + demands(("a", "b", 1)), solver=name, objective="max-flow")
    assert solution.unroutable == tuple(lost)
    assert "2 of the demands (3Gbit/s): a to c, e to a" in solution.notes[0]
    assert solution.value > 0
    assert solve(topology, lost, solver=name, objective="max-flow").value == 0


@pytest.mark.parametrize("objective", te.Objective)
def test_no_demands_give_an_empty_solution(objective):
    solution = solve(TRIANGLE, [], objective=objective)
    assert (list(solution.paths()), solution.gap) == ([], 0)


def test_repeats_add_up_and_a_node_needs_no_path_to_itself():
    solution = solve(TRIANGLE, demands(("a", "b", 1), ("a", "b", 2), ("c", "c", 4)))
    assert solution.demands == (("a", "b", 3 * G),)
    assert "repeat a pair (1)" in solution.notes[0]
    assert "4Gbit/s from nodes to themselves" in solution.notes[1]


def test_drained_links_carry_nothing():
    topology = TRIANGLE.with_links_drained(TRIANGLE.links_between("a", "b"))
    assert [p.nodes for p in solve(topology, demands(("a", "b", 1))).paths()] == [("a", "c", "b")]


def test_only_links_that_demands_may_use_need_a_speed():
    topology = fabric([("h1", "a", None), ("a", "b", 1), ("h2", "b", None)])
    assert solve(topology, demands(("a", "b", 1))).value == 1
    with pytest.raises(InputError, match=r"2 of 3 links .* no speed.*--default-speed"):
        solve(topology, demands(("h1", "h2", 1)))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([("a", "x", 1)], {}, "no node 'x'"),
        ([("a", "b", -1)], {}, "from a to b is -1"),
        ([("a", "b", float("nan"))], {}, "from a to b is nan"),
        ([], {"spread": 50}, "spread is 50"),
        ([], {"solver": "gurobi"}, "no solver 'gurobi'"),
        ([], {"solver": "ncflow"}, "ncflow cannot solve min-mlu"),
        ([], {"solver": "ncflow", "objective": "max-flow", "spread": 0.5}, "neither a spread"),
    ],
)
def test_bad_requests_are_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        solve(TRIANGLE, demands(*rows), **options)


def test_the_check_sees_each_kind_of_fault():
    wanted = demands(("a", "b", 16))
    good = solve(TRIANGLE, wanted, objective="max-flow", spread=0.8)

    def faults(topology=TRIANGLE, asked=wanted, edges=None, flow=None, **options):
        changed = replace(
            good,
            candidates=replace(good.candidates, edges=np.array(edges or good.candidates.edges)),
            flow=np.array(flow) * G if flow else good.flow,
            settings=replace(good.settings, **options),
        )
        return " / ".join(violations(topology, asked, changed))

    ab, ac, cb = good.candidates.edges
    assert faults() == ""
    assert "not those that were asked" in faults(asked=wanted + demands(("b", "a", 1)))
    assert "negative" in faults(flow=[-1, 1])
    assert "a to b carries" in faults(flow=[11, 0], spread=0)
    assert "more than its demand" in faults(flow=[9, 9])
    assert "less than its demand" in faults(flow=[1, 1], objective="min-mlu")
    assert "spread" in faults(flow=[9, 7], spread=1)
    assert "does not join" in faults(edges=[ac, ac, cb])
    assert "has a gap" in faults(edges=[ab, ac, ab])
    assert "no link in service" in faults(TRIANGLE.with_switch_drained("c"))
    as_host = tuple(replace(node, tier=int(node.name != "c")) for node in TRIANGLE.switches)
    assert "through a host" in faults(replace(TRIANGLE, switches=as_host))


def test_an_infeasible_answer_is_never_returned(monkeypatch):
    wrong = Answer(np.array([12.0 * G, 0]), np.zeros(6))
    monkeypatch.setitem(pipeline._SOLVERS, te.Solver.LP, lambda *_: wrong)
    with pytest.raises(PecmpError, match="infeasible answer: a to b carries"):
        solve(TRIANGLE, demands(("a", "b", 12)), solver="lp", objective="max-flow")
