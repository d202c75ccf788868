"""The verifier beside a search of every pair, every hash value and every move."""

from itertools import permutations, product
from math import lcm

from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.compiler import compile_fabric
from pecmp.paths import hop_paths
from pecmp.topology import OffsetScheme
from pecmp.verify import Check, Guarantee, verify
from tests.unit.compiler.fabrics import irregular_fabrics, rerouted, with_row


class Walker:
    """Follows the tables toward one host. A hash is named by its text, a link by its two ends."""

    def __init__(self, plan, dst):
        self.dst, self.hosts, self.steps = dst, plan.topology.destination_index, {}
        for name, node in plan.topology.nodes.items():
            if route := plan.route(name, dst):
                ports = [
                    (p.peer, frozenset([(name, p.name), (p.peer, p.peer_port)]))
                    for p in plan.topology.ports[name]
                ]
                self.steps[name] = str(node.hash), route.matrix, ports

    def walk(self, node, selector, hashes):
        """The switches and links crossed, or None if the packet does not arrive."""
        crossed = []
        while node != self.dst:
            if node not in self.steps or node in crossed or (crossed and node in self.hosts):
                return None
            spec, matrix, ports = self.steps[node]
            row = matrix.row(selector)
            peer, link = ports[row[hashes.get(spec, 0) % len(row)]]
            crossed += [node, link]
            node = peer
        return frozenset(crossed[1:])


def hash_values(*walkers):
    periods = {}
    for spec, matrix, _ in (step for walker in walkers for step in walker.steps.values()):
        periods[spec] = lcm(periods.get(spec, 1), *map(len, matrix.rows))
    return [dict(zip(periods, own, strict=True)) for own in product(*map(range, periods.values()))]


def brute_force(plan):
    selectors = plan.selectors
    moves = [(s, t) for s in selectors.offsets for t in selectors.successors[s]]
    moves = [move for move in moves if move[0] or 0 in selectors.start]
    found = {"arrives": True, "escapes": True, "false symmetry": False, "single points": set()}
    toward = {host.name: Walker(plan, host.name) for host in plan.topology.hosts}
    for src, dst in permutations(toward, 2):
        values = hash_values(toward[src], toward[dst])
        paths = [[toward[dst].walk(src, s, h) for s in selectors.offsets] for h in values]
        if any(None in own for own in paths):
            return {"arrives": False}
        unavoidable = frozenset.intersection(*(path for own in paths for path in own))
        found["single points"] |= {
            frozenset([part] if isinstance(part, str) else dict(part)) for part in unavoidable
        }
        if any(own[s] & own[t] != unavoidable for own in paths for s, t in moves):
            found["escapes"] = False
        if plan.route(src, dst).symmetric:
            pairs = (
                (h, s, own[s]) for h, own in zip(values, paths, strict=True) for s in dict(moves)
            )
            found["false symmetry"] |= any(toward[src].walk(dst, s, h) != p for h, s, p in pairs)
    return found


def assert_agrees(plan):
    truth, report = brute_force(plan), verify(plan)
    if not truth["arrives"]:
        assert Check.REACH in {finding.check for finding in report.failures}
        return
    if any("can loop" in finding.message for finding in report.failures):
        return  # rows that loop only when mixed: a port going down would mix them
    gaps = [f for f in report.failures + report.warnings if "does not escape" in f.message]
    assert (not gaps) == truth["escapes"]
    assert {frozenset(fault.nodes) for fault in report.single_points} == truth["single points"]
    if truth["false symmetry"]:
        assert Check.SYMMETRY in {finding.check for finding in report.failures}
    for finding in gaps:
        before, after = finding.example.paths
        assert set(finding.example.fault.nodes) <= set(before) & set(after)


@settings(max_examples=40)
@given(irregular_fabrics(offsets=OffsetScheme.SPREAD))
def test_compiled_plans(topology):
    plan = compile_fabric(topology)
    assert_agrees(plan)
    report = verify(plan)
    assert {finding.check for finding in report.failures} <= {Check.ESCAPE}
    if report.guarantee is Guarantee.FIRST_RTO:
        assert all(route.symmetric for host in topology.hosts for route in plan.routes[host.name])


@settings(max_examples=40)
@given(irregular_fabrics(offsets=OffsetScheme.SPREAD), st.data())
def test_plans_with_one_row_overwritten(topology, data):
    plan = compile_fabric(topology)
    destination = data.draw(st.sampled_from(topology.hosts)).name
    routed = [n for n in topology.nodes if n != destination and plan.route(n, destination)]
    node = data.draw(st.sampled_from(routed))
    members = plan.route(node, destination).matrix.rows[0]
    ports = st.sampled_from(members * 4 + tuple(range(len(topology.ports[node]))))
    row = data.draw(st.lists(ports, min_size=1, max_size=3))
    selector = data.draw(st.sampled_from(plan.selectors.offsets))
    assert_agrees(rerouted(plan, node, destination, with_row(selector, row)))


@settings(max_examples=25)
@given(irregular_fabrics(hop=True))
def test_hop_selectors_name_every_shortest_path(topology):
    plan = compile_fabric(topology)
    assert Check.HOPS not in {finding.check for finding in verify(plan).failures}
    src = topology.hosts[0].name
    for dst in (host.name for host in topology.hosts[1:]):
        paths = [((src,), ())]
        while not any(nodes[-1] == dst for nodes, _ in paths):
            paths = [
                ((*nodes, port.peer), (*ports, port.name))
                for nodes, ports in paths
                for port in topology.ports[nodes[-1]]
                if port.peer not in nodes and (port.peer == dst or port.peer[0] != "h")
            ]
        named = [(path.nodes, path.ports) for path in hop_paths(plan, src, dst)]
        assert sorted(named) == sorted(path for path in paths if path[0][-1] == dst)
