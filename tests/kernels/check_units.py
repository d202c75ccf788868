"""docs/install.md, to the letter, in a bare Debian 12 that then boots with its own kernel."""

import re
import shutil

import pytest

from scripts.kernels import fetch_kernel
from scripts.roots import ROOTS, copy_checkout, make_root, remove_root, run_in_root
from scripts.vm import run_in_guest
from tests.support import FABRICS, ROOT

pytestmark = [
    pytest.mark.timeout(2400),
    pytest.mark.needs("mmdebstrap", "qemu-system-x86_64", "depmod", "busybox@bookworm"),
]

BLOCK = re.compile(r"(?:Save this as `/(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
CHECKOUT = "/usr/src/pecmp"
PYTHON = "/opt/pecmp/bin/python"


@pytest.fixture
def root():
    root = ROOTS / "units"
    make_root("bookworm", root, ["systemd-sysv", "dbus", "udev", "kmod", "iproute2", "make"])
    copy_checkout(root / CHECKOUT[1:])
    (root / "etc/hostname").write_text("h1.example.net\n")
    (root / "etc/pecmp").mkdir()
    shutil.copy(FABRICS / "leaf-spine.yaml", root / "etc/pecmp/fabric.yaml")
    run_in_root(root, ["apt-get", "update", "-qq"])
    yield root
    remove_root(root)


def test_the_units_run_as_the_manual_sets_them_up(root):
    for name, language, text in BLOCK.findall((ROOT / "docs/install.md").read_text()):
        if name:
            (root / name).write_text(text)
        elif language == "sh":
            script = text.replace("enable --now", "enable")  # nothing runs until it has booted
            run_in_root(root, ["bash", "-ec", script], cwd=CHECKOUT)
    install = PYTHON, "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt"
    run_in_root(root, [*install, "pytest", "pytest-asyncio", "pytest-timeout"], cwd=CHECKOUT)
    with (root / "etc/hosts").open("a") as hosts:
        hosts.write("127.0.0.1 ctl.example.net h1.example.net\n")

    tests = "--noconftest", "-xv", "--timeout=900", "tests/kernels/guest_units.py"
    status = run_in_guest(
        fetch_kernel("6.1"),
        [PYTHON, "-m", "pytest", *tests],
        cwd=CHECKOUT,
        root=root,
        systemd=True,
        clock="2020-01-01",
    )
    assert status == 0
