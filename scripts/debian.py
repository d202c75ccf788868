"""Downloads and unpacks packages without root, and without touching the machine's own apt."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

BUILD = Path(__file__).resolve().parent.parent / "build"
KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")

_PROGRAM_FOLDERS = (
    *("usr/bin", "usr/sbin", "bin", "sbin"),
    *("usr/libexec/docker/cli-plugins", "usr/lib/cni", "usr/lib/frr", "usr/lib/openssh"),
)


class Unavailable(Exception):
    """A package cannot be had. The message gives the cause and the remedy."""


class Archive:
    """The packages of some Debian suites or, with none named, of this machine's own sources."""

    def __init__(self, *suites: str) -> None:
        if not shutil.which("apt-get"):
            raise Unavailable("there is no apt-get; this needs Debian or Ubuntu")
        folder = BUILD / "apt" / ("+".join(suites) or "machine")
        (folder / "lists/partial").mkdir(parents=True, exist_ok=True)
        settings = {
            "Dir::State::lists": folder / "lists",
            "Dir::State::status": os.devnull,  # nothing counts as installed
            "Dir::Cache": folder,
            "Debug::NoLocking": "true",
            "APT::Install-Recommends": "false",
            "APT::Sandbox::User": "root",  # apt's own user may not reach this folder
            "APT::Update::Error-Mode": "any" if suites else "persistent",
            "Acquire::Languages": "none",
        }
        if suites:
            lines = (f"deb [signed-by={KEYRING}] {mirror()} {suite} main\n" for suite in suites)
            (folder / "sources.list").write_text("".join(lines))
            settings["Dir::Etc::SourceList"] = folder / "sources.list"
            for part in ("SourceParts", "Preferences", "PreferencesParts"):
                settings[f"Dir::Etc::{part}"] = os.devnull
            settings["APT::Default-Release"] = ""
        hooks = ("Pre-Invoke", "Post-Invoke", "Post-Invoke-Success")
        self._config = folder / "apt.conf"
        self._config.write_text(
            "".join(f"#clear APT::Update::{hook};\n" for hook in hooks)
            + "".join(f'{name} "{value}";\n' for name, value in settings.items())
        )
        self.apt("apt-get", "update")

    def apt(self, program: str, *arguments: str, cwd: Path | None = None) -> str:
        command = [program, "--config-file", str(self._config), "--quiet", *arguments]
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
        if done.returncode:
            raise Unavailable(f"{program} {arguments[0]} failed: {done.stderr.strip()}")
        return done.stdout

    def unpack(self, packages: Sequence[str], root: Path, *, dependencies: bool = True) -> None:
        """Replaces `root` with the packages' files. None of their scripts runs."""
        root.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=root.parent) as name:
            scratch = Path(name)
            if dependencies:
                (scratch / "partial").mkdir()
                only_fetch = "--yes", "--download-only", f"-oDir::Cache::archives={scratch}"
                self.apt("apt-get", "install", *only_fetch, *packages)
            else:
                self.apt("apt-get", "download", *packages, cwd=scratch)
            for package in scratch.glob("*.deb"):
                subprocess.run(["dpkg-deb", "--extract", package, scratch / "root"], check=True)
            shutil.rmtree(root, ignore_errors=True)
            (scratch / "root").rename(root)


archive = cache(Archive)


@cache
def mirror() -> str:
    """The Debian mirror that this machine uses."""
    if not KEYRING.exists():
        raise Unavailable("Debian's keys are missing; install debian-archive-keyring")
    if chosen := os.environ.get("DEBIAN_MIRROR"):
        return chosen
    query = "indextargets", "--format=$(REPO_URI)", "Origin: Debian", "Label: Debian"
    if found := archive().apt("apt-get", *query).split():
        return found[0]
    raise Unavailable("apt knows no Debian mirror here; set DEBIAN_MIRROR to the address of one")


def make_launcher(root: Path, program: str, launcher: Path) -> None:
    """Lets an unpacked program run on the C library that came with it."""
    found = [path for name in _PROGRAM_FOLDERS if (path := root / name / program).exists()]
    if not found:
        raise Unavailable(f"the package {root.name} has no program {program}")
    launcher.parent.mkdir(parents=True, exist_ok=True)
    launcher.unlink(missing_ok=True)
    libraries = [*root.glob("lib/*-linux-gnu"), *root.glob("usr/lib/*-linux-gnu")]
    libraries += root.glob("usr/lib/*-linux-gnu/frr")
    loaders = [loader for folder in libraries for loader in folder.glob("ld-linux*")]
    if not loaders:  # linked statically
        launcher.symlink_to(found[0])
        return
    command = loaders[0], "--library-path", ":".join(map(str, libraries)), found[0]
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    launcher.chmod(0o755)
