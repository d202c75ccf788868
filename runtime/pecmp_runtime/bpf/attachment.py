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
    def place(self) -> tuple[int, int] | None:
        return (self.filter.priority, self.filter.handle) if self.filter else None

    @property
    def is_stranger(self) -> bool:
        """A lab's faults and recorders are not, and may stay ahead of a daemon's filter."""
        return not self.name.startswith("pecmp_")

    def __str__(self) -> str:
        if self.filter is None:
            return f"tcx program {self.name!r}"
        return f"{self.filter.kind} filter at priority {self.filter.priority}"


class Attachment:
    """The programs of one name, in one direction, in one network namespace.

    They go on tcx where the kernel has it. With `prefers_tc`, they do so only where no tc filter
    could be first: a filter attaches without an RCU grace period, and behind a lab's faults.
    """

    def __init__(
        self,
        name: str,
        direction: tc.Direction,
        netlink: Netlink,
        namespace: str | None,
        *,
        prefers_tc: bool = False,
    ) -> None:
        self._name, self._direction, self._prefers_tc = name, direction, prefers_tc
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
        """Returns whether anything had to change. The program must hand on what it does not take.

        If it cannot be first, it is still attached where that is possible, and BpfError says why.
        """
        occupants = self.occupants(ifindex)
        if tcx.available() and not (self._prefers_tc and _priority_to_lead(occupants)):
            return self._put_on_tcx(program, ifindex, occupants)
        if self._direction is tc.EGRESS and self._netlink.has_ingress_qdisc(ifindex):
            self.remove(ifindex)  # the kernel puts an egress filter on that qdisc's ingress
            raise BpfError(
                "a plain `ingress` qdisc leaves no room for egress filters",
                remedy="replace it with `clsact`, or use Linux 6.6 or later",
            )
        priority, ahead = _priority_to_lead(occupants), self._strangers_ahead(occupants)
        filters = [one for one in self._ours(occupants) if one.filter]
        if filters and not (ahead and priority):
            changed = self._replace_filter(program, ifindex, filters[0], occupants)
        else:
            changed = self._add_filter(program, ifindex, priority or tc.PRIORITY, occupants)
        if ahead and not priority:
            remedy = "give it a higher number, or use Linux 6.6 or later"
            cause = f"another tool's {ahead[0]} can take packets first"
            raise BpfError(cause, errno.EEXIST, remedy=remedy)
        return changed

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

    def _put_on_tcx(self, program: Program, ifindex: int, occupants: list[Occupant]) -> bool:
        ours, ahead = self._ours(occupants), self._strangers_ahead(occupants)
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

    def _replace_filter(
        self, program: Program, ifindex: int, kept: Occupant, occupants: list[Occupant]
    ) -> bool:
        assert kept.place
        others = [one for one in self._ours(occupants) if one is not kept]
        is_current = kept.program is not None and kept.program.id == program.id
        with netns.entered(self._namespace):
            if not is_current:
                tc.attach(program, ifindex, self._direction, *kept.place)
            self._detach(ifindex, others)
        return bool(others) or not is_current

    def _add_filter(
        self, program: Program, ifindex: int, priority: int, occupants: list[Occupant]
    ) -> bool:
        """Of the BPF filters that share a priority, the newest runs first. No packet misses it."""
        outdated = self._ours(occupants)
        handle = _HANDLE + any(one.filter and one.filter.handle == _HANDLE for one in outdated)
        with netns.entered(self._namespace):
            tc.attach(program, ifindex, self._direction, priority, handle)
            place = priority, handle
            self._detach(ifindex, [one for one in outdated if one.place != place])
        return True

    def _detach(self, ifindex: int, occupants: list[Occupant]) -> None:
        for one in occupants:
            if one.filter:
                tc.detach(ifindex, self._direction, one.filter.priority, one.filter.handle)
            elif one.program:
                tcx.detach(one.program, ifindex, self._direction)


def _priority_to_lead(occupants: list[Occupant]) -> int | None:
    """That at which a new tc filter would run before every stranger, if there is one."""
    first = next((one for one in occupants if one.is_stranger), None)
    if first is None or first.filter is None:
        return None if first else tc.PRIORITY
    if first.filter.priority > 1:
        return min(tc.PRIORITY, first.filter.priority - 1)
    return 1 if first.filter.kind == "bpf" and first.filter.takes_all_protocols else None


def _program(program_id: int) -> Program | None:
    with suppress(BpfError):  # it has just gone
        return Program.by_id(program_id) if program_id else None
    return None
