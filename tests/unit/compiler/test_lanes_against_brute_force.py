"""The proof of lanes beside a list of every path, as any hashes and member orders could give."""

from dataclasses import replace
from itertools import permutations, product

from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.compiler import compile_fabric
from pecmp.ecmp.groups import GroupFitter
from pecmp.ecmp.hop_rows import HopRows
from pecmp.ecmp.lanes.graph import RouteGraph
from pecmp.ecmp.lanes.search import Search
from pecmp.ecmp.shortest import shortest_routing
from pecmp.topology import OffsetScheme
from pecmp.verify import Check, Guarantee, verify
from pecmp.weights import Algorithm
from tests.unit.compiler.fabrics import irregular_fabrics, rerouted, with_row

FABRICS = irregular_fabrics(offsets=OffsetScheme.LANES)


def every_path(plan, node, dst, selector):
    """Each as the set of its switches and links."""
    if node == dst:
        return [frozenset()]
    ports = [plan.topology.ports[node][i] for i in set(plan.route(node, dst).matrix.row(selector))]
    return [
        rest | {id(port.link), port.peer} - {dst}
        for port in ports
        for rest in every_path(plan, port.peer, dst, selector)
    ]


def gaps(plan):
    """The pairs for which a fault that has a way round can hit a flow in both lanes of a move."""
    selectors, one_way, either_way = plan.selectors, set(), set()
    for src, dst in permutations(plan.topology.destination_index, 2):
        there, back = (
            [every_path(plan, *ends, selector) for selector in selectors.offsets]
            for ends in ((src, dst), (dst, src))
        )
        unavoidable = frozenset.intersection(*(path for own in there for path in own))
        for lane in selectors.lanes:
            [successor] = selectors.successors[lane]
            for paths, found in (there, one_way), (there, either_way), (back, either_way):
                if any(a & b - unavoidable for a, b in product(there[lane], paths[successor])):
                    found |= {(src, dst), (dst, src)}
    return one_way, either_way


def assert_agrees(plan):
    (one_way, either_way), report = gaps(plan), verify(plan)
    is_false = any(plan.route(*pair).symmetric for pair in either_way)
    assert {finding.check for finding in report.failures} == ({Check.ESCAPE} if is_false else set())
    if report.ok and plan.selectors.lanes:
        assert (report.guarantee is Guarantee.PARTIAL) == bool(one_way)
        assert report.guarantee is not Guarantee.FIRST_RTO or not either_way
    return report, either_way


@settings(max_examples=25)
@given(FABRICS)
def test_compiled_plans(topology):
    report, either_way = assert_agrees(plan := compile_fabric(topology))
    assert report.ok
    assert either_way or not plan.selectors.lanes or report.guarantee is Guarantee.FIRST_RTO


@settings(max_examples=40)
@given(FABRICS, st.booleans(), st.data())
def test_plans_with_one_lane_overwritten(topology, hosts_follow, data):
    plan = compile_fabric(topology)
    routes = ((n, h.name, plan.route(n, h.name)) for n in topology.nodes for h in topology.hosts)
    forks = [(n, h, r.matrix.rows[0]) for n, h, r in routes if n != h and r and r.matrix.row_of]
    if forks:
        node, destination, members = data.draw(st.sampled_from(forks))
        row = data.draw(st.lists(st.sampled_from(members), min_size=1, max_size=2))
        lane = data.draw(st.sampled_from(plan.selectors.lanes))
        plan = rerouted(plan, node, destination, with_row(lane, row))
    if not hosts_follow:
        routes = {
            n: tuple(replace(r, symmetric=False) for r in plan.routes[n]) for n in plan.routes
        }
        plan = replace(plan, routes=routes)
    assert_agrees(plan)


@settings(max_examples=25)
@given(FABRICS)
def test_the_search_finds_a_colouring_wherever_trying_all_does(topology):
    routing = shortest_routing(topology)
    groups = GroupFitter(topology, HopRows(topology), Algorithm.OPTIMAL).groups(routing)
    search = Search(graph := RouteGraph(topology, groups))
    switches = sorted(search.families.choosable)
    if search.mend(search.families.colouring(0), 400, {}).cost and len(switches) <= 10:
        for colours in product((0, 1), repeat=len(switches)):
            assert any(graph.meetings(graph.split(dict(zip(switches, colours, strict=True)))))
