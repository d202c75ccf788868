"""Bare Debian roots, and commands inside them. All of this needs root."""

import os
import shutil
import ssl
import subprocess
from collections.abc import Sequence
from pathlib import Path

from scripts.debian import BUILD, KEYRING, mirror

ROOTS = BUILD / "roots"

_TRUSTED = "etc/machine-authorities.pem"
_PASSED_ON = ("CI", "PIP_INDEX_URL", "http_proxy", "https_proxy", "no_proxy")
# The mounts end with the command. A chroot could not make mount namespaces of its own.
_ENTER = """set -e
mount --bind "$0" "$0"
cd "$0"
mount -t proc proc proc
mount --rbind /sys sys
mount --rbind /dev dev
mount -t tmpfs -o mode=755 tmpfs run
pivot_root . mnt
umount --lazy /mnt
"$@"
"""


def make_root(suite: str, root: Path, packages: Sequence[str] = ()) -> None:
    """Replaces `root` with the least that is Debian, and these packages."""
    remove_root(root)
    root.parent.mkdir(parents=True, exist_ok=True)
    options = ["--quiet", "--mode=root", "--variant=minbase", f"--keyring={KEYRING}"]
    options += [f"--include={package}" for package in packages]
    command = ["unshare", "--mount", "mmdebstrap", *options, suite, str(root), mirror()]
    subprocess.run(command, check=True)
    # What it takes to reach the package registries as this machine does.
    for name in ("etc/resolv.conf", "etc/hosts", "etc/pip.conf"):
        if Path("/", name).exists():
            shutil.copy(Path("/", name), root / name)
    authorities = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    shutil.copy(authorities or "/etc/ssl/certs/ca-certificates.crt", root / _TRUSTED)


def remove_root(root: Path) -> None:
    subprocess.run(["rm", "-rf", "--one-file-system", root], check=True)


def copy_checkout(target: Path) -> None:
    """The files that git tracks or would, as they are now."""
    checkout = BUILD.parent
    query = ["git", "-c", "safe.directory=*", "ls-files", "-zco", "--exclude-standard"]
    listing = subprocess.run(query, cwd=checkout, capture_output=True, text=True, check=True)
    for name in listing.stdout.split("\0"):
        if (checkout / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(checkout / name, target / name)


def run_in_root(root: Path, command: Sequence[str], *, cwd: str = "/", user: str = "root") -> None:
    """Raises CalledProcessError if it fails. Whatever the command leaves running ends with it."""
    home = "/root" if user == "root" else f"/home/{user}"
    path = "/usr/local/bin:/usr/bin" + (":/usr/sbin" if user == "root" else "")
    settings = [f"HOME={home}", f"PATH={path}", "LANG=C.UTF-8", f"PIP_CERT=/{_TRUSTED}"]
    settings += [f"{name}={os.environ[name]}" for name in _PASSED_ON if name in os.environ]
    inside = [
        *("setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups"),
        *("env", "--ignore-environment", f"--chdir={cwd}", *settings, *command),
    ]
    namespaces = "unshare", "--mount", "--pid", "--kill-child"
    subprocess.run([*namespaces, "bash", "-c", _ENTER, str(root), *inside], check=True)
