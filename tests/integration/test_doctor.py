"""`pecmp doctor` on machines that lack something, and whether its remedies work."""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import hatch_build
import pecmp_switchemu.bpf
from pecmp_lab import doctor
from pecmp_lab.processes import cgroups
from pecmp_runtime import bpf, netns
from pecmp_runtime.bpf.cgroup import Hook
from pecmp_runtime.bpf.library import libbpf
from tests.support import ROOT, pecmp, pecmp_json

EXCLUSIVE, OVERRIDABLE, SHARED = 0, 1, 2


def checks(*arguments, **options):
    return {check["name"]: check for check in pecmp_json("doctor", *arguments, **options)["checks"]}


@pytest.fixture(scope="module")
def strangers_object(tmp_path_factory):
    output = tmp_path_factory.mktemp("bpf") / "probe.bpf.o"
    hatch_build.compile_program(ROOT / "tests/unit/bpf/probe.bpf.c", output)
    return output


@pytest.fixture
def cgroup():
    outer = Path(tempfile.mkdtemp(prefix="pecmp-test-", dir=cgroups.own_cgroup()))
    (outer / "inner").mkdir()
    yield outer / "inner"
    cgroups.remove(outer)


@pytest.fixture
def attach_stranger(strangers_object):
    def attach(cgroup, flags):
        program = bpf.load(strangers_object, programs=["on_socket"]).programs["on_socket"]
        folder = os.open(cgroup, os.O_RDONLY)
        assert libbpf().bpf_prog_attach(program.fd, folder, Hook.SOCK_OPS.value, flags) == 0
        os.close(folder)

    return attach


def test_all_is_in_order_and_nothing_is_left(cgroup):
    found = checks("--cgroup", cgroup)
    assert {"root", "BPF", "libbpf", "cgroup v2", "agent programs", "switch program"} <= set(found)
    assert not any(child.is_dir() for child in cgroup.iterdir())
    assert [bpf.cgroup.attached(cgroup, hook) for hook in Hook] == [[], []]


def test_a_switch_is_not_asked_for_what_an_agent_needs():
    assert not {"cgroup v2", "agent programs", "veth and TBF"} & set(checks("--for", "switch"))


def test_a_program_that_the_kernel_refuses_is_named(strangers_object, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(pecmp_switchemu.bpf, "OBJECT", strangers_object)
    findings = doctor.examine(purpose=doctor.Purpose.SWITCH)
    (finding,) = (finding for finding in findings if finding.verdict != "ok")
    assert "refuses the program unsafe" in finding.detail
    assert "\n" not in finding.detail + finding.remedy
    assert "invalid access to packet" in Path(finding.remedy.split()[-1]).read_text()


@pytest.mark.needs("unshare", "mount")
@pytest.mark.parametrize("name", ["/proc/sys/net", "cgroup v2"])
def test_the_remedy_for_a_read_only_mount_works(name):
    def examine(remedy):
        as_docker_does = 'mount --bind "$1" "$1" && mount -o remount,bind,ro "$1"'
        script = f'{as_docker_does} && {remedy} && exec "$0" -m pecmp_cli doctor --json'
        folder = cgroups.own_cgroup() if name == "cgroup v2" else "/proc/sys"
        command = ["unshare", "--mount", "sh", "-c", script, sys.executable, folder]
        report = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
        return [check for check in report["checks"] if check["verdict"] == "missing"]

    (fault,) = examine("true")
    assert fault["name"] == name
    assert fault["detail"].endswith("is mounted read-only")
    assert examine(fault["remedy"].partition("run: ")[2]) == []


@pytest.mark.needs("setpriv")
def test_an_agent_needs_only_its_capabilities():
    limit = "setpriv", "--bounding-set", "-all,+sys_admin,+net_admin,+dac_override"
    command = [*limit, sys.executable, "-m", "pecmp_cli", "doctor", "--for"]
    assert subprocess.run([*command, "agent"]).returncode == 0
    assert "NET_RAW" in subprocess.run([*command, "switch"], capture_output=True, text=True).stdout


def test_a_libbpf_that_lacks_a_function_is_too_old(tmp_path):
    ctypes.CDLL("libm.so.6")
    loaded = Path("/proc/self/maps").read_text().split()
    (tmp_path / "libbpf.so.1").symlink_to(next(name for name in loaded if "/libm.so" in name))
    found = checks(code=1, env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)})
    assert found["libbpf"]["detail"].startswith("libbpf is too old")
    assert "apt install" not in found["libbpf"]["remedy"]
    assert found["agent programs"]["verdict"] == "untested"


@pytest.mark.parametrize("flags", [EXCLUSIVE, OVERRIDABLE])
@pytest.mark.parametrize("above", [False, True])
def test_another_tools_exclusive_program_is_named(cgroup, attach_stranger, above, flags):
    holder = cgroup.parent if above else cgroup
    attach_stranger(holder, flags)
    cause = f"cgroup {holder} holds another tool's exclusive sock_ops program, 'on_socket'"
    fault = checks("--for", "agent", "--cgroup", cgroup, code=1)["agent programs"]
    assert fault["detail"].startswith(cause)
    assert "BPF_F_ALLOW_MULTI" in fault["remedy"]

    with netns.temporary() as namespace:
        place = "--netns", namespace, "--cgroup", cgroup, "--controller", f"unix:{cgroup}/absent"
        assert cause in pecmp("agent", "--node", "h1", *place, code=1).stderr
    assert bpf.cgroup.attached(cgroup, Hook.INET_INGRESS) == []


def test_a_program_that_shares_its_hook_is_no_obstacle(cgroup, attach_stranger):
    attach_stranger(cgroup, SHARED)
    assert checks("--for", "agent", "--cgroup", cgroup)["agent programs"]["verdict"] == "ok"


def test_a_folder_that_is_no_cgroup(tmp_path):
    assert "is not a cgroup" in checks("--cgroup", tmp_path, code=1)["cgroup v2"]["detail"]
