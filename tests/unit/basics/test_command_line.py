"""What all commands have in common."""

import shutil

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
