"""Loads and attaches the BPF programs, taking over the maps of an earlier daemon."""

import os
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from pecmp.errors import InputError, PecmpError
from pecmp_agent.bpf import structs
from pecmp_runtime import bpf, netns
from pecmp_runtime.bpf.cgroup import Hook
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netlink import Netlink

log = get_logger(__name__)

OBJECT = Path(__file__).with_name("agent.bpf.o")
FEWEST_TRANSITS, MOST_TRANSITS = 1 << 12, 1 << 16

_EGRESS = "pecmp_egress"
_ON_NICS = {"pecmp_transit": bpf.tc.INGRESS, _EGRESS: bpf.tc.EGRESS}
_ON_CGROUP = {"pecmp_sockets": Hook.SOCK_OPS, "pecmp_ingress": Hook.INET_INGRESS}
_RETIRED = {"pecmp_subflows"}  # an earlier release's
# The maps that pass from one daemon to the next: those that it needs, and those that may be new.
_ESSENTIAL = {
    *("live", "banks", "routes", "selectors", "groups", "steering", "connections", "subflows"),
    *("counters", "events", structs.STORED_STEERINGS, structs.OPTIONS_BY_SOCKET, structs.MINISOCKS),
}
_INHERITED = _ESSENTIAL | {"transits", "transits_used", "recent_sends", "recent_syn_acks", "locks"}
_SO_NETNS_COOKIE = 71
_CGROUP_MOUNTS = Path("/sys/fs/cgroup"), Path("/sys/fs/cgroup/unified")


class _OnCgroup(NamedTuple):
    program: bpf.Program
    cgroup: Path
    hook: Hook


class Programs:
    """One host's programs and maps. They stay in the kernel when this object goes."""

    def __init__(
        self, namespace: str | None, cgroup: Path, netlink: Netlink, transits: int = FEWEST_TRANSITS
    ) -> None:
        _check_cgroup(cgroup)
        self.namespace, self.cgroup = namespace, cgroup.resolve()
        self.netns_cookie = _netns_cookie(namespace)
        self._netlink = netlink
        self._attachments = _attachments(namespace, netlink)
        on_nics = dict(_nic_programs(namespace, netlink))
        self._nics, self._settled = set(on_nics), set[int]()
        self._earlier = _cgroup_programs(self.cgroup, self.netns_cookie, search=bool(on_nics))
        candidates = (*on_nics.values(), *(one.program for one in self._earlier))
        earlier = next(filter(_is_adoptable, (program.maps() for program in candidates)), {})
        self.adopted = bool(earlier)
        self.earlier_settings = read_settings(earlier)
        self._object = bpf.load(
            OBJECT,
            max_entries={"transits": transits},
            reuse={name: found for name, found in earlier.items() if name in _INHERITED},
            initial={".rodata.mptcp": bytes([sees_mptcp()])},
        )
        self.maps = self._object.maps
        for program in self._object.programs.values():  # whichever survives leads to them all
            for name in _INHERITED | {"settings"}:
                program.bind(self.maps[name])
        check_hooks(cgroup)  # before any program is attached, so that all can be

    def attach_to_cgroup(self) -> None:
        """Replaces an earlier daemon's programs, each between two packets. May be repeated."""
        for name, hook in _ON_CGROUP.items():
            program = self._object.programs[name]
            if program.id in (one.id for one in bpf.cgroup.attached(self.cgroup, hook)):
                continue
            bpf.cgroup.put_in_array(self.cgroup, self.maps["scope_cgroup"])
            here = (e for e in self._earlier if (e.program.name, e.cgroup) == (name, self.cgroup))
            replaced = next(here, None)
            bpf.cgroup.attach(program, self.cgroup, hook, replaced.program if replaced else None)
        while self._earlier:
            bpf.cgroup.detach(*self._earlier.pop())

    def attach_to_nics(self, nics: Mapping[int, str]) -> list[PecmpError]:
        """To just these, by index. Returns what stands in the way. May be repeated."""
        for ifindex in self._nics - nics.keys():
            for attachment in self._attachments.values():
                attachment.remove(ifindex)
        self._nics, problems = set(nics), []
        for ifindex, nic in nics.items():
            for name, attachment in self._attachments.items():
                try:
                    changed = attachment.put_first(self._object.programs[name], ifindex)
                except bpf.BpfError as error:
                    side = _ON_NICS[name].name.lower()
                    remedy = error.remedy or f"see `tc filter show dev {nic} {side}`"
                    problems.append(PecmpError(f"{nic} ({side}): {error.cause}", remedy=remedy))
                else:
                    if changed and ifindex in self._settled:
                        log.warning("put a program back in its place", program=name, nic=nic)
        self._settled = set(nics)
        return problems

    def company(self, ifindex: int) -> list[str]:
        """What else handles the packets that leave by an interface, and so may change them."""
        others = self._attachments[_EGRESS].occupants(ifindex)
        queued = (f"{one.kind} filter of the root qdisc" for one in self._netlink.filters(ifindex))
        return [*(str(one) for one in others if one.is_stranger), *queued]

    def close(self) -> None:
        self._object.close()


def sees_mptcp() -> bool:
    """Whether a program can tell an MPTCP subflow from a plain connection."""
    return Path("/sys/kernel/btf/vmlinux").exists() and Path("/proc/sys/net/mptcp").exists()


def running_maps(namespace: str | None, netlink: Netlink) -> dict[str, bpf.Map]:
    """Those of this release's programs, whether or not their daemon runs; else none."""
    every = (program.maps() for _, program in _nic_programs(namespace, netlink))
    return next((maps for maps in every if _is_adoptable(maps) and "transits" in maps), {})


def read_settings(maps: Mapping[str, bpf.Map]) -> structs.Settings:
    """All zero if there are none, or they are another release's."""
    raw = maps["settings"].lookup(structs.index(0)) if maps else None
    blank = structs.Settings()
    return (
        structs.Settings.from_buffer_copy(raw) if raw and len(raw) == len(bytes(blank)) else blank
    )


def detach(namespace: str | None, cgroup: Path, netlink: Netlink) -> int:
    """Removes a host's programs, and with them its state. Returns how many there were."""
    _check_cgroup(cgroup)
    attachments = _attachments(namespace, netlink).values()
    removed = sum(one.remove(i.index) for i in netlink.interfaces().values() for one in attachments)
    found = _cgroup_programs(cgroup, _netns_cookie(namespace), search=bool(removed))
    return removed + sum(bpf.cgroup.detach(*one) for one in found)


def detach_any(namespace: str | None) -> int:
    """As `detach`, without knowing the cgroup. A user without privileges finds nothing."""
    with suppress(bpf.BpfError), netns.entered(namespace), closing(Netlink()) as netlink:
        if any(_nic_programs(None, netlink)):
            named = Path(os.fsdecode(read_settings(running_maps(None, netlink)).cgroup))
            places = *([named, *named.parents] if named.is_absolute() else []), *_CGROUP_MOUNTS
            return detach(None, next(filter(_is_cgroup, places), _CGROUP_MOUNTS[0]), netlink)
    return 0


def check_hooks(cgroup: Path) -> None:
    for hook in _ON_CGROUP.values():
        bpf.cgroup.check_shared(cgroup, hook)


def _is_cgroup(folder: Path) -> bool:
    return (folder / "cgroup.controllers").exists()


def _check_cgroup(cgroup: Path) -> None:
    if not _is_cgroup(cgroup):
        remedy = "give --cgroup a folder of the cgroup2 file system"
        raise InputError.of("is not a cgroup (v2)", remedy, str(cgroup))


def _netns_cookie(namespace: str | None) -> int:
    with netns.entered(namespace), socket.socket(socket.AF_UNIX) as any_socket:
        cookie = any_socket.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
    return int.from_bytes(cookie, sys.byteorder)


def _attachments(namespace: str | None, netlink: Netlink) -> dict[str, bpf.Attachment]:
    return {name: bpf.Attachment(name, way, netlink, namespace) for name, way in _ON_NICS.items()}


def _nic_programs(namespace: str | None, netlink: Netlink) -> Iterator[tuple[int, bpf.Program]]:
    attachments = _attachments(namespace, netlink).values()
    for interface in netlink.interfaces().values():
        for attachment in attachments:
            if program := attachment.installed(interface.index):
                yield interface.index, program


def _cgroup_programs(cgroup: Path, netns_cookie: int, *, search: bool) -> list[_OnCgroup]:
    """Those of one host. With `search`, an earlier daemon may have had another cgroup."""
    found = list(_programs_on(cgroup, netns_cookie))
    if search and not found:
        for other in bpf.cgroup.below(bpf.cgroup.mount_of(cgroup)):
            with suppress(bpf.BpfError):  # it has just gone
                found += _programs_on(other, netns_cookie)
    return found


def _programs_on(cgroup: Path, netns_cookie: int) -> Iterator[_OnCgroup]:
    """Other hosts may share the cgroup. The settings of every layout start with the cookie."""
    for hook in _ON_CGROUP.values():
        for program in bpf.cgroup.attached(cgroup, hook):
            if program.name in _ON_CGROUP or program.name in _RETIRED:
                settings = program.maps()["settings"].lookup(structs.index(0)) or b""
                if int.from_bytes(settings[:8], sys.byteorder) == netns_cookie:
                    yield _OnCgroup(program, cgroup, hook)


def _is_adoptable(maps: Mapping[str, bpf.Map]) -> bool:
    """The layout's number follows the cookie."""
    if not maps.keys() >= _ESSENTIAL | {"settings"}:
        return False
    settings = maps["settings"].lookup(structs.index(0)) or b""
    return int.from_bytes(settings[8:12], sys.byteorder) == structs.LAYOUT
