"""`pecmp demo`, which is also `pecmp experiment failover`."""

import json
import signal
import subprocess
import sys

from pecmp_lab.processes.cgroups import own_cgroup
from pecmp_lab.registry import lab_names
from pecmp_lab.waiting import until
from tests.support import pecmp


def test_the_demo_compares_four_schemes_and_writes_its_report(tmp_path):
    done = pecmp("demo", "--quick", cwd=tmp_path)
    assert "[4/4] path health" in done.stderr
    assert "with one re-path" in done.stdout

    data = json.loads((tmp_path / "pecmp-reports/demo.json").read_text())["data"]
    # All 64 connections miss one leaf of four once in 10^8 runs.
    assert data["plain ECMP"]["hit"] > data["plain ECMP"]["recovered"] == 0
    assert data["random re-pathing"]["recovered"] > 0
    assert data["P-ECMP"]["hit"] == data["P-ECMP"]["recovered"] > 0
    assert 1 in data["P-ECMP"]["repaths"]
    assert data["path health"]["hit"] < data["P-ECMP"]["hit"]
    assert data["path health"]["datagrams_lost"] < data["P-ECMP"]["datagrams_lost"]
    assert (tmp_path / "pecmp-reports/demo.html").read_text().count("<svg") >= 3


async def test_ctrl_c_leaves_nothing(tmp_path):
    command = [sys.executable, "-m", "pecmp_cli", "demo"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as demo:
        assert any("black-holing" in line for line in demo.stderr)
        own = f"lab-{demo.pid}-"
        await until(lambda: any(name.startswith(own) for name in lab_names()), "the demo's lab")
        demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 130
    assert not any(name.startswith(own) for name in lab_names())
    assert not list(own_cgroup().glob(f"pecmp-{own}*"))


def test_a_fabric_with_one_path_is_refused(tmp_path):
    fabric = tmp_path / "line.yaml"
    fabric.write_text("hosts: [a, b]\nswitches: [s]\nlinks: [[a, s], [s, b]]")
    refused = pecmp("experiment", "failover", "--fabric", fabric, cwd=tmp_path, code=2)
    assert "has a way round" in refused.stderr
