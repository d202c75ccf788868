"""Helpers for tests of every part."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FABRICS = ROOT / "examples/fabrics"


def shared(relative):
    """A file of the data that lies beside the checkout; skips the test where it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path


def pecmp(*arguments, code=0, **options):
    """Runs the real command and checks its exit code, unless that is None."""
    command = [sys.executable, "-m", "pecmp_cli", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert code in (None, result.returncode), result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def pecmp_json(*arguments, code=0, **options):
    return json.loads(pecmp(*arguments, "--json", code=code, **options).stdout)
