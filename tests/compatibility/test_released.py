"""What each release promised still holds, and what it stored still opens."""

import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys

import pytest

import pecmp
from pecmp import planfile
from pecmp.verify import verify
from pecmp_lab.waiting import until
from tests.compatibility import interfaces, python_api
from tests.compatibility.meaning import meaning
from tests.compatibility.releases import HERE, RELEASES, ROOT, recorded
from tests.compatibility.session import Session, key_paths
from tests.support import pecmp_json

each_release = pytest.mark.parametrize("release", RELEASES)


def lost(release, name, present):
    return sorted(set(recorded(release, name)).difference(present))


def public_names(release):
    """The lines of a class's members follow the line that says that it is one."""
    names = [re.match(r"[\w.]+", line)[0] for line in recorded(release, "python")]
    return list(dict.fromkeys(name for name in names if name.rpartition(".")[0] not in names))


@each_release
def test_python_names_and_signatures(release):
    present = list(python_api.describe(public_names(release)))
    functions = {line.partition("(")[0]: line for line in present if "(" in line}
    broken = [
        line
        for line in lost(release, "python", present)
        if (now := functions.get(line.partition("(")[0])) is None
        or not python_api.accepts_the_calls_of(line, now)
    ]
    assert broken == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("f(a, b=1, c=2, *, d=3, e=4)", True),
        ("f(a=0, b=1, *, d=3)", True),
        ("f(b=1, a=0, *, d=3)", False),
        ("f(a, b=2, *, d=3)", False),
        ("f(a, b=1)", False),
        ("f(a, *, b=1, d=3)", False),
        ("f(a, b=1, *, d=3, e)", False),
    ],
)
def test_only_optional_parameters_may_be_added(new, compatible):
    assert python_api.accepts_the_calls_of("f(a, b=1, *, d=3)", new) == compatible


def test_the_manual_lists_the_public_names():
    listed = set(
        re.findall(r"\w+", " ".join(re.findall("`.*?`", (ROOT / "docs/api.md").read_text())))
    )
    offered = [name for name in python_api.package_exports() if python_api.is_documented(name)]
    names = python_api.with_their_types([*offered, *recorded(RELEASES[-1], "names")])
    assert sorted({name.rpartition(".")[2] for name in names} - listed) == []


def test_the_manuals_import_paths_are_real_modules():
    modules = re.findall(
        r"`(pecmp\w*(?:\.[a-z_]+)*)(?:`|\.[A-Z])", (ROOT / "docs/api.md").read_text()
    )
    found = {name: pkgutil.resolve_name(name) for name in modules if ".v1" not in name}
    assert [n for n, one in found.items() if inspect.ismodule(one) and one.__name__ != n] == []


def test_importing_pecmp_offers_the_main_names_and_loads_none():
    script = "import sys, pecmp; print(*(name for name in sys.modules if 'pecmp' in name))"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert set(loaded) <= {"pecmp", "pecmp.exports"}
    plan = pecmp.compile_fabric(pecmp.load_fabric(ROOT / "examples/fabrics/uneven.yaml").topology)
    assert isinstance(plan, pecmp.Plan)
    script = "import pecmp, pecmp_lab; pecmp.drawing.to_svg, pecmp_lab.process.CommandError"
    subprocess.run([sys.executable, "-c", script], check=True)


@each_release
def test_commands_and_flags(release):
    present = set(interfaces.commands())
    assert lost(release, "commands", present) == []
    old = set(recorded(release, "commands"))
    required = {line for line in present - old if line.endswith(" is required")}
    assert [line for line in required if line.rsplit(" ", 3)[0] in old] == []


@each_release
def test_the_grpc_api(release):
    assert lost(release, "grpc", interfaces.grpc_api()) == []


@each_release
def test_the_metrics(release):
    assert lost(release, "metrics", interfaces.metrics(ROOT)) == []


@each_release
def test_the_record_has_every_command_that_prints_json(release):
    lines = [*recorded(release, "offline-json"), *recorded(release, "lab-json")]
    flagged = re.findall(r"pecmp (.*) --json is a flag", "\n".join(recorded(release, "commands")))
    assert [name for name in flagged if not any(line.startswith(name) for line in lines)] == []


def test_json_keys(tmp_path):
    session = Session(tmp_path, ROOT / "examples")
    session.offline()
    for release in RELEASES:
        assert lost(release, "offline-json", session.keys()) == []


@pytest.mark.timeout(400)
def test_json_keys_of_labs_and_the_form_of_a_report(tmp_path_factory, lab_support):
    tmp_path = tmp_path_factory.mktemp("s")  # a socket's path must be short
    session = Session(tmp_path, ROOT / "examples")
    session.in_labs()
    report = json.loads((tmp_path / "pecmp-reports/demo.json").read_text())
    for release in RELEASES:
        assert lost(release, "lab-json", session.keys()) == []
        stored = json.loads((HERE / release / "report.json").read_text())
        assert (report["format"], report["version"]) == (stored["format"], stored["version"])
        assert set(key_paths(stored)) <= set(key_paths(report))


@pytest.mark.parametrize(
    ("release", "line"), [(one, line) for one in RELEASES for line in recorded(one, "plans")]
)
def test_a_stored_plan_opens_whole_and_keeps_its_meaning(release, line):
    name, decisions = line.split()
    file = HERE / release / "plans" / name
    plan, stored = planfile.load(file), json.loads(file.read_text())
    assert json.loads(planfile.dumps(plan)) == stored
    assert plan.digest == stored["digest"]
    assert meaning(file) == decisions
    assert verify(plan).ok


@each_release
async def test_a_stored_store_opens_with_its_history_drains_and_plans(release, tmp_path):
    store, ready = shutil.copy(HERE / release / "controller.db", tmp_path), tmp_path / "ready"
    address = f"unix:{tmp_path}/sock"
    command = "controller", "--store", store, "--listen", address, "--ready-file", ready
    with subprocess.Popen([sys.executable, "-m", "pecmp_cli", *command]) as controller:
        try:
            await until(ready.exists, "the controller")
            history = pecmp_json("history", "--controller", address)
            status = pecmp_json("status", "--controller", address, code=None)
            back = pecmp_json("rollback", 2, "--dry-run", "--controller", address)
        finally:
            controller.kill()
    assert history == json.loads((HERE / release / "history.json").read_text())
    assert "leaf1" in status["drained"]
    assert len(status["drained"]) == 2
    assert back["changes"]
