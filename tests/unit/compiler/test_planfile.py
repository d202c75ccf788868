import json
from dataclasses import replace

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.verify import verify
from tests.support import ROOT
from tests.unit.compiler.fabrics import example, rerouted, with_row


@pytest.fixture(scope="module")
def plan():
    whole = compile_fabric(example("uneven"))
    return compile_fabric(whole.topology.with_switch_drained("leaf1"), whole)


def test_round_trip(plan):
    loaded = planfile.loads(planfile.dumps(plan))
    assert loaded == plan
    assert loaded.digest == plan.digest == json.loads(planfile.dumps(plan))["digest"]


def test_a_plan_stored_in_format_1_still_opens_whole():
    path = ROOT / "tests/unit/compiler/plan-format-1.json"
    stored = planfile.load(path)
    assert stored.digest == json.loads(path.read_text())["digest"]
    assert stored.topology.nodes["leaf1"].drained
    assert verify(stored).ok


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_saved_again_by_an_editor_reads_the_same(plan, tmp_path, encoding):
    pretty = json.dumps(json.loads(planfile.dumps(plan)), indent=2, sort_keys=True)
    (tmp_path / "plan.json").write_text(pretty, encoding=encoding, newline="\r\n")
    assert planfile.is_plan_file(tmp_path / "plan.json")
    assert planfile.load(tmp_path / "plan.json") == plan


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"tor3"', '"tor9"', "edited or damaged"),
        ('"version":2', '"version":4', "plan format 4.*upgrade pecmp"),
        ("pecmp-plan", "other", "not a pecmp plan"),
        ('"topology":', "\n\ntopology", "p.json:3: is not JSON"),
        ('"topology":', '"topology":' + "[" * 100_000, "nested too deeply"),
    ],
    ids=["edited", "newer", "foreign", "broken", "deep"],
)
def test_refusals(plan, old, new, message):
    with pytest.raises(InputError, match=message):
        planfile.loads(planfile.dumps(plan).replace(old, new), "p.json")


def test_a_sealed_plan_is_still_checked(plan):
    overlapping = replace(plan, routes={**plan.routes, "tor1": plan.routes["tor1"] * 2})
    for damaged, message in [
        (rerouted(plan, "tor1", "h2", with_row(1, [99])), "tor1 names a port that it lacks"),
        (rerouted(plan, "tor1", "h2", with_row(1, [])), "a group is empty"),
        (replace(plan, selectors=replace(plan.selectors, start=(60,))), "not an offset selector"),
        (overlapping, "routes of tor1 overlap"),
    ]:
        with pytest.raises(InputError, match=message):
            planfile.loads(planfile.dumps(damaged))
