import re
from dataclasses import replace

import pytest

from pecmp import planfile
from pecmp.compiler import compile_fabric
from pecmp.errors import CompileError, InputError, PecmpError
from pecmp.formats import load_fabric, parse_fabric
from pecmp.formats.schedules import ScheduleFile, format_schedule, random_schedule
from pecmp.rotor import Choice, Hop, PathGroup, Schedule, all_paths
from pecmp.ucmp.fabric import with_alpha
from pecmp.ucmp.verifier import check_rotor
from pecmp.verify import verify
from pecmp_proto.tables import decode_table, encode_table
from pecmp_runtime.validation import validate_table
from tests.support import ROOT


def fabric(settings="", rest=""):
    return parse_fabric(f"schedule: {{tors: 8, uplinks: 2, {settings}}}\n{rest}").topology


@pytest.fixture(scope="module")
def plan():
    return compile_fabric(load_fabric(ROOT / "examples/rotor.yaml").topology)


def with_group(plan, group):
    """Replaces the group from tor0 to tor1 in slice 0."""
    ((own, _, *later), *slices), *sources = plan.rotor.groups
    groups = (((own, group, *later), *slices), *sources)
    return replace(plan, rotor=replace(plan.rotor, groups=groups))


@pytest.mark.parametrize(
    "settings",
    ["", "generator: Random, relax: 2", "hops_per_slice: 1", "max_hops: 2", "hosts_per_tor: 3"],
)
def test_every_path_is_feasible_and_every_group_has_a_backup(settings):
    check = check_rotor(compile_fabric(fabric(settings)))
    assert (check.problems, check.warnings) == ((), ())
    assert check.paths >= 2 * 4 * 8 * 7


@pytest.mark.parametrize("routing", ["direct", "vlb", "ksp, k: 2", "ksp, hops_per_slice: 2"])
def test_baselines_are_feasible_and_need_no_code_points(routing):
    plan = compile_fabric(fabric(f"routing: {routing}"))
    assert verify(plan).ok
    assert plan.selectors.count == 1


def test_verify_finds_each_kind_of_infeasible_path(plan):
    schedule = plan.topology.rotor.optics.schedule
    circuit = {
        (a, schedule.peer(t, a, k)): Hop(t, k, schedule.peer(t, a, k))
        for t in range(4)
        for k in range(2)
        for a in range(8)
    }
    via = next(v for v in range(2, 8) if circuit[0, v].offset > circuit[v, 1].offset)
    direct, out = circuit[0, 1], circuit[0, via]
    for path, cause in {
        (out, circuit[via, 1]): "is gone when the packet arrives",
        (direct._replace(uplink=1 - direct.uplink),): "is not in the schedule",
        (out,): f"ends at tor{via}",
        (out, circuit[via, 0]): "closes a loop",
        (Hop(0, 2, 1),): "unknown uplink",
    }.items():
        for group in (
            PathGroup((Choice(0, (path,)),)),
            PathGroup((Choice(0, ((direct,),)),), (path,)),
        ):
            [problem] = check_rotor(with_group(plan, group)).problems
            assert problem.startswith("from tor0 to tor1 in slice 0: ")
            assert cause in problem
    assert not verify(with_group(plan, group)).ok
    assert "a bucket has no path" in check_rotor(with_group(plan, PathGroup())).problems[0]
    lone = with_group(plan, PathGroup((Choice(0, ((direct,),)),)))
    assert check_rotor(lone).warnings == (
        "one failed circuit switch can cut all paths of a group, in 1 of them",
    )


def test_verify_holds_paths_to_the_hops_that_fit_a_slice(plan):
    hurried = replace(plan, topology=fabric("hops_per_slice: 1"))
    assert "hop 2 of that slice, which has time for 1" in check_rotor(hurried).problems[0]


@pytest.mark.parametrize("link", [("ocs1",), ("tor2", "ocs0")])
def test_paths_avoid_what_is_drained(plan, link):
    topology = plan.topology
    if len(link) == 1:
        drained = topology.with_switch_drained(*link)
    else:
        drained = topology.with_links_drained(topology.links_between(*link))
    assert "is drained" in check_rotor(replace(plan, topology=drained)).problems[0]
    assert check_rotor(compile_fabric(drained, plan)).problems == ()


def test_a_drain_that_cuts_a_pair_off_is_refused(plan):
    with pytest.raises(CompileError, match="h3 would be cut off"):
        compile_fabric(plan.topology.with_switch_drained("tor3"))
    with pytest.raises(CompileError, match="direct routing has no path from tor0 to tor"):
        compile_fabric(fabric("routing: direct").with_switch_drained("ocs0"))


def test_alpha_changes_the_hosts_thresholds_and_no_switch_table(plan):
    topology = with_alpha(plan.topology, 2)
    retuned = compile_fabric(topology, plan)
    assert retuned == compile_fabric(topology)
    assert (plan.table("h0").aging[-1], retuned.table("h0").aging[-1]) == (150_000, 37_500)
    assert all(retuned.table(s.name) == plan.table(s.name) for s in topology.switches)


@pytest.mark.parametrize(("granted", "buckets"), [([9], 1), ([9, 11, 13, 15, 17], 3)])
def test_buckets_are_merged_into_the_granted_code_points(plan, granted, buckets):
    merged = compile_fabric(fabric(rest=f"selector: {{granted: {granted}}}"))
    assert merged.selectors.count == buckets < plan.selectors.count
    assert {*merged.selectors.codes[0], *merged.selectors.codes[1]} <= {0, *granted}
    assert f"{plan.selectors.count} flow-size buckets were merged into {buckets}" in merged.notes[0]
    assert not plan.notes
    assert verify(merged).ok
    ours, whole = (p.rotor.groups[0][0] for p in (merged, plan))
    assert [set(all_paths(g)) for g in ours] == [set(all_paths(g)) for g in whole]


def test_plans_and_tables_survive_their_formats():
    plan = compile_fabric(fabric("relax: 2"))
    assert planfile.loads(planfile.dumps(plan)) == plan
    for node in ("h0", "tor0", "ocs0"):
        assert decode_table(encode_table(plan.table(node))) == plan.table(node)


def test_a_fabric_reads_its_schedule_from_beside_it(tmp_path):
    schedule = random_schedule(6, 2)
    (tmp_path / "s.txt").write_text(format_schedule(ScheduleFile(schedule, 3, 1, 0)))
    (tmp_path / "f.yaml").write_text("schedule: {file: s.txt}")
    topology = load_fabric(tmp_path / "f.yaml").topology
    assert (topology.rotor.optics.schedule, len(topology.hosts)) == (schedule, 18)
    (tmp_path / "s.txt").write_text("2 1 1 2\n1 1 0\n1 1\n")
    with pytest.raises(InputError, match=r"s\.txt:3: one-sided circuit"):
        load_fabric(tmp_path / "f.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("schedule:\n  tors: 8", ":1: .*nothing gives the circuits"),
        ("schedule:\n  tors: 8\n  file: s.txt", "file and tors both give the circuits"),
        ("schedule:\n  file: absent.txt", "absent.txt: cannot be read"),
        ('schedule:\n  file: "a\\0b"', ":2: .*file"),
        ("schedule:\n  tors: 1024\n  uplinks: 1", "groups, over"),
        ("schedule:\n  tors: 8\n  uplinks: 2\n  slice: 20", ":4: .*not a duration"),
        ("schedule:\n  tors: 8\n  uplinks: 2\n  slice: 50us", "long enough to carry a packet"),
        ("schedule:\n  tors: 8\n  uplinks: 2\n  alpha: 0", ":4: schedule.alpha cannot be"),
        ("schedule: {tors: 8, uplinks: 2}\npolicy: {hop: true}", ":2: policy"),
    ],
)
def test_a_bad_schedule_section_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_fabric(text)


def test_a_schedule_too_large_for_a_plan_is_refused_with_the_remedy():
    with pytest.raises(CompileError, match="pecmp ucmp paths"):
        compile_fabric(parse_fabric("schedule: {tors: 100, uplinks: 2}").topology)


@pytest.mark.parametrize(
    ("change", "flaw"),
    [
        ({"slice_ns": 0}, "the circuits can carry nothing"),
        ({"circuit_switches": ("ocs0",)}, "does not match the ToRs and circuit switches"),
        ({"circuit_switches": ("ocs0", "ocs9")}, "are not the schedule's|no link to ocs9"),
        ({"schedule": Schedule((((1, 1),) * 8,) * 4)}, "a circuit of tor0 is one-sided"),
    ],
)
def test_compiler_verifier_and_node_refuse_circuits_that_no_reader_checked(plan, change, flaw):
    spec, table = plan.topology.rotor, plan.table("tor0")
    optics = replace(spec.optics, **change)
    topology = replace(plan.topology, rotor=replace(spec, optics=optics))
    assert re.search(flaw, check_rotor(replace(plan, topology=topology)).problems[0])
    with pytest.raises(CompileError, match=flaw):
        compile_fabric(topology)
    with pytest.raises(PecmpError, match=flaw):
        validate_table(replace(table, rotor=replace(table.rotor, optics=optics)), "tor0")
