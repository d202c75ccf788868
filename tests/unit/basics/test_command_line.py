"""What all commands have in common."""

import shutil

from tests.support import FABRICS, pecmp


def test_no_output_replaces_an_input(tmp_path):
    fabric = shutil.copy(FABRICS / "uneven.yaml", tmp_path / "fabric.yaml")
    (link := tmp_path / "link.svg").symlink_to(fabric)
    for command in (["compile", fabric, "-o"], ["te", "solve", fabric, "--plot"]):
        assert "would replace the fabric" in pecmp(*command, link, code=2).stderr
    assert fabric.read_text() == (FABRICS / "uneven.yaml").read_text()
