"""What `pecmp flows` shows: a host's connections, with their events and their paths."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from ipaddress import ip_address

from pecmp.errors import PecmpError
from pecmp.packet import TCP, Packet, Prefix
from pecmp.paths import trace
from pecmp.plan import Plan
from pecmp_agent.bpf.programs import running_maps
from pecmp_agent.bpf.structs import Marking
from pecmp_agent.events import Event, EventKind
from pecmp_agent.flows.census import Census, Flow, Reason
from pecmp_runtime import netns
from pecmp_runtime.netlink import Netlink

_ON_ITS_ROW = None, Reason.NO_ROW
_UNMARKED = Reason.PORT, Reason.PREFIX, Reason.CGROUP, Reason.OWN_DSCP, Reason.IPV4


@dataclass(frozen=True)
class Selection:
    peers: Sequence[Prefix] = ()  # none: all
    ports: Sequence[range] = ()

    def holds(self, one: Flow | Event) -> bool:
        """A lane has no ports, and concerns all."""
        ends = one.local_port, one.remote_port
        has_port = not any(ends) or any(end in span for span in self.ports for end in ends)
        return self.has_peer(str(one.remote)) and (not self.ports or has_port)

    def has_peer(self, address: str) -> bool:
        return not self.peers or any(ip_address(address) in prefix for prefix in self.peers)


@dataclass(frozen=True)
class Line:
    local: str
    local_port: int
    remote: str
    remote_port: int
    state: str
    protected: bool
    reason: str | None
    marking: str
    row: int | None  # None unless its packets take an offset row
    path: tuple[str, ...] | None
    repaths: int
    follows: int
    timeouts: int
    causes: dict[str, int]  # of the moves that the agent still remembers
    detour_from: int | None = None  # its own row, while path health keeps it off that

    @property
    def has_moved(self) -> bool:
        return bool(self.repaths or self.follows) or self.detour_from is not None


def take_census(namespace: str | None) -> Census:
    with netns.entered(namespace), closing(Netlink()) as netlink:
        maps = running_maps(None, netlink)
    if not maps:
        remedy = "start this release's `pecmp agent`; `pecmp status` tells if it cannot attach"
        raise PecmpError("no interface has an agent's programs", remedy=remedy)
    return Census(maps, namespace)


def describe(flows: Iterable[Flow], events: Iterable[Event], plan: Plan | None) -> list[Line]:
    causes: dict[tuple[str, int, str, int], Counter[str]] = defaultdict(Counter)
    for event in events:
        if event.protocol == TCP and event.kind in (EventKind.REPATH, EventKind.FOLLOW):
            causes[_ends(event)][event.cause] += 1
    lines = []
    for flow in sorted(flows, key=lambda one: (one.remote.version, one.remote, *_ends(one))):
        state = flow.connection.path
        row = state.end.row if flow.marking is Marking.ROW and flow.reason in _ON_ITS_ROW else None
        detour_from, row = (None, row) if flow.detour is None else (row, flow.detour)
        selector = 0 if flow.reason in _UNMARKED else row
        lines.append(
            Line(
                *_ends(flow),
                flow.state,
                not flow.reason,
                flow.reason,
                flow.marking.name.lower(),
                row,
                _path(plan, flow, selector) if plan and selector is not None else None,
                state.repaths,
                state.follows,
                flow.connection.timeouts,
                dict(causes[_ends(flow)]) if state.repaths or state.follows else {},
                detour_from,
            )
        )
    return lines


def _ends(one: Flow | Event) -> tuple[str, int, str, int]:
    return str(one.local), one.local_port, str(one.remote), one.remote_port


def _path(plan: Plan, flow: Flow, selector: int) -> tuple[str, ...] | None:
    packet = Packet(flow.local, flow.remote, TCP, flow.local_port, flow.remote_port)
    with suppress(PecmpError):  # the plan does not know its source, or has no fixed paths
        if selector < plan.selectors.count:
            return tuple(trace(plan, plan.selectors.mark(packet, selector)).nodes)
    return None
