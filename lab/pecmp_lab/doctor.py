"""What a lab, an agent or a switch needs of this machine, and the remedy for what is missing."""

import errno
import os
import platform
import shlex
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import mkdtemp

from pecmp.errors import PecmpError
from pecmp_lab.processes import cgroups
from pecmp_runtime import netns

_CAPABILITIES = "in a container, add the capabilities NET_ADMIN, NET_RAW and SYS_ADMIN"
_TC_BPF = "modprobe -a sch_ingress cls_bpf, or use a kernel that has them"
_SERVICES = Path("/sys/fs/cgroup/system.slice")  # what the agent's unit protects by default
_LOOPBACK = 1
_OPEN_SYSCTLS = "mount --bind /proc/sys/net /proc/sys/net && mount -o remount,bind,rw /proc/sys/net"


class Purpose(StrEnum):
    LAB = "lab"
    AGENT = "agent"
    SWITCH = "switch"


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
    optional: bool = False  # only one option of a daemon needs it


@dataclass(frozen=True)
class _Check:
    name: str
    attempt: Callable[[], str]  # says what it found, or raises
    remedy: str  # for an error that brings none
    needs: tuple[str, ...] = ()
    purposes: tuple[Purpose, ...] = tuple(Purpose)
    quick: bool = True  # cheap enough to run before every lab
    optional: bool = False


def default_purpose() -> Purpose:
    """The agent's Debian package lacks the libraries of a lab."""
    return Purpose.LAB if find_spec("pyroute2") else Purpose.AGENT


def examine(
    *, quick: bool = False, purpose: Purpose = Purpose.LAB, cgroup: Path | None = None
) -> list[Finding]:
    """`cgroup` is the one that an agent would protect."""
    if cgroup is None and purpose is Purpose.AGENT and (_SERVICES / "cgroup.controllers").exists():
        cgroup = _SERVICES
    findings: dict[str, Finding] = {}
    for check in _checks(cgroup):
        if purpose in check.purposes and (check.quick or not quick):
            before = (findings[name] for name in check.needs if name in findings)
            lacking = [finding.name for finding in before if finding.verdict is not Verdict.OK]
            findings[check.name] = _judge(check, lacking)
    return list(findings.values())


def require_lab_support() -> None:
    missing = (f for f in examine(quick=True) if f.verdict is Verdict.MISSING)
    errors = [PecmpError(f"a lab needs {f.name} ({f.detail})", remedy=f.remedy) for f in missing]
    if errors:
        raise errors[0] if len(errors) == 1 else PecmpError("\n".join(map(str, errors)))


def require_root() -> None:
    if os.geteuid():
        raise PecmpError("a lab needs root", remedy=_how_to_get_root())


def _judge(check: _Check, lacking: list[str]) -> Finding:
    finding = partial(Finding, check.name, optional=check.optional)
    if lacking:
        return finding(Verdict.UNTESTED, f"needs {lacking[0]}")
    try:
        return finding(Verdict.OK, check.attempt())
    except OSError as error:
        remedy = _how_to_get_privileges() if isinstance(error, PermissionError) else check.remedy
        return finding(Verdict.MISSING, error.strerror or str(error), remedy)
    except PecmpError as error:
        return finding(Verdict.MISSING, error.cause, error.remedy or check.remedy)


def _checks(cgroup: Path | None) -> list[_Check]:
    lab, agent, switch = (Purpose.LAB,), (Purpose.LAB, Purpose.AGENT), (Purpose.LAB, Purpose.SWITCH)
    scratch = "network namespaces"
    loading = partial(_Check, remedy=_TC_BPF, needs=(scratch, "libbpf"), quick=False)
    return [
        _Check("Linux", _try_linux, "use Linux, in a virtual machine if need be"),
        _Check("root", _try_root, _how_to_get_root(), (), lab),
        _Check("libbpf", _try_libbpf, "apt install libbpf1", ("Linux",)),
        _Check(scratch, _try_namespaces, _CAPABILITIES, ("Linux", "root")),
        _Check("packet sockets", _try_packet_sockets, "modprobe af_packet", (scratch,), switch),
        _Check("/proc/sys/net", _try_sysctls, _CAPABILITIES, (scratch,), lab),
        _Check("IPv6", _try_ipv6, "boot without ipv6.disable=1", ("Linux",)),
        _Check(
            "cgroup v2",
            partial(_try_cgroup, cgroup),
            "mount one that root can write: mount -t cgroup2 none DIRECTORY",
            ("Linux", "root"),
            agent,
        ),
        loading("BPF", _try_lab_programs, purposes=lab),
        loading("switch program", _try_switch_program, purposes=switch),
        loading(
            "agent programs",
            partial(_try_agent_programs, cgroup),
            needs=(scratch, "libbpf", "cgroup v2"),
            purposes=agent,
        ),
        loading(
            "agent --mptcp",
            _try_mptcp_program,
            needs=("agent programs",),
            purposes=agent,
            optional=True,
        ),
        _Check(
            "veth and TBF", _try_links, "modprobe -a veth sch_tbf", (scratch,), lab, quick=False
        ),
    ]


def _how_to_get_privileges() -> str:
    return _how_to_get_root() if os.geteuid() else _CAPABILITIES


def _how_to_get_root() -> str:
    # sudo resets PATH, so it would not find a virtual environment's commands by name.
    program = Path(sys.argv[0])
    module = program.parent.name if program.name == "__main__.py" else None
    start = [sys.executable, "-m", module] if module else [str(program.absolute())]
    return f"run: sudo {shlex.join([*start, *sys.argv[1:]])}"


# Each of these tries the real thing, in a scratch namespace or cgroup, and says what it found.


def _try_linux() -> str:
    found = f"{platform.system()} {platform.release()}"
    if sys.platform != "linux":
        raise PecmpError(f"this is {found}")
    return found


def _try_root() -> str:
    if os.geteuid():
        raise PecmpError(f"this is user {os.geteuid()}")
    return "user 0"


def _try_libbpf() -> str:
    from pecmp_runtime.bpf import libbpf_version

    return libbpf_version()


def _try_namespaces() -> str:
    with _scratch_namespace():
        return "can be made"


def _try_packet_sockets() -> str:
    with _scratch_namespace(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW):
        return "can be opened"


def _try_sysctls() -> str:
    with _scratch_namespace():
        try:
            Path("/proc/sys/net/ipv4/ip_forward").write_text("0")
        except OSError as error:
            if error.errno != errno.EROFS:
                raise
            remedy = "start the container with --security-opt systempaths=unconfined, or run: "
            raise PecmpError("is mounted read-only", remedy=remedy + _OPEN_SYSCTLS) from None
    return "can be written"


def _try_ipv6() -> str:
    socket.socket(socket.AF_INET6).close()
    return "present"


def _try_cgroup(cgroup: Path | None) -> str:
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


def _try_lab_programs() -> str:
    from pecmp_lab.bpf.flow_records import PROGRAMS

    for name in ("record", "drop", "delay"):
        _attach_to_a_port(PROGRAMS / f"{name}.bpf.o")
    return "the lab's faults and recorder load and attach"


def _try_switch_program() -> str:
    from pecmp_switchemu.bpf import OBJECT

    _attach_to_a_port(OBJECT)
    return "loads and attaches"


def _try_agent_programs(cgroup: Path | None) -> str:
    """Below the cgroup, so that none of its sockets meets them."""
    from pecmp_agent.bpf.programs import Programs, check_hooks
    from pecmp_runtime.netlink import Netlink

    cgroup = cgroup or cgroups.own_cgroup()
    check_hooks(cgroup)
    child = Path(mkdtemp(prefix="pecmp-doctor-", dir=cgroup))
    try:
        with (
            _scratch_namespace(),
            closing(Netlink()) as netlink,
            closing(Programs(None, child, netlink)) as programs,
        ):
            programs.attach_to_cgroup()
            for problem in programs.attach_to_nics({_LOOPBACK: "lo"}):
                raise problem
    finally:
        child.rmdir()
    return "load and attach"


def _try_mptcp_program() -> str:
    from pecmp_agent.bpf.programs import OBJECT
    from pecmp_runtime import bpf

    try:
        socket.socket(proto=socket.IPPROTO_MPTCP).close()
        bpf.load(OBJECT, programs=["pecmp_sockets"]).close()
    except (OSError, bpf.BpfError) as error:
        cause = error.cause if isinstance(error, PecmpError) else error.strerror
        remedy = "set net.mptcp.enabled=1, on a kernel with CONFIG_MPTCP and CONFIG_DEBUG_INFO_BTF"
        raise PecmpError(cause, remedy=remedy) from None
    return "loads"


def _try_links() -> str:
    import asyncio

    from pyroute2 import NetlinkError

    from pecmp_lab.setup.routes import route_socket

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
