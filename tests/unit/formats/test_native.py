import dataclasses
import json
import re

import jsonschema
import pytest
import yaml

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.native.schema import FabricFile, PolicySection, json_schema
from pecmp.formats.writer import fabric_file
from pecmp.hashing import HashFunction, HashSpec
from pecmp.topology import Policy, SelectorSpec, TableLimits
from tests.support import FABRICS, ROOT, pecmp
from tests.unit.formats.samples import NATIVE, assert_problems, hosts

MANUAL = (ROOT / "docs/fabric-file.md").read_text()


@pytest.mark.parametrize(
    ("name", "counts"),
    {
        "leaf-spine": (2, 6, 10),
        "three-tier": (4, 12, 20),
        "dual-homed": (2, 8, 12),
        "uneven": (3, 6, 15),
    }.items(),
)
def test_the_examples_load_without_remark(name, counts):
    loaded = load_fabric(FABRICS / f"{name}.yaml")
    topology = loaded.topology
    assert (len(topology.hosts), len(topology.switches), len(topology.links)) == counts
    assert not loaded.notes


def test_every_setting_reaches_the_topology():
    topology = parse_fabric("""
        version: 1
        hosts: {h: {ipv4: 192.0.2.1, ipv6: "2001:db8::1"}}
        switches: {a: {hash: {seed: 0x10}, table: {groups: 4}}, b: {tier: 5}}
        links:
          - {ends: [h, a], ports: [eth0, null]}
          - {ends: [a, b], count: 2, speed: 2.5G, mtu: 9000, weight: 1.5}
        hash: {function: CRC32}
        table: {members: 64}
        tiers: {5: {hash: {symmetric: no}, table: {members: 8}}}
        selector: {reserved: [48, 46], granted: [2, 1]}
        policy: {hop: true, weights: explicit, offsets: prime, auto_drain: true}
    """).topology
    h, a, b = (topology.nodes[name] for name in "hab")
    assert (str(h.ipv4), str(h.ipv6)) == ("192.0.2.1", "2001:db8::1")
    assert (a.hash, a.table) == (HashSpec(HashFunction.CRC32, 16), TableLimits(4, 64))
    assert (b.tier, b.hash.symmetric, b.table) == (5, False, TableLimits(None, 8))
    assert [(p.name, p.peer_port) for p in topology.ports["h"]] == [("eth0", "to-h")]
    links = [(k.speed, k.mtu, k.weight) for k in topology.links_between("a", "b")]
    assert links == [(2_500_000_000, 9000, 1.5)] * 2
    assert topology.selector == SelectorSpec(reserved=(46, 48), granted=(1, 2))
    assert topology.policy == Policy(hop=True, weights="explicit", offsets="prime", auto_drain=True)


def test_the_file_can_set_all_of_a_policy():
    assert PolicySection.model_fields.keys() == {f.name for f in dataclasses.fields(Policy)}
    assert all(getattr(Policy(), key) == value for key, value in PolicySection())


def test_a_clos_takes_speeds_and_settings_for_its_nodes():
    topology = parse_fabric("""
        clos: {spines_per_plane: 1, dual_homed: shared, speed: 1G, spine_speed: 4G, mtu: 9000}
        switches: {leaf2: {table: {groups: 3}}}
    """).topology
    speeds = {port.peer: port.link.speed // 10**9 for port in topology.ports["leaf2"]}
    assert speeds == {"spine2": 4, "tor1a": 1, "tor1b": 1, "tor2a": 1, "tor2b": 1}
    assert {link.mtu for link in topology.links} == {9000}
    assert (topology.nodes["leaf2"].tier, topology.nodes["leaf2"].table.groups) == (2, 3)


def test_names_that_yaml_would_turn_into_values_stay_text():
    text = "hosts: [no, 1.10, 010]\nswitches: [on]\nlinks: [[no, on], [1.10, on], [010, on]]"
    assert hosts(parse_fabric(text).topology) == ["010", "1.10", "no"]


def test_anchors_and_merges():
    text = """
        switches: [a, b, c]
        links: [&fast {ends: [a, b], speed: 1G}, {<<: *fast, ends: [b, c]}, *fast]
    """
    links = parse_fabric(text).topology.links
    assert [(k.a, k.speed) for k in links] == [("a", 10**9), ("a", 10**9), ("b", 10**9)]


def test_the_default_speed_fills_only_the_gaps():
    loaded = parse_fabric(NATIVE, default_speed=10**9)
    assert sorted(link.speed // 10**9 for link in loaded.topology.links) == [1, 1, 1, 10]
    assert loaded.notes == ("gave 3 links the default speed, 1G",)


def test_every_problem_is_reported_at_once(tmp_path):
    text = """\
hosts: [h1, h2, h3, h1]
switches:
  tor1: {hash: {function: md5, sed: 3}}
  tor2: {}
links:
  - [h1, tor1]
  - {ends: [h2, tor1], speed: fast}
  - [tor1, tor3]
polcy: {}
"""
    assert_problems(
        text,
        (1, "duplicate name 'h1'"),
        (1, "host 'h3' is unreachable: it has no link"),
        (3, "switches.tor1.hash.function cannot be 'md5'; give 'mix', 'crc16'"),
        (3, "unknown key 'sed' in switches.tor1.hash; did you mean 'seed'?"),
        (7, "'fast' is not a rate"),
        (8, "unknown node 'tor3'; did you mean"),
        (9, "unknown key 'polcy'; did you mean 'policy'?"),
    )
    (tmp_path / "bad.yaml").write_text(text)
    result = pecmp("graph", "bad.yaml", code=2, cwd=tmp_path)
    assert re.findall(r"^error: bad.yaml:(\d): ", result.stderr, re.MULTILINE) == list("1133789")


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", 1, "the file is empty"),
        ("# nothing\n---\n", 1, "the file is empty"),
        ("just words", 1, "not a fabric"),
        ("name: x", 1, "no nodes"),
        ("version: 2\nfuture: 1", 1, "format version '2' is not known"),
        ("switches: [a\nlinks: []", 2, "not valid YAML"),
        ("switches:\n\t- a", 2, "indent with spaces"),
        ("name:\xa0x\nswitches: [a]", 2, "no-break spaces"),
        ("switches: [a]\nname: \x07", 2, "U+0007"),
        ("switches: [a]\n---\nswitches: [b]", 3, "second YAML document"),
        ("switches:\n  a: {}\n  a: {}", 3, "duplicate key 'a', first on line 2"),
        ("switches: &a [*a]", 1, "no complete anchor"),
        ('switches: ["a\\e[2J"]', 1, "'a\\x1b[2J' cannot be a name"),
        ("switches: a", 1, "give a list of names"),
        ("switches: [a]\nlinks: [[a, a]]", 2, "joins 'a' to itself"),
        ("switches: [a]\nlinks: [[a]]", 2, "at least 2 items"),
        ("switches: [a]\nlinks: [{speed: 1G}]", 2, "links.ends is missing"),
        ("hosts: [a, b]\nlinks: [[a, b]]", 2, "joins two hosts"),
        ("switches: [a, b]\nlinks: [{ends: [a, b], speed: 1000}]", 2, "has no unit"),
        ("switches: [a, b]\nlinks: [{ends: [a, b], weight: .nan}]", 2, "give a number"),
        ("switches: [a, b]\nlinks: [{ends: [a, b], ports: [lo, x]}]", 2, "cannot name an"),
        ("switches: [a, b]\nlinks: [{ends: [a, b], ports: [x, x], count: 2}]", 2, "share their"),
        ("switches: [a, b]\nlinks: [&l {ends: [a, b], ports: [x, ~]},\n *l]", 3, "has two links"),
        ("switches:\n a: {ipv4: 1.1.1.1}\n b: {ipv4: 1.1.1.1}", 3, "both have the address"),
        ("switches: {a: {ipv4: 127.0.0.1}}", 1, "ordinary unicast"),
        ("switches: [a]\ntiers:\n  3: {}", 3, "no switch is in tier 3"),
        ("clos: {}\nselector: {granted: [46], reserved: [46]}", 2, "46 is also reserved"),
        ("clos: {}\nselector: {field: flow_label}\nhash: {flow_label: true}", 3, "and be hashed"),
        ("clos: {}\nlinks: []", 2, "clos and links both"),
        ("clos:", 1, "clos is empty"),
        ("clos: {pods: 2}", 1, "nothing joins the 2 pods"),
        ("clos: {dual_homed: twice}", 1, "give true, false or shared"),
        ("clos: {}\nswitches: {leaf9: {}}", 2, "clos makes no switch 'leaf9'"),
        ("clos: {}\npolicy: {weights: te}", 2, "add policy.te"),
        ("clos: {}\npolicy:\n  te: {demands: [{src: h1, dst: h2, demand: 1G}]}", 2, "weights: te"),
        ("clos: {}\npolicy:\n  weights: te\n  te: {demands: no.csv}", 4, "no demand file"),
    ],
)
def test_each_mistake_gives_one_error(text, line, message):
    assert_problems(text, (line, message))


def test_hosts_do_not_forward_so_one_between_two_switches_joins_nothing():
    text = """\
hosts:
  - a
  - b
  - both
  - c
switches: [x, y]
links: [[a, x], [b, x], [both, x], [both, y], [c, y]]
"""
    assert_problems(text, (5, "'c' is unreachable: no path of switches joins it to 'a'"))


def test_demands_come_from_a_list_or_a_file_beside_the_fabric(tmp_path):
    text = "clos: {speed: 1G}\npolicy:\n  weights: te\n  te: {k: 2, demands: %s}"
    (tmp_path / "d.csv").write_text("src,dst,demand\nh1,h2,500M\n")
    (tmp_path / "f.yaml").write_text(text % "d.csv")
    te = load_fabric(tmp_path / "f.yaml").topology.policy.te
    assert (te.demands, te.settings.k) == ((("h1", "h2", 5e8),), 2)
    assert parse_fabric(text % "[{src: h1, dst: h2, demand: 0.5G}]").topology.policy.te == te
    assert_problems(text % "[{src: h1, dst: h7, demand: 1G}]", (4, "unknown node 'h7'"))


def test_the_published_schema_is_current():
    published = json.loads((ROOT / "docs/fabric.schema.json").read_text())
    assert published == json.loads(pecmp("schema").stdout), (
        "run: pecmp schema > docs/fabric.schema.json"
    )


def test_the_schema_and_the_reader_agree():
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.check_schema(validator.schema)
    examples = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
    for text in examples:
        assert parse_fabric(text).topology.links
    for text in [*examples, *(path.read_text() for path in FABRICS.glob("*.yaml"))]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(text))))
    for bad in ("polcy: {}", "clos: {pods: 0}", "links: [[a]]", "switches: {a: {tier: x}}"):
        assert not validator.is_valid(yaml.safe_load(bad))


def test_the_manual_names_every_key():
    assert not [key for key in FabricFile.model_fields if f"`{key}`" not in MANUAL]
    assert not [key for key in PolicySection.model_fields if f"`{key}`" not in MANUAL]


def test_a_plan_is_not_taken_for_a_fabric_nor_a_fabric_for_a_plan():
    with pytest.raises(InputError, match="this is a compiled plan"):
        load_fabric(ROOT / "tests/unit/compiler/plan-format-1.json")
    assert parse_fabric('name: "pecmp-plan"\nclos: {}').topology.name == "pecmp-plan"


def test_weights_that_the_policy_does_not_use_are_noted():
    text = "switches: [a, b]\nlinks: [{ends: [a, b], weight: 3}]\n"
    assert "ignored the links' weights" in parse_fabric(text).notes[0]
    assert not parse_fabric(text + "policy: {weights: explicit}").notes


def test_delay_and_jitter_are_read_written_and_stored():
    text = "hosts: [a, b]\nswitches: [s]\nlinks: [[a, s], {ends: [s, b], %s}]"
    topology = parse_fabric(text % "delay: 1.5ms, jitter: 200us").topology
    assert [(x.delay, x.jitter) for x in topology.links] == [(0, 0), (1_500_000, 200_000)]
    assert "delay: 1500us, jitter: 200us" in fabric_file(topology)
    assert planfile.loads_topology(planfile.dumps_topology(topology)) == topology
    assert "delay" not in planfile.dumps_topology(parse_fabric(text % "delay: 0").topology)
    assert {x.delay for x in parse_fabric("clos: {delay: 2ms}").topology.links} == {2_000_000}
    for keys, cause in [
        ("delay: 5", "is not a duration"),
        ("delay: -1ms", "is not a duration"),
        ("delay: 11s", "is too long"),
        ("jitter: 1ms", "jitter is too large"),
        ("delay: 5s, jitter: 2s", "jitter is too large"),
    ]:
        with pytest.raises(InputError, match=cause):
            parse_fabric(text % keys)
