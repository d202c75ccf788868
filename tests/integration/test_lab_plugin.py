"""The pytest plugin, as somebody else's test suite meets it."""

import os
import shutil
import subprocess
import sys

import pytest

from scripts.tools import LAUNCHERS
from tests.support import FABRICS, ROOT

CARELESS_TEST = f"""
import pytest

@pytest.mark.asyncio
async def test_careless(start_lab):
    lab = await start_lab({str(FABRICS / "leaf-spine.yaml")!r}, datapath="kernel")
    print("made", lab.record.folder, lab.record.cgroup)
    script = 'echo last words; : > "$0"; sleep 600'
    await lab.add_daemon("talker", ["sh", "-c", script, "{{ready-file}}"])
    await lab["h2"].start_server(lambda reader, writer: None, 80)
    await lab["h1"].open_connection(lab["h2"].ipv4, 80)
    lab["h1"].spawn("sleep", 600)
    lab.capture("h1")
    raise RuntimeError("and it fails")
"""
WITHOUT_ROOT = "import os\nos.geteuid = lambda: 1000"


def run_pytest(folder, *arguments, **environment):
    command = [sys.executable, "-m", "pytest", "-ra", "--tb=short", *arguments]
    (folder / "pytest.ini").write_text("[pytest]\nasyncio_default_fixture_loop_scope = function")
    env = {**os.environ, **environment}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout


def test_a_failing_test_shows_the_daemons_logs_and_leaves_nothing(tmp_path):
    (tmp_path / "test_theirs.py").write_text(CARELESS_TEST)
    output = run_pytest(tmp_path, "-Werror")
    assert "1 failed in" in output
    assert "RuntimeError: and it fails" in output
    assert "\nlast words\n" in output
    _, *made = next(line for line in output.splitlines() if line.startswith("made")).split()
    assert [os.path.exists(path) for path in made] == [False, False]


@pytest.mark.parametrize(("ci", "outcome"), [("", "1 skipped"), ("true", "1 error")])
def test_without_root_it_skips_with_the_reason_except_in_ci(tmp_path, ci, outcome):
    (tmp_path / "test_theirs.py").write_text(CARELESS_TEST)
    (tmp_path / "conftest.py").write_text(WITHOUT_ROOT)
    output = run_pytest(tmp_path, CI=ci)
    assert outcome in output
    assert "a lab needs root (this is user 1000); run: sudo" in output


@pytest.mark.needs("redis-server", "redis-benchmark", "redis-cli")
def test_the_redis_example_passes_and_needs_the_agent(tmp_path):
    example = (ROOT / "examples/test_redis_failover.py").read_text()
    control = example.replace("start_lab(FABRIC)", "start_lab(FABRIC, agent=False)")
    shutil.copytree(FABRICS, tmp_path / "fabrics")
    (tmp_path / "test_example.py").write_text(example)
    (tmp_path / "test_control.py").write_text(control.replace("timeout=60", "timeout=2"))
    output = run_pytest(tmp_path)
    assert "1 failed, 1 passed" in output
    assert "FAILED test_control.py" in output
    assert "LabTimeoutError: waited 2 s in vain for `redis-benchmark" in output


@pytest.mark.parametrize(
    ("name", "passed"),
    [
        pytest.param("etcd_leader", 2, marks=pytest.mark.needs("etcd", "etcdctl")),
        pytest.param("client_timeout", 1, marks=pytest.mark.needs("curl")),
    ],
)
def test_an_example_passes_without_asyncios_plugin(tmp_path, name, passed):
    shutil.copytree(FABRICS, tmp_path / "fabrics")
    shutil.copy(ROOT / f"examples/test_{name}.py", tmp_path)
    output = run_pytest(tmp_path, "-pno:asyncio", http_proxy="http://127.0.0.1:9")
    assert f" {passed} passed" in output, output


OLD_PYTEST = LAUNCHERS.with_name("python3-pytest@bookworm") / "usr/lib/python3/dist-packages"
UNRELATED_TEST = """
import sys, pluggy, pytest

def test_unrelated(pytestconfig):
    assert (pytest.__version__[:3], pluggy.__version__[:3]) == ("7.2", "1.0")
    plugins = pytestconfig.pluginmanager
    assert plugins.get_hookcallers(plugins.get_plugin("pecmp")) == []
    ours = {name for name in sys.modules if name.startswith("pecmp")}
    assert ours == {"pecmp", "pecmp.exports", "pecmp_lab", "pecmp_lab.pytest_plugin"}
    assert "asyncio" not in sys.modules
"""
FAILING_TEST = f"""
def test_failing(blocking_lab):
    lab = blocking_lab({str(FABRICS / "leaf-spine.yaml")!r}, datapath="none")
    lab.add_daemon("talker", ["sh", "-c", 'echo last words; : > "$0"; sleep 600', "{{ready-file}}"])
    raise RuntimeError("and it fails")
"""


@pytest.mark.needs("python3@bookworm")
def test_it_does_no_harm_to_debian_12s_pytest(tmp_path):
    installed = tmp_path / "site/pecmp-0.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text("Name: pecmp\nVersion: 0\n")
    (installed / "entry_points.txt").write_text("[pytest11]\npecmp = pecmp_lab.pytest_plugin\n")
    (tmp_path / "test_theirs.py").write_text(UNRELATED_TEST)
    path = os.pathsep.join(map(str, (installed.parent, ROOT / "core", ROOT / "lab")))
    command = [LAUNCHERS / "python3@bookworm", "-B", "-m", "pytest", "-Werror"]
    env = {"PYTHONPATH": path}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert " 1 passed in" in done.stdout, done.stdout + done.stderr


@pytest.mark.needs("python3@bookworm")
def test_a_lab_works_under_debian_12s_pytest(tmp_path):
    (tmp_path / "test_theirs.py").write_text(FAILING_TEST)
    path = os.pathsep.join(filter(None, (str(OLD_PYTEST), os.environ.get("PYTHONPATH"))))
    plugin = "-p", "pecmp_lab.pytest_plugin"
    output = run_pytest(tmp_path, *plugin, PYTHONPATH=path, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    for expected in ("pytest-7.2", "RuntimeError: and it fails", "\nlast words\n", " 1 failed"):
        assert expected in output
