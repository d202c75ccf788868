"""Where a packet goes. Both datapaths are tested against these functions."""

from collections.abc import Container
from dataclasses import dataclass

from pecmp.hashing import flow_hash
from pecmp.packet import Address, Packet
from pecmp.plan import Plan
from pecmp.table import Group, NodeTable, TablePort, TableRoute


@dataclass(frozen=True, slots=True)
class Decision:
    port: TablePort
    selector: int
    row: int
    column: int


def forward(plan: Plan, switch: str, packet: Packet, down: Container[str] = ()) -> Decision | None:
    """The port by which `packet` leaves a switch or a host, or None if it has no route.

    `down` names the node's ports that have no carrier. Code points of either bank are accepted.
    """
    return forward_by_table(plan.table(switch), packet, down)


def forward_by_table(
    table: NodeTable, packet: Packet, down: Container[str] = (), selector: int | None = None
) -> Decision | None:
    """A switch that holds two banks passes the `selector` that it has decoded itself."""
    route = longest_match(table, packet.dst)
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


def longest_match(table: NodeTable, address: Address) -> TableRoute | None:
    matches = ((p.prefixlen, r) for r in table.routes for p in r.prefixes if address in p)
    return max(matches, key=lambda match: match[0], default=(0, None))[1]


def _live_column(table: NodeTable, group: Group, value: int, down: Container[str]) -> int | None:
    """The hashed slot or, if its port is down, the next slot whose port is up."""
    columns = ((value + step) % len(group) for step in range(len(group)))
    return next((c for c in columns if table.ports[group[c]].name not in down), None)
