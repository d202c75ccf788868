from dataclasses import dataclass, replace

import pytest

from pecmp.errors import PecmpError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.writer import fabric_file
from pecmp.topology import Link
from tests.support import FABRICS, ROOT, pecmp, pecmp_json, shared
from tests.unit.formats.samples import NATIVE, SAMPLES

EVERYTHING = """
name: "no"
hosts: {"null": {ipv4: 192.0.2.1, ipv6: "2001:db8::1"}, "1.10": , "a: b": }
switches:
  x: {tier: 3, ipv4: 192.0.2.9, hash: {function: crc32}, table: {groups: 64}}
  Zürich:
links:
  - ["null", x]
  - ["1.10", Zürich]
  - {ends: ["a: b", x], ports: ["010", ~], mtu: 1400}
  - {ends: [x, Zürich], count: 2, speed: 1234567, weight: 0.5}
policy: {weights: explicit, hop: true, offsets: ranked, best_effort: true}
selector: {reserved: [46], granted: [3, 7, 11, 15]}
hash: {seed: 7, symmetric: false}
tiers: {1: {hash: {seed: 1}, table: {members: 512}}}
"""
EXAMPLES = [*sorted(FABRICS.glob("*.yaml")), ROOT / "examples/te/mesh.yaml"]


@pytest.mark.parametrize(
    "text", [*SAMPLES.values(), EVERYTHING], ids=[*SAMPLES.keys(), "everything"]
)
def test_what_is_written_reads_back(text):
    topology = parse_fabric(text).topology
    assert parse_fabric(fabric_file(topology)).topology == topology


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_every_example_reads_back(path):
    topology = load_fabric(path).topology
    assert parse_fabric(fabric_file(topology)).topology.nodes == topology.nodes
    if not topology.policy.te:  # whose demands get sorted
        assert parse_fabric(fabric_file(topology)).topology == topology


@pytest.mark.parametrize("file", ["clab/arista-domain-a.clab.yml", "zoo/Ntt.graphml"])
def test_public_files_read_back(file):
    topology = load_fabric(shared(f"data/{file}")).topology
    assert parse_fabric(fabric_file(topology)).topology == topology


def test_only_what_is_not_automatic_is_written():
    assert fabric_file(parse_fabric(NATIVE).topology).split("\n", 2)[2] == (
        "hosts:\n  - h1\n  - h2\nswitches:\n  - spine\n  - tor1\n  - tor2\nlinks:\n"
        "  - [h1, tor1]\n  - [h2, tor2]\n"
        "  - {ends: [spine, tor1], ports: [swp2, swp1], speed: 10G}\n  - [spine, tor2]\n"
    )


@dataclass(frozen=True, slots=True)
class PaintedLink(Link):
    paint: str = "red"


def test_a_field_that_the_file_lacks_is_refused_and_not_dropped():
    topology = parse_fabric(NATIVE).topology
    painted = PaintedLink("h1", "tor1", "to-tor1", "to-h1")
    with pytest.raises(PecmpError, match="cannot hold small: unknown key 'paint'"):
        fabric_file(replace(topology, links=(painted, *topology.links[1:])))


def test_a_converted_file_takes_a_policy(tmp_path):
    source, fabric = tmp_path / "wan.dot", tmp_path / "fabric.yaml"
    source.write_text("graph { a -- p -- {q r} -- s -- b }")
    pecmp("convert", source, "--hosts", "a,b", "--default-speed", "1G", "-o", fabric)
    assert pecmp_json("trace", fabric, "a", "b") == pecmp_json(
        "trace", source, "a", "b", "--hosts", "[ab]"
    )
    fabric.write_text(fabric.read_text() + "policy: {weights: capacity}\n")
    topology = load_fabric(fabric).topology
    assert (topology.policy.weights, topology.links[0].speed) == ("capacity", 10**9)
