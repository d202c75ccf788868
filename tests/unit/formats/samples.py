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
    - endpoints: ["h1:to-tor1", "tor1:to-h1"]
    - endpoints: ["h2:to-tor2", "tor2:to-h2"]
    - type: veth
      endpoints: [{node: tor1, interface: swp1}, {node: spine, interface: swp2}]
      vars: {speed: 10 Gbps}
    - endpoints: ["tor2:to-spine", "spine:to-tor2"]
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
