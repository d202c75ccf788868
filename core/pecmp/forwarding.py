"""Where a packet goes. Both datapaths are tested against these functions."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from pecmp.errors import InputError
from pecmp.hashing import flow_hash
from pecmp.packet import Address, Packet
from pecmp.plan import Plan
from pecmp.table import Group, NodeTable, SourceTable, TablePort, TableRoute
from pecmp.topology import Topology

_Entry = TypeVar("_Entry", TableRoute, SourceTable)


@dataclass(frozen=True, slots=True)
class Decision:
    port: TablePort
    selector: int
    row: int
    column: int


class Outcome(StrEnum):
    DELIVERED = "delivered"
    NO_ROUTE = "no route"
    LOOP = "loop"


@dataclass(frozen=True, slots=True)
class Trace:
    nodes: tuple[str, ...]  # the source first
    decisions: tuple[Decision, ...]  # one for each node but the last
    outcome: Outcome

    @property
    def ports(self) -> tuple[str, ...]:
        return tuple(decision.port.name for decision in self.decisions)


def forward(plan: Plan, switch: str, packet: Packet, down: Container[str] = ()) -> Decision | None:
    """The port by which `packet` leaves a switch or a host, or None if it has no route.

    `down` names the node's ports that have no carrier. Code points of either bank are accepted.
    """
    return forward_by_table(plan.table(switch), packet, down)


def forward_by_table(
    table: NodeTable, packet: Packet, down: Container[str] = (), selector: int | None = None
) -> Decision | None:
    """A switch that holds two banks passes the `selector` that it has decoded itself."""
    own = _longest(table.by_source, packet.src)
    route = (own and _longest(own.routes, packet.dst)) or longest_match(table, packet.dst)
    if route is None:
        return None
    if selector is None:
        _, selector = table.selectors.decode(packet) or (0, 0)
    value = flow_hash(table.hash, packet)
    # A row with no live member, such as a hop row, falls back on ordinary ECMP.
    for row in (route.matrix.row_index(selector), 0):
        group = route.matrix.rows[row]
        column = _live_column(table, group, value, down)
        if column is not None:
            return Decision(table.ports[group[column]], selector, row, column)
    return None


def follow(plan: Plan, packet: Packet) -> Trace:
    """Forwards `packet` hop by hop, from the node that owns its source address."""
    nodes = [_owner(plan.topology, packet.src)]
    decisions: list[Decision] = []
    target = _owner(plan.topology, packet.dst)
    while nodes[-1] != target:
        wrong_host = len(nodes) > 1 and plan.topology.nodes[nodes[-1]].is_host
        decision = None if wrong_host else forward(plan, nodes[-1], packet)
        if decision is None:
            return Trace(tuple(nodes), tuple(decisions), Outcome.NO_ROUTE)
        nodes.append(decision.port.peer)
        decisions.append(decision)
        if nodes[-1] in nodes[:-1]:
            return Trace(tuple(nodes), tuple(decisions), Outcome.LOOP)
    return Trace(tuple(nodes), tuple(decisions), Outcome.DELIVERED)


def longest_match(table: NodeTable, address: Address) -> TableRoute | None:
    return _longest(table.routes, address)


def _longest(entries: Iterable[_Entry], address: Address) -> _Entry | None:
    matches = ((p.prefixlen, e) for e in entries for p in e.prefixes if address in p)
    return max(matches, key=lambda match: match[0], default=(0, None))[1]


def _live_column(table: NodeTable, group: Group, value: int, down: Container[str]) -> int | None:
    """The hashed slot or, if its port is down, the next slot whose port is up."""
    columns = ((value + step) % len(group) for step in range(len(group)))
    return next((c for c in columns if table.ports[group[c]].name not in down), None)


def _owner(topology: Topology, address: Address) -> str:
    if (owner := topology.owner_of(address)) is None:
        raise InputError.of(f"no node of {topology.name} has {address}", "use a host's address")
    return owner
