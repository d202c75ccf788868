"""The main job under other kernels. `make test-kernels` runs it."""

import pytest

from scripts.kernels import fetch_kernel
from scripts.vm import run_in_guest
from tests.support import ROOT

pytestmark = [
    pytest.mark.timeout(2400),
    pytest.mark.needs("qemu-system-x86_64", "depmod", "modprobe", "busybox@bookworm"),
]


def passes_in_guest(kernel, python, *tests):
    command = ["env", "CI=true", python, "-m", "pytest", "-q", "--timeout=900", *tests]
    return run_in_guest(kernel, command, cwd=ROOT) == 0


def test_the_main_job(kernel, compiled):
    assert passes_in_guest(kernel, compiled, "tests/kernels/guest_lab.py")


def test_packet_by_packet(kernel, compiled):
    tests = "agent/test_egress.py", "agent/test_policy_in_bpf.py", "switch/test_cases.py"
    assert passes_in_guest(kernel, compiled, *(f"tests/unit/{name}" for name in tests))


def test_delay_by_netem(kernel, compiled):
    tests = "tests/kernels/guest_netem.py", "tests/integration/test_lab_delay.py"
    assert passes_in_guest(kernel, compiled, *tests)


def test_linux_routers(kernel, compiled):
    tests = "tests/unit/switch/test_linux.py", "tests/integration/test_export_linux.py"
    everywhere = "test_linux.py or test_a_load"  # the rest of the export needs Linux 6.12
    assert passes_in_guest(kernel, compiled, *tests, "-k", everywhere)


def test_make_demo_under_debian_12s_kernel(compiled):
    assert run_in_guest(fetch_kernel("6.1"), ["make", "demo"], cwd=ROOT) == 0
