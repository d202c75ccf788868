from dataclasses import replace
from itertools import permutations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp import planfile, te
from pecmp.builder import build_topology
from pecmp.compiler import compile_fabric
from pecmp.compiler.implementation import ordinary_routing, port_loads
from pecmp.errors import CompileError
from pecmp.formats.uneven import SpineFree
from pecmp.te import flows as merging
from pecmp.te import tables
from pecmp.topology import TableLimits
from pecmp.verify import verify, verify_rollout
from pecmp.weights import Algorithm
from tests.unit.te.support import MESH, G, cases, demands, engineered, fabric, shares, solve


def test_paths_that_would_loop_by_destination_do_not():
    topology, wanted = fabric(MESH), demands(("a", "d", 9), ("b", "d", 3))
    solution = solve(topology, wanted, paths="transit", spread=1)
    merged = nx.DiGraph()
    for path in solution.paths():
        nx.add_path(merged, path.nodes)
    assert not nx.is_directed_acyclic_graph(merged)

    tables = te.implement(engineered(topology, wanted, spread=1), solution)
    assert tables.report.ok
    assert shares(tables.plan, "a", "hd") == {"b": 2 / 9, "c": 3 / 9, "d": 4 / 9}
    assert shares(tables.plan, "b", "hd") == {"c": 1 / 5, "d": 4 / 5}
    assert tables.max_utilisation == pytest.approx(solution.max_utilisation)
    assert "fewer paths than the spread" in tables.plan.notes[0]


def test_switches_of_one_tier_hash_apart_so_that_transit_is_not_polarised():
    def polarised(plan):
        return any(warning.check == "polarisation" for warning in verify(plan).warnings)

    wanted, options = demands(("a", "d", 12), ("b", "d", 6)), {"paths": "transit", "spread": 1}
    alike = engineered(fabric(MESH), wanted, **options)
    assert polarised(compile_fabric(alike))
    assert not polarised(compile_fabric(fabric(MESH, policy=alike.policy)))
    assert not polarised(te.implement(fabric(MESH), solve(alike, wanted, **options)).plan)
    seeded = fabric(MESH, policy=alike.policy, tier_hashes={1: {"seed": 7}})
    assert {switch.hash.seed for switch in seeded.switches} == {7}


def test_longer_cycles_are_cancelled_too():
    flows = {"a": {"b": 3, "z": 1}, "b": {"c": 2, "z": 1}, "c": {"a": 1, "z": 1}}
    merging._cancel_cycles(flows)
    assert flows == {"a": {"b": 2, "z": 1}, "b": {"c": 1, "z": 1}, "c": {"z": 1}}


@settings(max_examples=40)
@given(cases() | cases(hosts=True), st.sampled_from(te.Objective), st.sampled_from([0, 1]))
def test_tables_verify_and_load_no_link_beyond_the_solution(case, objective, spread):
    topology, wanted = case
    wanted = [d for d in wanted if d.dst in topology.destination_index]
    solution = solve(topology, wanted, objective=objective, spread=spread, paths="shortest")
    tables = te.implement(topology, solution)
    assert tables.report.failures == ()
    slack = 0.02 * solution.max_utilisation
    assert all(cable.implemented <= cable.solved + slack for cable in tables.cables)


@settings(max_examples=30)
@given(cases(hosts=True), st.integers(32, 64))
def test_tight_tables_verify_and_deliver_everything(case, members):
    topology, wanted = case
    switches = tuple(replace(s, table=TableLimits(members=members)) for s in topology.switches)
    topology = replace(topology, switches=switches)
    plan = compile_fabric(engineered(topology, wanted, spread=0.9))
    assert verify(plan).failures == ()
    wanted = [d for d in wanted if d.src.startswith("h") and d.dst.startswith("h")]
    loads = port_loads(topology, ordinary_routing(plan), wanted)
    arriving = sum(x for (node, i), x in loads.items() if topology.ports[node][i].peer[0] == "h")
    assert arriving == pytest.approx(sum(demand.rate for demand in wanted))


def test_what_has_no_demand_keeps_its_shortest_paths():
    plan = compile_fabric(engineered(fabric(MESH), demands(("a", "d", 24))))
    assert shares(plan, "a", "hd") == dict.fromkeys("bcd", 1 / 3)
    assert shares(plan, "a", "hb") == {"b": 1}
    assert shares(plan, "d", "ha") == {"a": 1}


def test_parallel_cables_share_by_speed():
    topology = fabric([("a", "b", 10), ("a", "b", 30)])
    tables = te.implement(topology, solve(topology, demands(("a", "b", 20))))
    used = [(c.solved, c.implemented, c.ecmp) for c in tables.cables if c.src == "a"]
    assert used == [pytest.approx((0.5, 0.5, 1)), pytest.approx((0.5, 0.5, 1 / 3))]


def test_a_stored_plan_is_solved_again_after_a_drain_and_can_be_rolled_out():
    topology = engineered(fabric(MESH), demands(("a", "d", 24), ("b", "c", 1)))
    ecmp, plan = compile_fabric(fabric(MESH)), compile_fabric(topology)
    stored = planfile.loads(planfile.dumps(plan)).topology
    assert compile_fabric(stored).digest == plan.digest
    drained = compile_fabric(stored.with_links_drained(stored.links_between("a", "d")), plan)
    assert shares(drained, "a", "hd") == pytest.approx({"b": 0.5, "c": 0.5}, abs=0.03)
    assert any("load the worst link to 12" in note for note in drained.notes)
    assert verify_rollout(ecmp, plan).ok
    assert verify_rollout(plan, drained).ok


def test_a_plan_notes_unroutable_demands():
    topology = fabric([("a", "b", 1), ("c", "d", 1)])
    plan = compile_fabric(engineered(topology, demands(("a", "b", 1), ("a", "c", 1))))
    assert any("unroutable" in note and "a to c" in note for note in plan.notes)


def test_a_demand_cannot_end_where_no_route_leads():
    topology = fabric([*MESH, ("a", "spine", 1)])
    with pytest.raises(CompileError, match="a demand ends at spine"):
        compile_fabric(engineered(topology, demands(("a", "spine", 1))))


def test_rebalancing_keeps_the_worst_link_near_the_solution_in_small_tables():
    mesh = SpineFree((1, 2, 3) * 3, hosts_per_rack=0, collapsed=True)
    nodes, links = mesh.parts()
    topology = build_topology(
        "m", [replace(n, table=TableLimits(members=256)) for n in nodes], links
    )
    mass = dict(zip(topology.nodes, [3, 9, 1, 2, 14, 6, 1, 4, 11], strict=True))
    wanted = [te.Demand(a, b, mass[a] * mass[b] * 20 * G) for a, b in permutations(mass, 2)]
    solution = solve(topology, wanted, paths="transit", spread=0.5)
    topology = engineered(topology, wanted, spread=0.5)

    def excess(**options):
        return te.implement(topology, solution, **options).max_utilisation / solution.value

    assert te.implement(topology, solution).report.ok
    assert excess() < 1.07 < excess(reduction=Algorithm.WCMP)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "rebalance", lambda topology, routes, *_: routes)
        assert excess() > 1.07
