"""`python -m pecmp_lab.frr.launch FOLDER NETNS READY-FILE`: one switch's zebra, bfdd and bgpd.

FRR has paths and a group compiled in. So it runs in a mount namespace where /run and /etc/group
are the switch's own and /var cannot be written: the machine needs no `frr` user, keeps no file,
and its own FRR, if it has one, is out of reach.
"""

import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

from pecmp_runtime.netns import enter

# In the order of their start, each with the socket that the next one needs.
SOCKETS = {"zebra": "zserv.api", "bfdd": "bfdd.vty", "bgpd": "bgpd.vty"}

_CLONE_NEWNS = 0x20000
_MS_RDONLY, _MS_REMOUNT, _MS_BIND, _MS_REC, _MS_SLAVE = 0x1, 0x20, 0x1000, 0x4000, 0x80000
_libc = ctypes.CDLL(None, use_errno=True)


def _mount(source: str, target: str, flags: int) -> None:
    if _libc.mount(source.encode(), target.encode(), None, ctypes.c_ulong(flags), None):
        sys.exit(f"error: cannot give FRR its own {target}: {os.strerror(ctypes.get_errno())}")


def _isolate() -> None:
    """Afterwards the switch's folder may be hidden, and only relative paths reach it."""
    if _libc.unshare(_CLONE_NEWNS):
        sys.exit(f"error: FRR needs a mount namespace: {os.strerror(ctypes.get_errno())}")
    _mount("", "/", _MS_REC | _MS_SLAVE)
    for folder in filter(os.path.isdir, ("/var/lib", "/var/tmp")):
        _mount(folder, folder, _MS_BIND | _MS_REC)
        _mount("", folder, _MS_REMOUNT | _MS_BIND | _MS_RDONLY)
    _mount("group", "/etc/group", _MS_BIND)
    _mount("run", "/run", _MS_BIND)


def _start(name: str) -> "subprocess.Popen[bytes]":
    socket = Path("run/frr", SOCKETS[name])
    socket.unlink(missing_ok=True)
    as_root = "--user", "root", "--group", "root"
    options = "--config_file", f"/run/frr/{name}.conf", "--vty_port", "0", "--log", "stdout"
    # FRR 10's zebra logs an error for every change that it cannot tell to mgmtd, which BGP spares.
    level = "--log-level", "critical" if name == "zebra" else "warning"
    process = subprocess.Popen([f"programs/{name}", *as_root, *options, *level])
    while not socket.exists():
        if process.poll() is not None:
            sys.exit(f"error: {name} exited with {process.returncode}")
        time.sleep(0.01)
    return process


def main(folder: str, netns: str, ready_file: str) -> None:
    os.chdir(folder)
    ready = os.path.relpath(os.path.realpath(ready_file))
    enter(netns)
    _isolate()
    processes = [_start(name) for name in SOCKETS]
    Path("ready").write_text("{}")
    os.rename("ready", ready)
    for process in processes:
        process.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
