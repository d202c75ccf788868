"""What all commands have in common."""

import os
import shutil
import subprocess
import sys

from pecmp_cli.options import time_limit_seconds
from tests.support import FABRICS, pecmp, pecmp_json


def test_no_output_replaces_an_input(tmp_path):
    fabric = shutil.copy(FABRICS / "uneven.yaml", tmp_path / "fabric.yaml")
    (link := tmp_path / "link.svg").symlink_to(fabric)
    for command in (["compile", fabric, "-o"], ["te", "solve", fabric, "--plot"]):
        assert "would replace the fabric" in pecmp(*command, link, code=2).stderr
    assert fabric.read_text() == (FABRICS / "uneven.yaml").read_text()


def test_a_wrong_command_line_gets_a_json_document_too():
    refusal = pecmp_json("reduce", "groups.json", code=2)
    assert refusal["ok"] is False
    assert "--table-size" in refusal["error"]


def errors_when_writing_to(output):
    command = [sys.executable, "-m", "pecmp_cli", "compile", "absent.yaml", "--json"]
    result = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    return result.stderr.splitlines()[1:]


def test_a_closed_pipe_is_silent_and_a_full_disk_is_named():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, open("/dev/full", "w") as full:
        assert errors_when_writing_to(pipe) == []
        assert errors_when_writing_to(full) == [
            "error: cannot write the output (No space left on device)"
        ]


def test_a_locale_that_lacks_a_character_gets_it_escaped():
    environment = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert r"h1 \u2013 tor1" in pecmp("verify", FABRICS / "uneven.yaml", env=environment).stdout


def test_a_time_limit_may_leave_out_its_unit():
    assert [time_limit_seconds(text) for text in ("30", "2min", "50ms")] == [30, 120, 0.05]
