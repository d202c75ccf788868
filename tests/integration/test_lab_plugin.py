"""The pytest plugin, as somebody else's test suite meets it."""

import os
import shutil
import subprocess
import sys

import pytest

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
