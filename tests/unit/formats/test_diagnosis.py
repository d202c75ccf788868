import gzip
import lzma

import pytest

from pecmp.errors import InputError
from pecmp.formats import load_fabric, parse_fabric
from tests.unit.formats.samples import SAMPLES, assert_problems


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("graph { h1; h2; leaf1; h1 -- leaf1 -- h2 -- laef1 }", "undeclared nodes: laef1;"),
        ("graph { leaf1; h1 -- leaf1 -- h2 -- Leaf01 }", "undeclared nodes: Leaf01;"),
        ("graph { h1 -- a -- h2; b -- c }", "no host reaches b, c,"),
        ("{hosts: [h], switches: [a, b, c], links: [[h, a], [b, c]]}", "no host reaches b, c,"),
        ("graph { h1 -- a [mtu=9000]; a -- b }", "9000 bytes, which exceed the MTU of a–b (1500)"),
        ("clos: {mtu: 9000}", None),
        *((text, None) for text in SAMPLES.values()),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_suspicious_fabric_gets_a_warning(text, warning):
    assert [warning in one for one in parse_fabric(text).warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("text", "line", "name"),
    [
        ("topology:\n  nodes:\n{{- range $i := seq 1 2 }}\n    r{{ $i }}:\n", 3, "a Go template"),
        ('topology:\n  nodes:\n    "r{{ .n }}":\n', 3, "a Go template"),
        ("topology:\n  nodes:\n{% for n in names %}\n", 3, "a Jinja template"),
        ("provider: clab\nnodes: [a, b]\nlinks: [a-b]\n", 1, "a netlab topology"),
        ('{"project_id": "1", "topology": {"nodes": []}}', 1, "a GNS3 project"),
        ("from mininet.topo import Topo\n", 1, "a Mininet script"),
        ("<mxfile><diagram/></mxfile>", 1, "a draw.io drawing"),
        ("graph TD\n  a --> b\n", 1, "a Mermaid chart"),
        ("src,dst,demand\na,b,1G\n", 1, "a list of demands"),
        ("a b 1\nb c 1\nc a 1\n", 1, "an edge list"),
        ("a,b,speed\nx,y,10G", 1, "an edge list"),
    ],
)
def test_a_format_without_a_reader_is_named(text, line, name):
    assert_problems(text, (line, f"this is {name}"))


def test_a_template_among_a_labs_settings_hides_no_other_problem():
    text = "topology:\n  nodes: {a: {startup-config: '{{ .x }}'}}\n  links: [endpoints: [a:e, b:e]]"
    assert_problems(text, (3, "unknown node 'b'"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"<graphml/>"), "but compressed; unpack it"),
        (lzma.compress(b"<graphml/>"), "but compressed; unpack it"),
        (b"PK\x03\x04\x14\x00", "but a spreadsheet or a zip archive; save the sheet as CSV"),
    ],
    ids=["gzip", "xz", "xlsx"],
)
def test_a_packed_file_is_named(data, message, tmp_path):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        load_fabric(tmp_path / "file")
