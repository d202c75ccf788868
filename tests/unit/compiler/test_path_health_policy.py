"""`policy.path_health`, from the fabric file to the message that an agent gets."""

import json

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.errors import CompileError, InputError
from pecmp.formats import parse_fabric
from pecmp_proto.tables import decode_table, encode_table, make_update


def plan_of(policy, clos="leaves_per_pod: 4"):
    return compile_fabric(parse_fabric(f"clos: {{{clos}}}\npolicy: {{{policy}}}").topology)


def test_it_turns_lanes_on_and_is_told_to_the_hosts_alone():
    assert not plan_of("").selectors.lanes
    plan = planfile.loads(planfile.dumps(plan_of("path_health: true")))
    tables = {node: decode_table(encode_table(plan.table(node))) for node in plan.topology.nodes}
    assert plan.selectors.lanes == (1, 2)
    assert [node for node, table in tables.items() if table.path_health] == ["h1", "h2"]


def test_a_plan_without_it_does_not_mention_it():
    without, having = (planfile.dumps(plan_of(f"path_health: {on}")) for on in ("false", "true"))
    assert "path_health" not in without
    assert (json.loads(without)["version"], json.loads(having)["version"]) == (1, 2)


@pytest.mark.parametrize("setting", ["offsets: spread", "offsets: prime", "offset: false"])
def test_it_is_refused_beside_a_policy_without_lanes(setting):
    with pytest.raises(InputError, match=f"path_health needs lanes.*remove `{setting}`"):
        plan_of(f"path_health: true, {setting}")


@pytest.mark.parametrize(
    ("policy", "limit", "last_remedy"),
    [
        ("path_health: true", "selector: {granted: [7, 11, 15]}", "flow_label (IPv6 only)"),
        ("offsets: lanes", "selector: {granted: [7, 11, 15]}", "with one offset selector"),
        ("auto_drain: true", "selector: {granted: [7, 11]}", "policy.auto_drain to false"),
        ("path_health: true", "table: {groups: 2}", "raise the limits"),
        ("path_health: true, hop: true", "table: {groups: 2}", "policy.hop to false"),
    ],
)
def test_a_remedy_is_one_that_the_policy_allows(policy, limit, last_remedy):
    text = f"clos: {{leaves_per_pod: 4}}\npolicy: {{{policy}}}\n{limit}"
    with pytest.raises(CompileError) as refusal:
        compile_fabric(parse_fabric(text).topology)
    assert refusal.value.remedy.endswith(last_remedy)


def test_a_fabric_with_one_path_gets_a_note():
    plan = plan_of("path_health: true", "leaves_per_pod: 1")
    assert not plan.table("h1").path_health
    assert "path_health has no effect, as the plan has no lanes" in plan.notes


def test_an_older_agent_gets_the_whole_table_when_it_changes():
    policies = "path_health: true", "offsets: lanes"
    on, off = (encode_table(plan_of(policy).table("h1")) for policy in policies)
    assert make_update(on, on).HasField("base_cookie")
    assert not make_update(off, on).HasField("base_cookie")
    assert not make_update(on, off).HasField("base_cookie")
