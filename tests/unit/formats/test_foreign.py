import json
import subprocess
from collections import Counter

import networkx
import pytest

from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.foreign.attributes import AttributedGraph
from pecmp.formats.foreign.dot import parse_dot
from pecmp.formats.parsed import ParsedFabric
from tests.support import shared
from tests.unit.formats.samples import (
    GML,
    NATIVE,
    NODE_LINK,
    SAMPLES,
    assert_problems,
    graphml,
    hosts,
    pairs,
)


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
        "guessed hosts (--switches overrides it): a, d",
        "guessed switches (--hosts overrides it): b",
        "took as hosts: e",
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
    ours = parse_dot(TRICKY_DOT, AttributedGraph(ParsedFabric("f")))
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


@pytest.mark.parametrize("text", [GML, NODE_LINK], ids=["gml", "json"])
def test_formats_without_ports_give_the_same_topology(text):
    plain = NATIVE.replace("ports: [swp1, swp2], ", "")
    assert parse_fabric(text, "small.txt").topology == parse_fabric(plain).topology


@pytest.mark.parametrize("name", ["Geant2012", "Ntt"])
def test_what_networkx_writes_of_the_zoo_reads_as_the_original(name):
    path = shared(f"data/zoo/{name}.graphml")
    graph, original = networkx.read_graphml(path), load_fabric(path).topology
    as_json = json.dumps(networkx.node_link_data(graph, edges="edges"), indent="\t")
    assert parse_fabric(as_json, name).topology == original
    as_gml = parse_fabric("\n".join(networkx.generate_gml(graph))).topology  # labelled by number
    assert not as_gml.hosts
    assert Counter(x.speed for x in as_gml.links) == Counter(x.speed for x in original.links)


def test_node_link_ends_may_be_positions():
    nodes = [{"id": "a"}, {"id": [1, 2]}]
    text = json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 1}]})
    assert pairs(parse_fabric(text).topology) == [("1-2", "a")]


@pytest.mark.parametrize(
    ("written", "environment", "mtu"),
    [
        ("${MTU:=9000}", None, 9000),
        ("${MTU:-9000}", "", 9000),
        ("${MTU:=9000}", "2000", 2000),
        ("${PECMP_UNSET-${MTU=4000}}", None, 4000),
        ("$MTU", "2000", 2000),
        ("${MTU:+3000}", "yes", 3000),
        ("${MTU+3000}", None, 9500),  # containerlab's default
    ],
)
def test_containerlab_variables(written, environment, mtu, monkeypatch):
    monkeypatch.delenv("MTU", raising=False)
    if environment is not None:
        monkeypatch.setenv("MTU", environment)
    link = f"{{endpoints: ['r1:e1', 'r2:e1'], mtu: {written} }}"
    loaded = parse_fabric(f"topology:\n  nodes: {{r1: , r2: }}\n  links: [{link}]")
    assert loaded.topology.links[0].mtu == mtu
    assert ("took from the environment: MTU" in loaded.notes) == bool(environment)


def speeds(text):
    return [link.speed for link in parse_fabric(text).topology.links]


@pytest.mark.parametrize(
    ("edge", "graph", "speed"),
    [
        ({"capacity": 622000}, {"capacity_unit": "kbps"}, 622e6),
        ({"capacity": 10}, {"units": "Gbit/s"}, 10e9),
        ({"capacity": "10G"}, {"units": "km"}, 10e9),
        ({"bandwidth": 2.5, "bandwidthUnit": "G"}, {"unit": "kbps"}, 2.5e9),
        ({"capacity_mbps": 100}, {}, 100e6),
        ({"LinkSpeedGbps": 40}, {}, 40e9),
        ({"speed_bytes_per_sec": 125000}, {}, 1e6),
        ({"label": "100 Gbps"}, {}, 100e9),
        ({"label": "10m"}, {}, None),
        ({"capacity_used": 5000000}, {}, None),
        ({"capacity_in_mbps": 100, "capacity_used_mbps": 3}, {}, 100e6),
        ({"capacity": 0}, {}, None),
        ({"capacity": float("nan")}, {"name": "🌍"}, None),
    ],
)
def test_units_mean_the_same_in_every_format(edge, graph, speed):
    theirs = networkx.Graph([("a", "b", edge)], **graph)
    listed = [" ".join(f'{key}="{value}"' for key, value in own.items()) for own in (graph, edge)]
    for text in (
        "\n".join(networkx.generate_graphml(theirs)),
        "\n".join(networkx.generate_gml(theirs)),
        json.dumps(networkx.node_link_data(theirs, edges="links")),
        "graph {{ {}; a -- b [{}] }}".format(*listed),
    ):
        assert speeds(text) == [speed], text


@pytest.mark.parametrize(
    ("attributes", "warns"),
    [
        ("speed_mbps=10000, bandwidth_mbps=300", True),
        ("bandwidth_mbps=300, speed_mbps=10000", True),
        ("speed=10000000, capacity=10G", True),
        ("speed=10G, capacity_pps=300", True),
        ("speed=10G, capacity_mbps=10000, bw=1e10", False),
    ],
)
def test_several_speeds_of_one_edge_are_compared_by_value(attributes, warns):
    loaded = parse_fabric(f"graph {{ a -- b [{attributes}] }}")
    assert [link.speed for link in loaded.topology.links] == [10**10]
    assert ["speeds for a–b (took 10G)" in one for one in loaded.warnings] == [True] * warns


@pytest.mark.parametrize(("description", "speed"), [("In kbit/s", 2e9), ("Up to 10 Gbps", 2e6)])
def test_a_graphml_key_may_describe_its_unit(description, speed):
    text = f"""<graphml><key id="c" attr.name="capacity"><desc>{description}</desc></key><graph>
        <node id="a"/><node id="b"/><edge source="a" target="b"><data key="c">2000000</data></edge>
        </graph></graphml>"""
    assert speeds(text) == [speed]


def test_a_label_that_only_mentions_a_speed_is_noted():
    loaded = parse_fabric('graph { a -- b [label="2x100G"]; b -- c [label="10 ms"] }')
    assert "took no speed from labels that hold other text too: '2x100G'" in loaded.notes


def test_one_bare_speed_that_cannot_be_bits_per_second_discredits_the_others():
    text = "graph { a -- b [speed=10000000]; b -- c [speed=622000]; c -- d [speed=1G] }"
    assert speeds(text) == [None, None, 10**9]


def test_opposite_edges_join_by_the_value_of_their_speeds():
    alike = 'a -> b [speed=1G]; a -> b [speed=10G]; b -> a [speed="1000 Mbps"]; b -> a [speed=1e10]'
    assert speeds(f"digraph {{ {alike} }}") == [10**9, 10**10]
    uneven = parse_fabric("digraph { a -> b [speed=10G]; b -> a [speed=1G] }")
    assert [link.speed for link in uneven.topology.links] == [10**9]
    assert "took the lower speed where the two directions differ: a–b" in uneven.notes


@pytest.mark.parametrize(("arrow", "links"), [("none", 2), ("standard", 1)])
def test_edges_drawn_without_an_arrow_are_whole_cables(arrow, links):
    drawn = f'<data key="g"><y:Arrows source="none" target="{arrow}"/></data>'
    ways = ("ab", "ba")
    edges = "".join(f'<edge source="{a}" target="{b}">{drawn}</edge>' for a, b in ways)
    in_gml = " ".join(
        f'edge [source {a} target {b} graphics [targetArrow "{arrow}"]]' for a, b in ways
    )
    for text in (
        graphml(f'<node id="a"/><node id="b"/>{edges}', kind="directed"),
        f'Creator "yFiles"\ngraph [ directed 1 node [id a] node [id b] {in_gml} ]',
        f"digraph {{ edge [dir={arrow.replace('standard', 'forward')}] a -> b -> a }}",
    ):
        assert pairs(parse_fabric(text).topology) == [("a", "b")] * links, text


def test_dot_labels_name_only_numbered_nodes():
    numbered = parse_fabric("graph { 0 [label=leaf1]; 1 [label=h1]; 0 -- 1 }").topology
    assert list(numbered.nodes) == ["h1", "leaf1"]
    named = parse_fabric('graph { x [label="Leaf 1"]; y [label="a server"]; x -- y }').topology
    assert (list(named.nodes), hosts(named)) == (["y", "x"], ["y"])


def test_tiers_that_are_words_are_ignored():
    loaded = parse_fabric("graph { a [tier=core]; b [tier=3]; a -- b }")
    assert [switch.tier for switch in loaded.topology.switches] == [1, 1]
    assert "ignored the tiers, as some are not numbers from 1 to 64: 'core'" in loaded.notes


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
        "guessed switches (--hosts overrides it): Paris (1), Paris (2), Oslo",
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
        ("topology:\n  nodes: {leaf1: {kind: srl}}", 2, "no link to use: leaf1"),
        ("graph { capacity_unit=pps\n a -- b [capacity=5000000] }", 2, "cannot read 'pps'"),
        ("graph {\n a -- b [speed_MBps=5] }", 2, "means bytes"),
        ("graph [\n node [ id 1\n", 2, "never ends"),
        ('graph [\n label "a ]', 2, "never ends"),
        ("graph [\n node [ id ] ]", 2, "'id' has no value"),
        ("graph [ node [ id 1 ]\n edge [ source 1 target 2 ] ]", 2, "unknown node '2'"),
        ('{"nodes": [{"id": "a"}], "links": [\n{"source": "a"}]}', 2, "lacks its source or"),
        ("<html>\n</html>", 1, "not graphml"),
        ("\n<graphml>\n<graph></graphml>", 3, "mismatched tag"),
        (graphml('<node id="a"/>\n<node id="a"/>'), 4, "duplicate node id 'a', first on line 3"),
        (graphml('<node id="a"/>\n<edge source="a" target="b"/>'), 4, "unknown node 'b'"),
    ],
)
def test_each_mistake_gives_one_error(text, line, message):
    assert_problems(text, (line, message))
