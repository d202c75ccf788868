"""Each function tries the real thing, in a scratch namespace or cgroup, and says what it found."""

import errno
import os
import platform
import shlex
import socket
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import mkdtemp

from pecmp.errors import PecmpError
from pecmp_lab import cgroups
from pecmp_runtime import netns

_LOOPBACK = 1
_OPEN_SYSCTLS = "mount --bind /proc/sys/net /proc/sys/net && mount -o remount,bind,rw /proc/sys/net"


def linux() -> str:
    found = f"{platform.system()} {platform.release()}"
    if sys.platform != "linux":
        raise PecmpError(f"this is {found}")
    return found


def root() -> str:
    if os.geteuid():
        raise PecmpError(f"this is user {os.geteuid()}")
    return "user 0"


def libbpf() -> str:
    from pecmp_runtime.bpf import libbpf_version

    return libbpf_version()


def namespaces() -> str:
    with _scratch_namespace():
        return "can be made"


def packet_sockets() -> str:
    with _scratch_namespace(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW):
        return "can be opened"


def sysctls() -> str:
    with _scratch_namespace():
        try:
            Path("/proc/sys/net/ipv4/ip_forward").write_text("0")
        except OSError as error:
            if error.errno != errno.EROFS:
                raise
            remedy = "start the container with --security-opt systempaths=unconfined, or run: "
            raise PecmpError("is mounted read-only", remedy=remedy + _OPEN_SYSCTLS) from None
    return "can be written"


def ipv6() -> str:
    socket.socket(socket.AF_INET6).close()
    return "present"


def cgroups_below(cgroup: Path | None) -> str:
    if cgroup and not (cgroup / "cgroup.controllers").exists():
        remedy = "give --cgroup a folder of the cgroup2 file system"
        raise PecmpError(f"{cgroup} is not a cgroup (v2)", remedy=remedy)
    cgroup = cgroup or cgroups.own_cgroup()
    if os.statvfs(cgroup).f_flag & os.ST_RDONLY:
        top = next(filter(os.path.ismount, (cgroup, *cgroup.parents)))
        remedy = f"run: mount -o remount,bind,rw {shlex.quote(str(top))}"
        raise PecmpError(f"{top} is mounted read-only", remedy=remedy)
    if not os.access(cgroup, os.W_OK):
        remedy = "run as root, with the capability DAC_OVERRIDE"
        raise PecmpError(f"{cgroup} may not be written", remedy=remedy)
    return str(cgroup)


def lab_programs() -> str:
    from pecmp_lab.sightings import PROGRAMS

    _attach_to_a_port(PROGRAMS / "record.bpf.o")
    _attach_to_a_port(PROGRAMS / "drop.bpf.o")
    return "the lab's faults and recorder load and attach"


def switch_program() -> str:
    from pecmp_switchemu.bpf import OBJECT

    _attach_to_a_port(OBJECT)
    return "loads and attaches"


def agent_programs(cgroup: Path | None) -> str:
    """Below the cgroup, so that none of its sockets meets them."""
    from pecmp_agent.bpf.programs import Programs, check_hooks

    cgroup = cgroup or cgroups.own_cgroup()
    check_hooks(cgroup)
    child = Path(mkdtemp(prefix="pecmp-doctor-", dir=cgroup))
    try:
        with netns.temporary() as namespace, closing(Programs(namespace, child)) as programs:
            programs.attach()
            programs.attach_egress([_LOOPBACK])
    finally:
        child.rmdir()
    return "load and attach"


def mptcp_program() -> str:
    from pecmp_agent.bpf.programs import OBJECT
    from pecmp_runtime import bpf

    try:
        socket.socket(proto=socket.IPPROTO_MPTCP).close()
        bpf.load(OBJECT, programs=["pecmp_subflows"]).close()
    except (OSError, bpf.BpfError) as error:
        cause = error.cause if isinstance(error, PecmpError) else error.strerror
        remedy = "it needs net.mptcp.enabled=1, CONFIG_MPTCP and CONFIG_DEBUG_INFO_BTF"
        raise PecmpError(cause, remedy=remedy) from None
    return "loads"


def links() -> str:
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


@contextmanager
def _scratch_namespace() -> Iterator[None]:
    with netns.temporary() as path, netns.entered(path):
        yield


def _attach_to_a_port(compiled: Path) -> None:
    from pecmp_runtime import bpf

    with closing(bpf.load(compiled)) as loaded, _scratch_namespace():
        for program in loaded.programs.values():
            bpf.tc.attach(program, _LOOPBACK, bpf.tc.INGRESS)
