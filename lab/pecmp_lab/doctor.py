"""What a lab needs of this machine. Each check tries the real thing, in a scratch namespace."""

import os
import platform
import re
import shlex
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_lab import cgroups
from pecmp_runtime import netns

OLDEST_KERNEL = (5, 15)
_CAPABILITIES = "in a container, add the capabilities NET_ADMIN, NET_RAW and SYS_ADMIN"


class Verdict(StrEnum):
    OK = "ok"
    MISSING = "missing"
    UNTESTED = "untested"


@dataclass(frozen=True)
class Finding:
    name: str
    verdict: Verdict
    detail: str
    remedy: str | None = None


@dataclass(frozen=True)
class _Check:
    name: str
    attempt: Callable[[], str]  # says what it found, or raises
    remedy: str
    needs: tuple[str, ...] = ()
    quick: bool = True  # cheap enough to run before every lab


def examine(*, quick: bool = False) -> list[Finding]:
    findings: dict[str, Finding] = {}
    for check in _checks():
        if quick and not check.quick:
            continue
        if lacking := [name for name in check.needs if findings[name].verdict is not Verdict.OK]:
            findings[check.name] = Finding(check.name, Verdict.UNTESTED, f"needs {lacking[0]}")
            continue
        try:
            findings[check.name] = Finding(check.name, Verdict.OK, check.attempt())
        except (OSError, PecmpError) as error:
            cause = getattr(error, "strerror", None) or re.split("[;\n]", str(error))[0]
            findings[check.name] = Finding(check.name, Verdict.MISSING, cause, check.remedy)
    return list(findings.values())


def require_lab_support() -> None:
    missing = [f for f in examine(quick=True) if f.verdict is Verdict.MISSING]
    if missing:
        raise PecmpError(
            "\n".join(f"a lab needs {f.name} ({f.detail}); {f.remedy}" for f in missing)
        )


def require_root() -> None:
    if os.geteuid():
        raise PecmpError(f"a lab needs root; {_how_to_get_root()}")


def _checks() -> list[_Check]:
    oldest = ".".join(map(str, OLDEST_KERNEL))
    scratch = "network namespaces"
    return [
        _Check("Linux", _kernel, f"use Linux {oldest} or later, in a virtual machine if need be"),
        _Check("root", _root, _how_to_get_root()),
        _Check("libbpf", _libbpf, "install libbpf 1.0 or later: apt install libbpf1", ("Linux",)),
        _Check(scratch, _namespaces, _CAPABILITIES, ("Linux", "root")),
        _Check("IPv6", _ipv6, "boot without ipv6.disable=1", ("Linux",)),
        _Check(
            "cgroup v2",
            _cgroup,
            "mount one that root can write: mount -t cgroup2 none DIRECTORY",
            ("Linux", "root"),
        ),
        _Check(
            "BPF",
            _bpf,
            f"use a kernel with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF; {_CAPABILITIES}",
            (scratch, "libbpf"),
            quick=False,
        ),
        _Check("veth and TBF", _links, "modprobe -a veth sch_tbf", (scratch,), quick=False),
    ]


def _how_to_get_root() -> str:
    # sudo resets PATH, so it would not find a virtual environment's commands by name.
    program = Path(sys.argv[0])
    module = program.parent.name if program.name == "__main__.py" else None
    start = [sys.executable, "-m", module] if module else [str(program.absolute())]
    return f"run: sudo {shlex.join([*start, *sys.argv[1:]])}"


def _kernel() -> str:
    found = f"{platform.system()} {platform.release()}"
    version = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    if sys.platform != "linux" or version < OLDEST_KERNEL:
        raise PecmpError(f"this is {found}")
    return found


def _root() -> str:
    if os.geteuid():
        raise PecmpError(f"this is user {os.geteuid()}")
    return "user 0"


def _libbpf() -> str:
    from pecmp_runtime.bpf import libbpf_version

    return libbpf_version()


@contextmanager
def _scratch_namespace() -> Iterator[None]:
    with netns.temporary() as path, netns.entered(path):
        yield


def _namespaces() -> str:
    with _scratch_namespace():
        Path("/proc/sys/net/ipv4/ip_forward").write_text("0")
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
    return "can be made and configured"


def _ipv6() -> str:
    socket.socket(socket.AF_INET6).close()
    return "present"


def _cgroup() -> str:
    own = cgroups.own_cgroup()
    if not os.access(own, os.W_OK):
        raise PecmpError(f"{own} is read-only")
    return str(own)


def _bpf() -> str:
    from pecmp_lab.sightings import PROGRAMS
    from pecmp_runtime import bpf

    program = bpf.load(PROGRAMS / "record.bpf.o").programs["pecmp_record"]
    with _scratch_namespace():
        bpf.tc.attach(program, socket.if_nametoindex("lo"), bpf.tc.INGRESS)
    return "programs load and attach"


def _links() -> str:
    import asyncio

    from pyroute2 import NetlinkError

    from pecmp_lab.netlink import route_socket

    async def lay_cable(path: str) -> None:
        async with route_socket(path) as netlink:
            await netlink.link("add", ifname="a", peer="b", kind="veth", index=100)
            await netlink.tc("add", "tbf", 100, 0x10000, rate="1mbit", burst=4000, limit=4000)

    try:
        with netns.temporary() as path:
            asyncio.run(lay_cable(path))
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from error
    return "links can be made and shaped"
