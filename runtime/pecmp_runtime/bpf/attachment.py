"""Keeps a daemon's program in its place on interfaces that other tools use too."""

import errno
from contextlib import suppress
from dataclasses import dataclass

from pecmp_runtime import netns
from pecmp_runtime.bpf import tc, tcx
from pecmp_runtime.bpf.library import BpfError
from pecmp_runtime.bpf.objects import Program
from pecmp_runtime.netlink import Filter, Netlink

_HANDLE = 0x7065  # one that no other tool takes, so that we can share a priority
_PARENTS = {tc.INGRESS: 0xFFFF_FFF2, tc.EGRESS: 0xFFFF_FFF3}


@dataclass(frozen=True)
class Occupant:
    """A tcx program, or else a tc filter."""

    program: Program | None
    filter: Filter | None = None

    @property
    def name(self) -> str:
        return self.program.name if self.program else ""

    @property
    def is_stranger(self) -> bool:
        """A lab's faults and recorders are not, and may stay ahead of a daemon's filter."""
        return not self.name.startswith("pecmp_")

    def __str__(self) -> str:
        if self.filter is None:
            return f"tcx program {self.name!r}"
        return f"{self.filter.kind} filter at priority {self.filter.priority}"


class Attachment:
    """The programs of one name, in one direction, in one network namespace."""

    def __init__(
        self, name: str, direction: tc.Direction, netlink: Netlink, namespace: str | None
    ) -> None:
        self._name, self._direction = name, direction
        self._netlink, self._namespace = netlink, namespace

    def occupants(self, ifindex: int) -> list[Occupant]:
        """In the order in which they see a packet."""
        with netns.entered(self._namespace):
            programs = map(_program, tcx.attached(ifindex, self._direction))
        filters = self._netlink.filters(ifindex, _PARENTS[self._direction])
        return [
            *(Occupant(program) for program in programs if program),
            *(Occupant(_program(one.program_id), one) for one in filters),
        ]

    def installed(self, ifindex: int) -> Program | None:
        return next((one.program for one in self._ours(self.occupants(ifindex))), None)

    def put_first(self, program: Program, ifindex: int) -> bool:
        """For a program that hands every packet on. Returns whether anything had to change."""
        occupants = self.occupants(ifindex)
        ours, ahead = self._ours(occupants), self._strangers_ahead(occupants)
        if not tcx.available():
            if self._direction is tc.EGRESS and self._netlink.has_ingress_qdisc(ifindex):
                self.remove(ifindex)  # the kernel puts an egress filter on that qdisc's ingress
                raise BpfError(
                    "a plain `ingress` qdisc leaves no room for egress filters",
                    remedy="replace it with `clsact`, or use Linux 6.6 or later",
                )
            if ours and not ahead:
                return self._replace_filter(program, ifindex, ours)
            strangers = [one.filter for one in occupants if one.filter and one.is_stranger]
            self._add_filter(program, ifindex, _priority_before(strangers), ours)
            return True
        placed = next((one.program for one in ours if not one.filter and not ahead), None)
        is_current = placed is not None and placed.id == program.id
        with netns.entered(self._namespace):
            if placed is None:  # a program can be on a hook only once, so moving up leaves a gap
                self._detach(ifindex, [one for one in ours if not one.filter])
            if not is_current:
                # A lab's delay line must stay ahead, to lead the frames that it returns past us.
                last = not any(one.is_stranger and not one.filter for one in occupants)
                tcx.attach(program, ifindex, self._direction, placed, last=last)
            self._detach(ifindex, filters := [one for one in ours if one.filter])
        return bool(filters) or not is_current

    def put_in_line(self, program: Program, ifindex: int) -> bool:
        """For a program that takes packets away, and so must not overtake a firewall."""
        if ours := self._ours(self.occupants(ifindex)):
            return self._replace_filter(program, ifindex, ours)
        self._add_filter(program, ifindex, tc.PRIORITY, [])
        return True

    def strangers_ahead(self, ifindex: int) -> list[Occupant]:
        return self._strangers_ahead(self.occupants(ifindex))

    def remove(self, ifindex: int) -> int:
        """Returns the number of programs that there were."""
        ours = self._ours(self.occupants(ifindex))
        with netns.entered(self._namespace):
            self._detach(ifindex, ours)
        return len(ours)

    def _ours(self, occupants: list[Occupant]) -> list[Occupant]:
        return [one for one in occupants if one.name == self._name]

    def _strangers_ahead(self, occupants: list[Occupant]) -> list[Occupant]:
        end = next((at for at, one in enumerate(occupants) if one.name == self._name), None)
        return [one for one in occupants[:end] if one.is_stranger]

    def _replace_filter(self, program: Program, ifindex: int, ours: list[Occupant]) -> bool:
        first, *others = ours
        if first.filter is None:
            self._add_filter(program, ifindex, tc.PRIORITY, ours)
            return True
        is_current = first.program is not None and first.program.id == program.id
        with netns.entered(self._namespace):
            if not is_current:
                place = first.filter.priority, first.filter.handle
                tc.attach(program, ifindex, self._direction, *place)
            self._detach(ifindex, others)
        return bool(others) or not is_current

    def _add_filter(
        self, program: Program, ifindex: int, priority: int, outdated: list[Occupant]
    ) -> None:
        """Of the BPF filters that share a priority, the newest runs first."""
        with netns.entered(self._namespace):
            self._detach(ifindex, outdated)
            tc.attach(program, ifindex, self._direction, priority, _HANDLE)

    def _detach(self, ifindex: int, occupants: list[Occupant]) -> None:
        for one in occupants:
            if one.filter:
                tc.detach(ifindex, self._direction, one.filter.priority, one.filter.handle)
            elif one.program:
                tcx.detach(one.program, ifindex, self._direction)


def _priority_before(strangers: list[Filter]) -> int:
    if not strangers or strangers[0].priority > 1:
        return min([tc.PRIORITY, *(one.priority - 1 for one in strangers)])
    if strangers[0].kind == "bpf" and strangers[0].takes_all_protocols:
        return 1
    raise BpfError(
        f"another tool's {strangers[0].kind} filter at priority 1 can take packets first",
        errno.EEXIST,
        remedy="give it a higher number, or use Linux 6.6 or later",
    )


def _program(program_id: int) -> Program | None:
    with suppress(BpfError):  # it has just gone
        return Program.by_id(program_id) if program_id else None
    return None
