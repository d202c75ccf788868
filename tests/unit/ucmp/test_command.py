import pytest

from tests.support import FABRICS, ROOT, pecmp, pecmp_json

ROTOR = ROOT / "examples/rotor.yaml"


def test_a_generated_schedule_is_studied_with_the_cost_of_merging(tmp_path):
    file = tmp_path / "s.txt"
    file.write_text(pecmp("ucmp", "schedule", "--tors", 16, "--uplinks", 3, "--random").stdout)
    result = pecmp("ucmp", "paths", file, "--max-buckets", 2, "--max-ties", 1)
    assert "16 ToRs, 3 uplinks, 5 slices" in result.stdout
    assert "were merged into 2" in result.stderr
    assert "raise --max-ties" in result.stderr


def test_one_group_is_listed_from_its_fastest_path_to_its_shortest():
    found = pecmp_json("ucmp", "paths", ROTOR, "--from", "tor0", "--to", 5, "--start", 1)["paths"]
    paths = [path for path in found if path["role"] == "path"]
    assert {(path["tors"][0], path["tors"][-1]) for path in found} == {("tor0", "tor5")}
    assert (paths[0]["latency"], paths[0]["from_bytes"], len(paths[-1]["tors"])) == (1, 0, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([FABRICS / "leaf-spine.yaml"], "is not a rotor network"),
        ([ROTOR, "--alpha", "nan"], "α cannot be nan"),
        ([ROTOR, "--from", "tor9", "--to", "tor1"], "there is no ToR 'tor9'"),
    ],
)
def test_bad_input_exits_2_with_its_cause(arguments, message):
    assert message in pecmp("ucmp", "paths", *arguments, code=2).stderr


def test_an_inconsistent_schedule_exits_2_with_its_line(tmp_path):
    (tmp_path / "s.txt").write_text("2 1 1 2\n1 1 0\n1\n")
    assert (
        "s.txt:3: slice 0 has 1 peers" in pecmp("ucmp", "paths", tmp_path / "s.txt", code=2).stderr
    )
