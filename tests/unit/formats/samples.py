"""One small fabric in every format: two hosts, two ToRs and a spine, with one 10G link."""

import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric

NATIVE = """\
name: small
hosts: [h1, h2]
switches: [tor1, tor2, spine]
links:
  - [h1, tor1]
  - [h2, tor2]
  - {ends: [tor1, spine], ports: [swp1, swp2], speed: 10G}
  - [tor2, spine]
"""

CONTAINERLAB = """\
name: small
topology:
  defaults: {kind: nokia_srlinux}
  nodes:
    h1: {kind: linux}
    h2: {kind: linux}
    tor1:
    tor2:
    spine:
  links:
    - {endpoints: ["h1:to-tor1", "tor1:to-h1"], mtu: 1500}
    - {endpoints: ["h2:to-tor2", "tor2:to-h2"], mtu: 1500}
    - type: veth
      mtu: 1500
      endpoints: [{node: tor1, interface: swp1}, {node: spine, interface: swp2}]
      vars: {speed: 10 Gbps}
    - {endpoints: ["tor2:to-spine", "spine:to-tor2"], mtu: 1500}
"""

DOT = """\
graph small {
  h1 [function="host"]; h2 [function="host"]
  h1 -- tor1
  "tor1":"swp1" -- "spine":"swp2" [speed="10GbE"]
  spine -- tor2 -- h2
}
"""

GRAPHML = """\
<?xml version="1.0"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="role"><default>switch</default></key>
  <key id="d1" for="edge" attr.name="speed"/>
  <graph edgedefault="undirected">
    <node id="h1"><data key="d0">host</data></node>
    <node id="h2"><data key="d0">host</data></node>
    <node id="tor1"/><node id="tor2"/><node id="spine"/>
    <edge source="h1" target="tor1"/>
    <edge source="h2" target="tor2"/>
    <edge source="tor1" target="spine" sourceport="swp1" targetport="swp2">
      <data key="d1">10000000000.0</data>
    </edge>
    <edge source="tor2" target="spine"/>
  </graph>
</graphml>
"""

SAMPLES = {"yaml": NATIVE, "clab.yml": CONTAINERLAB, "dot": DOT, "graphml": GRAPHML}

# These two formats have no ports.
GML = """\
Creator "a tool" # and a comment
graph [
  directed 0
  node [ id 0 label "h1" ] node [ id 1 label "h2" ]
  node [ id 2 label "tor1" graphics [ x 1.5 y -2 ] ]
  node [ id 3 label "tor2" ] node [ id 4 label "sp&#105;ne" ]
  edge [ source 0 target 2 ] edge [ source 1 target 3 ]
  edge [ source 2 target 4 LinkSpeed "10" LinkSpeedUnits "G" ]
  edge [ source 3 target 4 ]
]
"""

NODE_LINK = """\
{"directed": false, "multigraph": false, "graph": {"capacity_unit": "Mbps"},
 "nodes": [{"id": "h1"}, {"id": "h2"}, {"id": "tor1"}, {"id": "tor2"}, {"id": "spine"}],
 "edges": [{"source": "h1", "target": "tor1"}, {"source": "h2", "target": "tor2"},
  {"source": "tor1", "target": "spine", "capacity": 10000}, {"source": "tor2", "target": "spine"}]}
"""


def graphml(body, keys="", kind="undirected"):
    return f'<graphml>{keys}\n<graph edgedefault="{kind}">\n{body}</graph></graphml>'


def problems(text, file="f.yaml"):
    """The line and the message of each problem."""
    with pytest.raises(InputError) as caught:
        parse_fabric(text, file)
    assert {problem.file for problem in caught.value.problems} == {file}
    return [(p.line, f"{p.cause}; {p.remedy}") for p in caught.value.problems]


def assert_problems(text, *expected, file="f.yaml"):
    """Exactly these problems: each a line and a part of its message."""
    found = problems(text, file)
    assert [line for line, _ in found] == [line for line, _ in expected], found
    for (_, message), (_, part) in zip(found, expected, strict=True):
        assert part in message


def pairs(topology):
    return sorted(tuple(sorted((link.a, link.b))) for link in topology.links)


def hosts(topology):
    return sorted(host.name for host in topology.hosts)
