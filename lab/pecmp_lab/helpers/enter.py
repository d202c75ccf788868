"""enter.py CGROUP NETNS HOSTS COMMAND...: becomes COMMAND on a node. NETNS may be empty."""

import ctypes
import os
import signal
import sys

_CLONE_NEWNS, _CLONE_NEWUTS, _CLONE_NEWNET = 0x20000, 0x4000000, 0x40000000
_MS_BIND, _MS_REC, _MS_SLAVE = 0x1000, 0x4000, 0x80000
_LONGEST_HOST_NAME = 64
_PROXIES = {f"{kind}_proxy" for kind in ("http", "https", "ftp", "all", "grpc", "rsync", "no")}
_libc = ctypes.CDLL(None, use_errno=True)


def _enter(netns: str) -> None:
    with open(netns, "rb") as target:
        if _libc.setns(target.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _mount(source: str, target: str, flags: int, kind: bytes | None = None) -> bool:
    paths = os.fsencode(source), os.fsencode(target)
    return not _libc.mount(*paths, kind, ctypes.c_ulong(flags), None)


def _host_name(slug: bytes, hosts: str) -> bytes:
    with open(hosts, "rb") as lines:
        names = (fields[1] for fields in map(bytes.split, lines) if fields[-1:] == [slug])
        return next((name for name in names if len(name) <= _LONGEST_HOST_NAME), slug)


def _forget_proxies() -> None:
    """They are out of reach, unless the caller set them for this very program."""
    kept = os.environ.pop("PECMP_LAB_KEEP", "").split()
    for variable in os.environ.keys() - kept:
        if variable.lower() in _PROXIES:
            del os.environ[variable]


def _set_names(name: str, hosts: str) -> None:
    """Gives this process alone the node's name, the lab's names and the node's /sys/class/net.

    These are conveniences, so the command runs without them where a container forbids them.
    """
    if _libc.unshare(_CLONE_NEWNS | _CLONE_NEWUTS) or not _mount("", "/", _MS_REC | _MS_SLAVE):
        return
    host_name = _host_name(name.encode(), hosts)
    _libc.sethostname(host_name, ctypes.c_size_t(len(host_name)))
    # The machine's name servers are out of reach, and asking them would only take time.
    for file in ("hosts", "resolv.conf"):
        _mount(os.path.join(os.path.dirname(hosts), file), f"/etc/{file}", _MS_BIND)
    # Mounting the new sysfs on /sys itself would hide the cgroups.
    sysfs = os.path.join(os.path.dirname(hosts), "sys")
    if _mount("sysfs", sysfs, 0, b"sysfs"):
        for part in ("class/net", "devices/virtual/net"):
            _mount(f"{sysfs}/{part}", f"/sys/{part}", _MS_BIND)


def _add_tools(name: str, hosts: str) -> None:
    """Programs that only this node has, such as the vtysh of its FRR."""
    tools = os.path.join(os.path.dirname(hosts), "nodes", name, "bin")
    if os.path.isdir(tools):
        os.environ["PATH"] = os.pathsep.join([tools, *os.get_exec_path()])


def main(cgroup: str, netns: str, hosts: str, *command: str) -> int:
    try:
        with open(f"{cgroup}/cgroup.procs", "w") as members:
            members.write("0")
        if netns:
            _enter(netns)
            _set_names(os.path.basename(netns), hosts)
            _forget_proxies()
            _add_tools(os.path.basename(netns), hosts)
    except OSError as error:
        print(f"error: cannot enter the lab: {error.strerror}", file=sys.stderr)
        return 1
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    try:
        os.execvp(command[0], command)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "No such file or directory"
        print(f"error: cannot run {command[0]!r}: {reason}", file=sys.stderr)
        return 126 if isinstance(error, PermissionError) else 127  # as shells do


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
