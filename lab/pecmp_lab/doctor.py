"""What a lab, an agent or a switch needs of this machine, and the remedy for what is missing."""

import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from pecmp.errors import PecmpError
from pecmp_lab import doctor_attempts as attempt

_CAPABILITIES = "in a container, add the capabilities NET_ADMIN, NET_RAW and SYS_ADMIN"
_TC_BPF = "modprobe -a sch_ingress cls_bpf, or use a kernel that has them"
_SERVICES = Path("/sys/fs/cgroup/system.slice")  # what the agent's unit protects by default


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
    missing = [f for f in examine(quick=True) if f.verdict is Verdict.MISSING]
    if missing:
        raise PecmpError(
            "\n".join(f"a lab needs {f.name} ({f.detail}); {f.remedy}" for f in missing)
        )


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
        _Check("Linux", attempt.linux, "use Linux, in a virtual machine if need be"),
        _Check("root", attempt.root, _how_to_get_root(), (), lab),
        _Check("libbpf", attempt.libbpf, "apt install libbpf1", ("Linux",)),
        _Check(scratch, attempt.namespaces, _CAPABILITIES, ("Linux", "root")),
        _Check("packet sockets", attempt.packet_sockets, "modprobe af_packet", (scratch,), switch),
        _Check("/proc/sys/net", attempt.sysctls, _CAPABILITIES, (scratch,), lab),
        _Check("IPv6", attempt.ipv6, "boot without ipv6.disable=1", ("Linux",)),
        _Check(
            "cgroup v2",
            partial(attempt.cgroups_below, cgroup),
            "mount one that root can write: mount -t cgroup2 none DIRECTORY",
            ("Linux", "root"),
            agent,
        ),
        loading("BPF", attempt.lab_programs, purposes=lab),
        loading("switch program", attempt.switch_program, purposes=switch),
        loading(
            "agent programs",
            partial(attempt.agent_programs, cgroup),
            needs=(scratch, "libbpf", "cgroup v2"),
            purposes=agent,
        ),
        loading(
            "agent --mptcp",
            attempt.mptcp_program,
            needs=("agent programs",),
            purposes=agent,
            optional=True,
        ),
        _Check(
            "veth and TBF", attempt.links, "modprobe -a veth sch_tbf", (scratch,), lab, quick=False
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
