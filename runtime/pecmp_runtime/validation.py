"""What a node checks of a table before its device sees it."""

from collections.abc import Iterable, Iterator

from pecmp.errors import PecmpError
from pecmp.names import MAX_INTERFACE_NAME_LENGTH
from pecmp.selectors import MAX_OFFSET_SELECTORS, MAX_SELECTORS, SelectorField, Selectors
from pecmp.table import MAX_GROUP_SLOTS, Matrix, NodeTable, SourceTable, TableRoute
from pecmp.ucmp.fabric import rotor_table_flaws

__all__ = ["validate_table"]

_MIN_MTU = 1280
_CODE_BITS = {SelectorField.DSCP: 6, SelectorField.FLOW_LABEL: 20}


def validate_table(table: NodeTable, node: str) -> None:
    if flaw := next(_flaws(table, node), None):
        raise PecmpError(f"the table is invalid: {flaw}")


def _flaws(table: NodeTable, node: str) -> Iterator[str]:
    if table.node != node:
        yield f"it is meant for {table.node}"
    if len({port.name for port in table.ports}) < len(table.ports):
        yield "two ports have one name"
    if not all(0 < len(port.name.encode()) <= MAX_INTERFACE_NAME_LENGTH for port in table.ports):
        yield "a port's name is not that of an interface"
    if any(port.mtu < _MIN_MTU for port in table.ports):
        yield f"a port's MTU is below IPv6's minimum of {_MIN_MTU}"
    yield from _selector_flaws(table.selectors)
    tables = table.routes, *(own.routes for own in table.by_source)
    if any(map(_repeat_a_prefix, tables)) or _repeat_a_prefix(table.by_source):
        yield "a prefix has two routes"
    for route in table.all_routes:
        yield from _matrix_flaws(route.matrix, len(table.ports), table.selectors.count)
    yield from rotor_table_flaws(table)


def _repeat_a_prefix(entries: Iterable[TableRoute | SourceTable]) -> bool:
    prefixes = [prefix for entry in entries for prefix in entry.prefixes]
    return len(set(prefixes)) < len(prefixes)


def _selector_flaws(selectors: Selectors) -> Iterator[str]:
    first, second = selectors.codes
    if len(first) != len(second) or not 1 <= len(first) <= MAX_SELECTORS:
        yield f"the banks need the same number of selectors, from 1 to {MAX_SELECTORS}"
    codes = (*first[1:], *second[1:])
    if first[0] or second[0] or 0 in codes or len(set(codes)) < len(codes):
        yield "a code point has two meanings"
    if max(codes, default=0) >> _CODE_BITS[selectors.field]:
        yield f"a code point does not fit the {selectors.field} field"
    offsets = len(selectors.successors)
    if offsets > min(selectors.count, MAX_OFFSET_SELECTORS):
        yield "there are too many offset selectors"
    if any(following >= offsets for row in selectors.successors for following in row):
        yield "a successor is not an offset selector"
    if not all(0 < lane < offsets for lane in selectors.lanes):
        yield "a lane is not a marked offset selector"
    if any(selector >= selectors.count for selector in selectors.start):
        yield "connections start on a selector that does not exist"


def _matrix_flaws(matrix: Matrix, ports: int, selectors: int) -> Iterator[str]:
    if not matrix.rows or not all(1 <= len(row) <= MAX_GROUP_SLOTS for row in matrix.rows):
        yield f"a route needs rows of 1 to {MAX_GROUP_SLOTS} slots"
    if max(map(max, matrix.rows)) >= ports:
        yield "a row names a port that does not exist"
    if len(matrix.row_of) > selectors or max(matrix.row_of, default=0) >= len(matrix.rows):
        yield "a selector names a row that does not exist"
