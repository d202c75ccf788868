"""Small fabrics, and ways to damage their plans."""

from dataclasses import replace

from hypothesis import strategies as st

from pecmp import spans
from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.clos import Clos, Homing
from pecmp.formats import load_fabric
from pecmp.plan import Route
from pecmp.selectors import SelectorField
from pecmp.topology import Policy, SelectorSpec
from tests.support import FABRICS

FLOW_LABEL = SelectorSpec(SelectorField.FLOW_LABEL)


def example(name):
    return load_fabric(FABRICS / f"{name}.yaml").topology


def clos(*, selector=None, without=(), fabric_hash=None, policy=None, **shape):
    nodes, links = Clos(**shape).parts()
    links = [link for link in links if f"{link.a}-{link.b}" not in without]
    options = {"policy": policy, "selector": selector, "fabric_hash": fabric_hash}
    return build_topology("clos", nodes, links, **options)


def wired(links, *, selector=None, hashes=None, **policy):
    """A fabric from "h1-a a-b:3 ...", where names with h are hosts and :3 is a weight."""
    specs = []
    for link in links.split():
        ends, _, weight = link.partition(":")
        specs.append(LinkSpec(*ends.split("-"), weight=float(weight) if weight else None))
    names = {end for link in specs for end in (link.a, link.b)}
    nodes = [NodeSpec(n, n.startswith("h"), hash=(hashes or {}).get(n, {})) for n in names]
    return build_topology("wired", nodes, specs, policy=Policy(**policy), selector=selector)


def rerouted(plan, node, destination, change):
    """`plan` with one node's matrix toward one host changed, or removed if `change` gives None."""
    index = plan.topology.destination_index[destination]
    routes = [(route.destinations, route) for route in plan.routes[node]]
    pieces = spans.overlay(routes, [(((index, index + 1),), True)])
    changed = (
        Route(own, change(route.matrix) if hit else route.matrix, route.symmetric)
        for own, route, hit in pieces
        if route
    )
    return replace(plan, routes={**plan.routes, node: tuple(r for r in changed if r.matrix)})


def with_row(selector, row):
    def change(matrix):
        row_of = list(matrix.row_of) + [0] * (selector + 1 - len(matrix.row_of))
        row_of[selector] = len(matrix.rows)
        return replace(matrix, rows=(*matrix.rows, tuple(row)), row_of=tuple(row_of))

    return change


@st.composite
def irregular_fabrics(draw, **policy):
    """A Clos with some links missing, doubled or added, and perhaps a switch that hashes apart."""
    pods = draw(st.integers(1, 2))
    shape = Clos(
        pods=pods,
        racks_per_pod=draw(st.integers(3 - pods, 3)),
        hosts_per_rack=draw(st.integers(1, 2)),
        leaves_per_pod=draw(st.integers(2, 3)),
        spines_per_plane=draw(st.integers(1, 2)) * (pods - 1),
        homing=draw(st.sampled_from(Homing)),
    )
    nodes, links = shape.parts()
    switches = sorted(node.name for node in nodes if not node.is_host)
    some_links = st.lists(st.sampled_from(links), max_size=2, unique=True)
    # Links to each pod's first leaf and to hosts stay, so every pair keeps a path.
    firsts = tuple(f"leaf{1 + pod * shape.leaves_per_pod}" for pod in range(pods))
    cut = [
        link
        for link in draw(some_links)
        if not (link.a.startswith(("h", *firsts)) or link.b.startswith(firsts))
    ]
    links = [link for link in links if link not in cut] + draw(some_links)
    pairs = st.lists(st.sampled_from(switches), min_size=2, max_size=2, unique=True)
    links += [LinkSpec(*pair) for pair in draw(st.lists(pairs, max_size=1))]
    odd = draw(st.lists(st.sampled_from(switches), max_size=1))
    nodes = [replace(node, hash={"seed": 99}) if node.name in odd else node for node in nodes]
    return build_topology("random", nodes, links, policy=Policy(**policy), selector=FLOW_LABEL)
