import json
import subprocess

import networkx
import pytest

from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.foreign.dot import parse_dot
from pecmp.formats.parsed import ParsedFabric
from tests.support import shared
from tests.unit.formats.samples import NATIVE, SAMPLES, assert_problems, hosts, pairs


def graphml(body, keys="", kind="undirected"):
    return f'<graphml>{keys}\n<graph edgedefault="{kind}">\n{body}</graph></graphml>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("suffix", SAMPLES)
def test_all_formats_give_one_topology_however_they_are_saved(suffix, encoding, tmp_path):
    path = tmp_path / "small.txt"  # the content tells the format
    path.write_text(SAMPLES[suffix], encoding, newline="\r\n")
    assert load_fabric(path).topology == parse_fabric(NATIVE).topology


@pytest.mark.parametrize(
    ("file", "counts"),
    {
        "clab/clos01.clab.yml": (2, 3, 4),
        "clab/clos02.clab.yml": (4, 10, 16),
        "clab/srl-telemetry.clab.yml": (3, 5, 9),
        "clab/arista-domain-a.clab.yml": (6, 14, 54),
        "dot/docker-lab-bgp.dot": (2, 6, 8),
        "zoo/Abilene.graphml": (0, 11, 14),
        "zoo/Cogentco.graphml": (0, 197, 245),
        "zoo/Colt.graphml": (0, 153, 191),
        "zoo/Geant2012.graphml": (0, 40, 61),
        "zoo/Kdl.graphml": (0, 754, 899),
        "zoo/Ntt.graphml": (0, 47, 216),
        "zoo/Uninett2010.graphml": (0, 74, 101),
        "zoo/UsCarrier.graphml": (0, 158, 189),
    }.items(),
)
def test_public_files(file, counts):
    topology = load_fabric(shared(f"data/{file}")).topology
    assert (len(topology.hosts), len(topology.switches), len(topology.links)) == counts


def test_the_zoos_speeds_are_those_that_networkx_reads():
    path = shared("data/zoo/Uninett2010.graphml")
    theirs = [
        speed for *_, speed in networkx.read_graphml(path).edges(data="LinkSpeedRaw", default=0)
    ]
    assert sorted(link.speed or 0 for link in load_fabric(path).topology.links) == sorted(theirs)


def test_containerlab_layers_its_settings_and_runs_nothing(tmp_path):
    loaded = parse_fabric(f"""
        topology:
          defaults: {{kind: arista_ceos}}
          kinds: {{linux: {{image: alpine}}}}
          groups: {{edge: {{kind: linux}}, daemons: {{kind: linux, image: frrouting/frr}}}}
          nodes:
            a: {{group: edge, exec: [touch {tmp_path}/ran]}}
            b: {{group: daemons}}
            c:
            d: {{kind: linux}}
            e: {{labels: {{role: server}}}}
            grafana: {{kind: linux}}
          links:
            - endpoints: ["a:eth1", "b:eth1"]
            - {{endpoints: ["b:eth2", "c:Ethernet1/1"], mtu: 9000}}
            - endpoints: ["c:et2", "d:eth1"]
            - endpoints: ["c:et3", "e:et1"]
            - endpoints: ["c:et4", "host:c-et4"]
            - {{type: macvlan, endpoint: {{node: c, interface: et5}}, host-interface: eth0}}
    """)
    assert hosts(loaded.topology) == ["a", "d", "e"]
    [link] = loaded.topology.links_between("b", "c")
    assert (link.b_port, link.mtu) == ("Ethernet1_1", 9000)
    assert loaded.notes == (
        "did not run the commands under: exec",
        "ignored 2 links with an end outside the lab",
        "ignored nodes without a link: grafana",
        "took as hosts: a, d, e",
        "renamed ports for Linux: 'Ethernet1/1' to Ethernet1_1",
    )
    assert not list(tmp_path.iterdir())


def test_linux_nodes_in_the_middle_of_a_lab_are_routers():
    links = "".join(f"\n  - endpoints: [{a}:{b}, {b}:{a}]" for a, b in ("ax", "xy", "yb"))
    text = "topology:\n  defaults: {kind: linux}\n  nodes: {a: , b: , x: , y: }\n  links:" + links
    assert hosts(parse_fabric(text).topology) == ["a", "b"]


def test_containerlab_problems_have_lines():
    text = """\
topology:
  nodes: {a: {kind: x}, b: {kind: [y]}}
  links:
    - endpoints: ["a:e1", "c:e1"]
    - endpoints: ["a", "b:e1"]
    - endpoints: ["a:e2"]
"""
    expected = (2, "kind cannot be a list"), (4, "unknown node 'c'"), (5, "NODE:INTERFACE")
    assert_problems(text, *expected, (6, "at least 2"))


def test_a_cumulus_file_loses_its_management_network():
    loaded = parse_fabric("""graph dc {
        "oob-mgmt-server" [function="oob-server" os="x" config="./run.sh"]
        "oob-mgmt-switch" [function="oob-switch"]
        "a" [function="leaf"] "b" [function="spine"]
        "web" [function="host"] "jump" [function="host"]
        "a":"swp51" -- "b":"swp1"
        "web":"eth1" -- "a":"swp1"
        "web":"eth0" -- "oob-mgmt-switch":"swp2"
        "a":"eth0" -- "jump":"eth1"
        "oob-mgmt-server":"eth1" -- "oob-mgmt-switch":"swp1"
        "a":"swp49" -- "a":"swp50"
    }""")
    assert pairs(loaded.topology) == [("a", "b"), ("a", "web")]
    assert loaded.notes == (
        "ignored attributes: config, os",
        "ignored management nodes: oob-mgmt-server, oob-mgmt-switch",
        "ignored 3 management links",
        "ignored self-loops at: a",
        "ignored nodes without a link: jump",
        "took as hosts: web",
    )


TRICKY_DOT = r"""/* a { comment */ Graph "g" {
# 1 "from the preprocessor"
    rankdir = LR; NODE [tier=2] // another -- comment
    a:p:n -- {b; c -- d} -- subgraph s { node [tier=3] e, f } [w=1; x=2][y=<<b>x</b>>]
    "long\
name" -- "con" + "cat" -- -1.5 -- "q\"uote" -- Zürich -- "graph" -- a -- b
}"""


@pytest.mark.needs("dot")
def test_the_dot_parser_agrees_with_graphviz():
    output = subprocess.run(["dot", "-Tdot_json"], input=TRICKY_DOT.encode(), capture_output=True)
    theirs = json.loads(output.stdout)
    nodes = {node["_gvid"]: node for node in theirs["objects"][theirs["_subgraph_cnt"] :]}
    ours = parse_dot(TRICKY_DOT, {"tier"}, ParsedFabric("f"))
    tiers = {name: attributes["tier"] for name, (attributes, _) in ours.nodes.items()}
    assert tiers == {node["name"]: node["tier"] for node in nodes.values()}
    edges = [(nodes[edge["tail"]]["name"], nodes[edge["head"]]["name"]) for edge in theirs["edges"]]
    assert sorted((edge.tail.node, edge.head.node) for edge in ours.edges) == sorted(edges)


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("graph { a -- b; b -- a }", 2),
        ("strict graph { a -- b; b -- a }", 1),
        ("digraph { a -> b; b -> a; a -> b }", 2),
        (graphml('<node id="a"/><node id="b"/>' + '<edge source="a" target="b"/>' * 2), 2),
        (
            graphml(
                '<edge source="a" target="b"/><edge source="b" target="a"/>'
                '<node id="a"/><node id="b"/>',
                kind="directed",
            ),
            1,
        ),
    ],
)
def test_parallel_and_opposite_edges(text, links):
    assert pairs(parse_fabric(text).topology) == [("a", "b")] * links


def test_without_roles_or_telling_names_dot_takes_the_stubs_as_hosts():
    assert hosts(parse_fabric("graph { web -- x -- y -- db; x -- spine1 }").topology) == [
        "db",
        "web",
    ]


def test_graphml_with_repeated_labels_a_self_loop_and_an_island():
    labels = {"1": "Paris", "2": "Paris", "3": "Oslo"}
    nodes = "".join(f'<node id="{n}"><data key="l">{x}</data></node>' for n, x in labels.items())
    edges = (
        '<edge source="1" target="2"><data key="c">100</data></edge><edge source="3" target="3"/>'
    )
    keys = '<key id="l" attr.name="label"/><key id="c" attr.name="capacity"/>'
    loaded = parse_fabric(graphml(nodes + edges, keys))
    assert list(loaded.topology.nodes) == ["Oslo", "Paris (1)", "Paris (2)"]
    assert loaded.notes == (
        "added the id to repeated labels: Paris (1), Paris (2)",
        "ignored self-loops at: Oslo",
        "found no hosts, so routes lead to the switches",
        "ignored speeds that have no unit: '100'",
        "the fabric is in 2 parts that no link joins",
    )


def test_yed_labels_and_groups():
    label = '<data key="g"><y:ShapeNode><y:NodeLabel>{}</y:NodeLabel></y:ShapeNode></data>'.format
    inner = f'<node id="n0::n0">{label("leaf")}</node><node id="n0::n1">{label("host")}</node>'
    body = f'<node id="n0">{label("rack")}<graph>{inner}</graph></node>'
    topology = parse_fabric(graphml(body + '<edge source="n0::n0" target="n0::n1"/>')).topology
    assert list(topology.nodes) == ["host", "leaf"]


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("graph {\n a -> b }", 2, "found '->'; write '--'"),
        ("graph {\n a -- \n", 3, "found the end of the file; write a name"),
        ('graph {\n "a -- b }', 2, "never ends"),
        ("graph {\n leaf-a -- b }", 2, "in double quotes"),
        ("graph {\n leaf-1 -- b }", 2, "in double quotes"),
        ("graph { a -- b }\ngraph { c -- d }", 2, "holds one graph"),
        ("graph {\n a -- b [speed=fast] }", 2, "not a rate"),
        ("graph {\n a -- b [mtu=9] }", 2, "mtu cannot be '9'"),
        ("graph { a:p -- b\n a:p -- c }", 2, "port p of 'a' has two links, first on line 1"),
        ("graph {}", 1, "no nodes"),
        ("<html>\n</html>", 1, "not graphml"),
        ("\n<graphml>\n<graph></graphml>", 3, "mismatched tag"),
        (graphml('<node id="a"/>\n<node id="a"/>'), 4, "duplicate node id 'a', first on line 3"),
        (graphml('<node id="a"/>\n<edge source="a" target="b"/>'), 4, "unknown node 'b'"),
    ],
)
def test_each_mistake_gives_one_error(text, line, message):
    assert_problems(text, (line, message))
