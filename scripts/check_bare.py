"""Runs the README's two commands in bare Debian roots: `make test-bare`, or with ARGS=trixie."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from scripts.debian import Unavailable
from scripts.roots import ROOTS, copy_checkout, make_root, remove_root, run_in_root
from scripts.tools import read_tools

CHECKOUT = "/srv/pecmp"
USER = "alice"


def as_root_on_debian_12(root: Path) -> None:
    """Not even make or Python is there before .ci/run."""
    make_root("bookworm", root)
    copy_checkout(root / CHECKOUT[1:])
    run_in_root(root, ["bash", ".ci/run"], cwd=CHECKOUT)
    run_in_root(root, ["make", "demo"], cwd=CHECKOUT)


def as_a_user_on_debian_13(root: Path) -> None:
    make_root("trixie", root, ["make", "python3", "sudo"])
    copy_checkout(root / CHECKOUT[1:])
    run_in_root(root, ["useradd", "--create-home", USER])
    run_in_root(root, ["chown", "--recursive", f"{USER}:", CHECKOUT])
    (root / "etc/sudoers.d" / USER).write_text(f"{USER} ALL=(ALL) NOPASSWD: ALL\n")
    run_in_root(root, ["make", "demo"], cwd=CHECKOUT, user=USER)
    run_in_root(root, ["make", "test", "CI=true"], cwd=CHECKOUT, user=USER)
    if theirs := [path for path in (root / CHECKOUT[1:]).rglob("*") if not path.lstat().st_uid]:
        sys.exit(f"error: root's files are left in the user's checkout, such as {theirs[0]}")


def check_no_service_was_added(root: Path) -> None:
    for package in {tool.package for tool in read_tools().values() if "@" not in tool.name}:
        if units := list(root.glob(f"etc/systemd/system/*.wants/{package}*.service")):
            sys.exit(f"error: {units[0].name} was enabled")


CHECKS: dict[str, Callable[[Path], None]] = {
    "bookworm": as_root_on_debian_12,
    "trixie": as_a_user_on_debian_13,
}


def main(suites: list[str]) -> None:
    if not set(suites) <= CHECKS.keys():
        sys.exit(f"usage: python3 -m scripts.check_bare [{'|'.join(CHECKS)}]...")
    for suite in suites or CHECKS:
        root = ROOTS / suite
        try:
            CHECKS[suite](root)
        except (Unavailable, subprocess.CalledProcessError) as error:
            sys.exit(f"error: {suite} failed, and is kept in {root}: {error}")
        check_no_service_was_added(root)
        remove_root(root)
        print(f"{suite}: passed", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
