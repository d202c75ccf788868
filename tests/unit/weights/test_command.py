"""`pecmp reduce` and its file."""

import json

import pytest

from pecmp.errors import InputError
from pecmp.weights.groupfile import read_groups
from tests.support import pecmp, pecmp_json


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "groups.json"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def test_json_has_the_weights_in_input_order(write):
    path = write(json.dumps({"groups": [[1, 60], [2, 2, 3, 5], [4, 4, 6, 10]]}))
    result = pecmp_json("reduce", path, "--table-size", 8)
    assert result["groups"] == [[0, 1], [1, 1, 2, 3], [1, 1, 2, 3]]
    assert (result["entries"], result["distinct_groups"], result["pruned_ports"]) == (8, 2, 1)
    assert result["worst_oversubscription"] == pytest.approx(8 / 7)


def test_the_summary_follows_the_options(write):
    path = write('{"groups": [[1, 60]], "colour": "red"}')
    done = pecmp("reduce", path, "--table-size", 4, "--no-prune", "--algorithm", "WCMP")
    assert "1:3" in done.stdout
    assert "4 of 4 entries, worst oversubscription 15.25" in done.stdout
    assert "ignored the key 'colour'" in done.stderr


def test_exit_codes(write):
    small = pecmp("reduce", write("[[1, 0], [0, 1]]"), "--table-size", 1, code=1)
    assert "need 2 entries" in small.stderr
    bad = pecmp("reduce", write("[\n[1, -1]]"), "--table-size", 8, code=2)
    assert "groups.json:2: weight 2 of group 1 is negative" in bad.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_save_them(write, encoding):
    read = read_groups(write('{\r\n"Groups": [[1, 2.5e0]],\r\n"volumes": [7]}\r\n', encoding))
    assert (read.groups, read.volumes, read.ignored) == ([[1, 2.5]], [7], ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ":1: not valid JSON"),
        ("[[1, 2],\n[3,, 4]]", ":2: not valid JSON at column 4"),
        ("[]", ":1: has no list of groups"),
        ('"groups"', ":1: has no list of groups"),
        ('{"group": [[1]]}', ":1: has no list of groups"),
        ("[2,\n2]", ":2: group 2 is not a list of weights"),
        (
            '{"x": "groups", "y": ["]"],\n"groups": [[1],\n\n[null]]}',
            ":4: weight 1 of group 2 is missing",
        ),
        ("[[1, NaN]]", ":1: weight 2 of group 1 is nan, not a number"),
        ("[[1, [2]]]", r":1: weight 2 of group 1 is \[2\], not a number"),
        ("[[1, 1e999]]", ":1: weight 2 of group 1 is outside"),
        ("[[1, 1e-999]]", ":1: weight 2 of group 1 is outside"),
        ('{"groups": [[1]],\n"volumes": [1, 2]}', ":2: the volumes do not match"),
        ('{"volumes": [1,\n-2], "groups": [[1], [2]]}', ":2: the volume of group 2 is negative"),
        ('{"groups": [[1]], "groups": [[2]]}', "the key 'groups' appears twice"),
        ('{"groups": [[1]],\n"version": 2}', ":2: version 2 is not known"),
        pytest.param(f"[[{'9' * 5000}]]", "too many digits", id="digits"),
        pytest.param("[" * 200_000, "nested too deeply", id="nesting"),
        pytest.param(json.dumps([[1] * 4097]), "more ports than the limit", id="ports"),
        pytest.param(json.dumps([[1]] * 100_001), "more groups than the limit", id="groups"),
    ],
)
def test_bad_files(write, text, message):
    with pytest.raises(InputError, match=message):
        read_groups(write(text))
