"""Loads and attaches the BPF programs, taking over the maps of an earlier daemon."""

import socket
import sys
from collections.abc import Iterable, Iterator, Mapping
from ctypes import sizeof
from pathlib import Path

from pecmp.errors import InputError
from pecmp_agent.bpf import structs
from pecmp_runtime import bpf, netns
from pecmp_runtime.bpf.cgroup import Hook

OBJECT = Path(__file__).with_name("agent.bpf.o")

_EGRESS, _SUBFLOWS = "pecmp_egress", "pecmp_subflows"
# In the order in which they must run.
_HOOKS = {
    "pecmp_sockets": Hook.SOCK_OPS,
    _SUBFLOWS: Hook.SOCK_OPS,
    "pecmp_ingress": Hook.INET_INGRESS,
}
_SO_NETNS_COOKIE = 71


class Programs:
    """One host's programs and maps. They stay in the kernel when this object goes."""

    def __init__(self, namespace: str | None, cgroup: Path, *, mptcp: bool = False) -> None:
        _check_cgroup(cgroup)
        self._namespace, self._cgroup = namespace, cgroup
        with netns.entered(namespace):
            self.netns_cookie = _netns_cookie()
            self._inherited = dict(_egress_programs())
        earlier = next((p.maps() for p in self._inherited.values()), {})
        self.adopted = _is_our_layout(earlier)
        # Read-only data belongs to the code, not to the state.
        reuse = {name: found for name, found in earlier.items() if self.adopted and "." not in name}
        names = [name for name in (_EGRESS, *_HOOKS) if mptcp or name != _SUBFLOWS]
        self._object = bpf.load(OBJECT, programs=names, reuse=reuse)
        self.maps = self._object.maps
        check_hooks(cgroup)  # before any program is attached, so that all can be
        self._attached: set[int] = set()

    def attach(self) -> None:
        """Replaces an earlier daemon's programs, each between two packets."""
        self.attach_egress(self._inherited)
        self._inherited.clear()
        earlier = dict(_cgroup_programs(self._cgroup, self.netns_cookie))
        for name, hook in _HOOKS.items():
            if program := self._object.programs.get(name):
                bpf.cgroup.attach(program, self._cgroup, hook, earlier.get(name))
            elif name in earlier:
                bpf.cgroup.detach(earlier[name], self._cgroup, hook)

    def attach_egress(self, ifindexes: Iterable[int]) -> None:
        for ifindex in set(ifindexes) - self._attached:
            with netns.entered(self._namespace):
                bpf.tc.attach(self._object.programs[_EGRESS], ifindex, bpf.tc.EGRESS)
            self._attached.add(ifindex)

    def close(self) -> None:
        self._object.close()


def detach(namespace: str | None, cgroup: Path) -> int:
    """Removes a host's programs, and with them its state. Returns how many there were."""
    _check_cgroup(cgroup)
    with netns.entered(namespace):
        removed = sum(bpf.tc.detach(ifindex, bpf.tc.EGRESS) for ifindex, _ in _egress_programs())
        found = list(_cgroup_programs(cgroup, _netns_cookie()))
    return removed + sum(bpf.cgroup.detach(one, cgroup, _HOOKS[name]) for name, one in found)


def check_hooks(cgroup: Path) -> None:
    for hook in dict.fromkeys(_HOOKS.values()):
        bpf.cgroup.check_shared(cgroup, hook)


def _check_cgroup(cgroup: Path) -> None:
    if not (cgroup / "cgroup.controllers").exists():
        remedy = "give --cgroup a folder of the cgroup2 file system"
        raise InputError.of("is not a cgroup (v2)", remedy, str(cgroup))


def _netns_cookie() -> int:
    with socket.socket(socket.AF_UNIX) as any_socket:
        cookie = any_socket.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
    return int.from_bytes(cookie, sys.byteorder)


def _egress_programs() -> Iterator[tuple[int, bpf.Program]]:
    for ifindex, _ in socket.if_nameindex():
        program = bpf.tc.attached(ifindex, bpf.tc.EGRESS)
        if program and program.name == _EGRESS:
            yield ifindex, program


def _cgroup_programs(cgroup: Path, netns_cookie: int) -> Iterator[tuple[str, bpf.Program]]:
    """Those of one host; others may share the cgroup. Every layout starts with the cookie."""
    for hook in set(_HOOKS.values()):
        for program in bpf.cgroup.attached(cgroup, hook):
            if program.name in _HOOKS:
                settings = program.maps()["settings"].lookup(structs.index(0)) or b""
                if int.from_bytes(settings[:8], sys.byteorder) == netns_cookie:
                    yield program.name, program


def _is_our_layout(maps: Mapping[str, bpf.Map]) -> bool:
    settings = maps["settings"].lookup(structs.index(0)) if "settings" in maps else None
    if settings is None or len(settings) != sizeof(structs.Settings):
        return False
    return bool(structs.Settings.from_buffer_copy(settings).layout == structs.LAYOUT)
