"""Runs what the README and the tutorial show.

In a `console` block, a line after `$ ` is a command, and the lines below it must be in its output,
but for those after `> `, which continue it. A page's commands share one shell.
`sh` blocks are set-up, or need other machines; their pecmp commands must at least parse.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from itertools import count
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
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    bash = subprocess.Popen(["bash"], cwd=tmp_path, text=True, start_new_session=True, **pipes)
    numbers = count()

    def run(line):
        out, err = (tmp_path / f".{stream}-{next(numbers)}" for stream in ("out", "err"))
        group = f"{{ {line.removeprefix('sudo ')}\n}} </dev/null >{out.name} 2>{err.name}"
        print(f"{group}; echo $?", file=bash.stdin, flush=True)
        code, output = int(bash.stdout.readline()), out.read_text()
        assert code == ("exits 1" in line), f"{line}\n{output}{err.read_text()}"
        return output

    with bash:
        yield run
        os.killpg(bash.pid, signal.SIGKILL)  # with its jobs
    for lab in pecmp_json("lab", "list")["labs"]:
        pecmp("lab", "down", "--lab", lab["name"])


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.needs("curl", "ping", "ip", "jq", "lldpd", "lldpcli", "zebra", "bgpd", "bfdd", "vtysh")
@pytest.mark.timeout(900)
def test_the_commands_work(page, shell, tmp_path):
    ran = 0
    for name, language, text in BLOCK.findall((ROOT / page).read_text()):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "console":
            for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                command, *rest = step.splitlines()
                command = "\n".join([command, *(line[2:] for line in rest if line[:2] == "> ")])
                output, expected = shell(command), [line for line in rest if line[:2] != "> "]
                assert all(line in output for line in expected), f"{command}\n{output}"
                ran += 1
        elif language == "sh":
            for command in re.findall(r"^pecmp (.*)", text.replace("\\\n", ""), re.MULTILINE):
                result = CliRunner().invoke(build_app(), [*shlex.split(command), "--help"])
                assert result.exit_code == 0, result.output
    assert ran >= 5
