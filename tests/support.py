"""Helpers for tests of every part."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from pecmp.formats import load_fabric
from pecmp.topology import OffsetScheme

ROOT = Path(__file__).parent.parent
FABRICS = ROOT / "examples/fabrics"


def shared(relative):
    """A file of the data that lies beside the checkout; skips the test where it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path


def rotated(example):
    """An example fabric with rotated rows, where it would get lanes."""
    topology = load_fabric(FABRICS / f"{example}.yaml").topology
    return replace(topology, policy=replace(topology.policy, offsets=OffsetScheme.SPREAD))


def pecmp(*arguments, code=0, **options):
    """Runs the real command and checks its exit code, unless that is None."""
    command = [sys.executable, "-m", "pecmp_cli", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert code in (None, result.returncode), result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def pecmp_json(*arguments, code=0, **options):
    return json.loads(pecmp(*arguments, "--json", code=code, **options).stdout)
