"""Runs what the README and the tutorial show.

In a `console` block, a line after `$ ` is a command, and the lines below it must be in its output.
`sh` blocks are set-up, or need other machines; their pecmp commands must at least parse.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from pecmp_cli.main import build_app
from tests.support import ROOT, pecmp, pecmp_json

BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs a line in a folder with the examples, where no other lab is in sight."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("PECMP_LAB_DIR", str(tmp_path / "labs"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    for proxy in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.delenv(proxy, raising=False)
    jobs = []

    def run(line):
        command = ["bash", "-c", line.removeprefix("sudo ").removesuffix("&")]
        if line.endswith("&"):
            jobs.append(subprocess.Popen(command, cwd=tmp_path))
            return ""
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == ("exits 1" in line), f"{line}\n{result.stdout}{result.stderr}"
        return result.stdout

    yield run
    for lab in pecmp_json("lab", "list")["labs"]:
        pecmp("lab", "down", "--lab", lab["name"])
    for job in jobs:
        job.wait(timeout=30)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.needs("curl", "ping")
def test_the_commands_work(page, shell, tmp_path):
    ran = 0
    for name, language, text in BLOCK.findall((ROOT / page).read_text()):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "console":
            for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                command, *expected = step.splitlines()
                output = shell(command)
                assert all(line in output for line in expected), f"{command}\n{output}"
                ran += 1
        elif language == "sh":
            for command in re.findall(r"^pecmp (.*)", text.replace("\\\n", ""), re.MULTILINE):
                result = CliRunner().invoke(build_app(), [*shlex.split(command), "--help"])
                assert result.exit_code == 0, result.output
    assert ran >= 5
