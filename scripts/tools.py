"""Gets the tools of tools.txt that this machine lacks: `python3 -m scripts.tools TARGET...`."""

import ctypes
import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL

from scripts.debian import BUILD, Unavailable, archive, make_launcher

LAUNCHERS = BUILD / "tools/bin"


@dataclass(frozen=True)
class Tool:
    name: str
    package: str
    target: str
    how: str

    @property
    def present(self) -> bool:
        if self.name.startswith("python:"):
            return importlib.util.find_spec(self.name.removeprefix("python:")) is not None
        if ".so." not in self.name:
            return shutil.which(self.name, path=search_path()) is not None
        try:
            ctypes.CDLL(self.name)
        except OSError:
            return False
        return True


def read_tools() -> dict[str, Tool]:
    lines = Path(__file__).with_suffix(".txt").read_text().splitlines()
    rows = (line.partition("#")[0].split() for line in lines)
    return {row[0]: Tool(*row) for row in rows if row}


def search_path() -> str:
    """An ordinary user's PATH lacks the sbin folders."""
    folders = [*os.environ.get("PATH", "").split(":"), "/usr/sbin", "/sbin", str(LAUNCHERS)]
    return ":".join(dict.fromkeys(filter(None, folders)))


def install(packages: Sequence[str]) -> None:
    print(f"Installing {' '.join(packages)}", flush=True)
    as_root = ["sudo"] if os.geteuid() else []
    apt_get = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    politely = "--yes", "--no-install-recommends", "--no-remove"
    try:
        subprocess.run([*apt_get, "update"])  # one dead source need not stop the rest
        subprocess.run([*apt_get, "install", *politely, *packages], check=True, stdout=DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        sys.exit(f"error: cannot install {' '.join(packages)}; do that as root, and run make again")


def unpack(package: str, suite: str, tools: Sequence[Tool]) -> None:
    root = BUILD / "tools" / (f"{package}@{suite}" if suite else package)
    print(f"Unpacking {root.name} into build/tools", flush=True)
    try:
        (archive(suite) if suite else archive()).unpack([package], root)
        for tool in tools:
            make_launcher(root, tool.name.partition("@")[0], LAUNCHERS / tool.name)
    except Unavailable as error:
        print(f"note: tests that need {root.name} will not run: {error}", file=sys.stderr)


def main(targets: Sequence[str]) -> None:
    tools = read_tools().values()
    known = {tool.target for tool in tools}
    if not targets or not known.issuperset(targets):
        sys.exit(f"usage: python3 -m scripts.tools {'|'.join(sorted(known))}...")
    missing = [tool for tool in tools if tool.target in targets and not tool.present]
    if missing and not shutil.which("apt-get"):
        names = " ".join(sorted({tool.package for tool in missing}))
        print(f"note: please install what Debian calls {names}", file=sys.stderr)
        return
    if packages := sorted({tool.package for tool in missing if tool.how == "install"}):
        install(packages)
    unpacked: dict[tuple[str, str], list[Tool]] = {}
    for tool in missing:
        if tool.how == "unpack":
            unpacked.setdefault((tool.package, tool.name.partition("@")[2]), []).append(tool)
    for (package, suite), own in unpacked.items():
        unpack(package, suite, own)


if __name__ == "__main__":
    main(sys.argv[1:])
