"""Whatever a file holds, a reader gives a sound topology or an InputError, in bounded memory."""

import re
import resource
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.formats.native.generated import ClosSection
from pecmp.formats.native.schema import json_schema
from pecmp.formats.parsed import MAX_LINKS, MAX_NODES
from pecmp.names import is_interface_name, is_node_name
from pecmp.text import decode
from tests.support import FABRICS
from tests.unit.formats.samples import GML, NODE_LINK, SAMPLES

MEMORY_CAP = 400 * 2**20

ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(99))
MERGES = "a0: &a0 {x: y}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(99)
)
ENTITIES = "".join(f'<!ENTITY e{n + 1} "&e{n};&e{n};">' for n in range(99))
MANY = " ".join(f"n{n}" for n in range(2000))

BOMBS = {
    "size": ("#" * (16 * 2**20 + 1), "larger than the limit of 16 MiB"),
    "aliases": (ALIASES, "more values than the limit of 1,000,000"),
    "merges": (MERGES, "more values than the limit of 1,000,000"),
    "nesting": ("links: " + "[" * 100, "deeper than the limit of 32"),
    "brackets": ("links: " + "[" * 10**6, "nesting"),  # libyaml's own limit may come first
    "problems": ("switches: [a]\nlinks: [" + "[a, x]," * 5000 + "]", "unknown node 'x'"),
    "keys": ("".join(f"k{n}: 1\n" for n in range(2000)), "stopped reading at 200 problems"),
    "values": ("selector: {reserved: [" + "x," * 20_000 + "]}", "20,000 keys or values"),
    "tiers": ("tiers: {" + "".join(f"{n}," for n in range(10_001)) + "}", "limit of 10,000"),
    "long alias": ("a: &a " + "x" * 10**6 + "\nb: [" + "*a," * 99 + "]", "more values than"),
    "clos": ("clos: {pods: 999999999, spines_per_plane: 9}", "more than the limit of 250,000"),
    "clos links": ("clos: {racks_per_pod: 9999, leaves_per_pod: 9999}", "limit of 600,000"),
    "digits": ("clos: {pods: " + "9" * 10**5 + "}", "clos.pods cannot be"),
    "count": (
        "switches: [a, b]\nlinks: [&l {ends: [a, b], count: 256}" + ",*l" * 9999 + "]",
        "600,000",
    ),
    "dot nesting": ("graph " + "{" * 10**6, "deeper than the limit of 32"),
    "dot product": (f"graph {{ {{{MANY}}} -- {{{MANY}}} }}", "limit of 600,000"),
    "gml nesting": ("graph [ " + "a [ " * 10**6, "deeper than the limit of 32"),
    "gml tokens": ("graph [ " + "a 1 " * 10**6, "limit of 1,000,000 tokens"),
    "xml entities": (f'<!DOCTYPE g [<!ENTITY e0 "x">{ENTITIES}]><graphml>&e99;</graphml>', "DTD"),
    "xml nesting": ("<graphml>" + "<a>" * 10**6, "nested 32 deep"),
}

READ_ALL = """
import sys
from pecmp.errors import InputError
from pecmp.formats import load_fabric
for path in sys.argv[1:]:
    try:
        load_fabric(path)
    except InputError as error:
        print(repr(str(error)))
"""


def test_each_limit_holds_under_a_memory_cap(tmp_path):
    for name, (text, _) in BOMBS.items():
        (tmp_path / name).write_text(text)
    result = subprocess.run(
        [sys.executable, "-c", READ_ALL, *BOMBS],
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    for (name, (_, expected)), message in zip(
        BOMBS.items(), result.stdout.splitlines(), strict=True
    ):
        assert expected in message, name


def test_the_limits_admit_a_large_data_centre():
    section = ClosSection(
        pods=16,
        racks_per_pod=320,
        hosts_per_rack=40,
        leaves_per_pod=8,
        spines_per_plane=64,
        dual_homed=True,
    )
    nodes, links = section.generator_in(Path()).size()
    assert nodes <= MAX_NODES
    assert links <= MAX_LINKS


def read_or_refuse(text):
    try:
        topology = parse_fabric(text).topology
    except InputError as error:
        messages = [str(problem) for problem in error.problems]
    else:
        assert all(map(is_node_name, topology.nodes))
        for ports in topology.ports.values():
            assert len({port.name for port in ports if is_interface_name(port.name)}) == len(ports)
        return
    assert messages
    assert all(message.isprintable() for message in messages)


SEEDS = [*SAMPLES.values(), GML, NODE_LINK]
SEEDS += (path.read_text() for path in sorted(FABRICS.glob("*.yaml")))
PIECES = [re.findall(r"\w+|\s+|.", text) for text in SEEDS]
ODD = ["", "~", "[]", "{}", "-1", "0", "1e999", "&a ", "*a", "<<", "!!x ", '"', "\\", "\x1b", "²"]


@pytest.mark.parametrize("pieces", PIECES, ids=range(len(PIECES)))
@settings(max_examples=80)
@given(data=st.data())
def test_damaged_files(pieces, data):
    replacements = st.sampled_from(ODD) | st.sampled_from(pieces) | st.text(max_size=3)
    edits = st.dictionaries(st.integers(0, len(pieces) - 1), replacements, min_size=1, max_size=3)
    chosen = data.draw(edits)
    read_or_refuse("".join(chosen.get(index, piece) for index, piece in enumerate(pieces)))


SCHEMA = json_schema()
KEYS = {key for part in [SCHEMA, *SCHEMA["$defs"].values()] for key in part.get("properties", ())}
KEYS |= {"topology", "nodes", "kinds", "defaults", "endpoints", "kind", "labels", "a", "1"}
VALUES = st.recursive(
    st.sampled_from(["a", "b", "a:b", "0", "1", "3", "true", "~", "1G", "te", "''", '"\\0"']),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(st.sampled_from(sorted(KEYS)), inner, max_size=3).map(
            lambda items: "{" + ", ".join(f"{key}: {value}" for key, value in items.items()) + "}"
        )
    ),
    max_leaves=8,
)
PLACES = [
    *(f"switches: [a, b]\n{key}: %s" for key in SCHEMA["properties"]),
    *(f"{key}: %s" for key in ("hosts", "switches", "clos", "topology")),
    "clos: {}\npolicy: {weights: te, te: {demands: %s}}",
    "switches: [a, b]\nlinks: [{ends: [a, b], speed: %s}]",
    "schedule: {file: %s}",
    "topology: {nodes: {a: %s}}",
    "topology: {nodes: {a: , b: }, links: [%s]}",
]


@settings(max_examples=300)
@given(st.sampled_from(PLACES), VALUES)
def test_any_value_in_any_place(place, value):
    read_or_refuse(place % value)


@given(st.sampled_from([b"", b"\xff\xfe", b"graph{", b"<graphml>", b"a: "]), st.binary())
def test_any_bytes(start, data):
    try:
        text = decode(start + data, "f")
    except InputError:
        return
    read_or_refuse(text)
