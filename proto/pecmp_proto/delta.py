"""A table as its difference from another, so that an update carries only what changed."""

from pecmp.errors import PecmpError
from pecmp_proto.tables import cookie_of
from pecmp_proto.v1.table_pb2 import NodeTable, TableUpdate

__all__ = ["apply_update", "make_update"]

_FRESH = -1
_FIELDS = NodeTable.DESCRIPTOR.fields_by_name


def make_update(table: NodeTable, base: NodeTable | None = None) -> TableUpdate:
    update = TableUpdate(cookie=cookie_of(table), changes=table)
    if base is None:
        return update
    update.base_cookie = cookie_of(base)
    for field, value in table.ListFields():
        if value == getattr(base, field.name):
            update.kept_fields.append(field.name)
            update.changes.ClearField(field.name)  # type: ignore[arg-type]
    if update.changes.routes:
        known = {route.SerializeToString(): index for index, route in enumerate(base.routes)}
        del update.changes.routes[:]
        for route in table.routes:
            source = known.get(route.SerializeToString(), _FRESH)
            update.route_sources.append(source)
            if source == _FRESH:
                update.changes.routes.append(route)
    return update


def apply_update(update: TableUpdate, base: NodeTable | None = None) -> NodeTable:
    base = base or NodeTable()
    table = NodeTable()
    table.CopyFrom(base)
    for name in set(_FIELDS).difference(update.kept_fields):
        table.ClearField(name)  # type: ignore[arg-type]
    table.MergeFrom(update.changes)
    if update.route_sources:
        fresh = iter(update.changes.routes)
        del table.routes[:]
        try:
            table.routes.extend(
                [next(fresh) if i == _FRESH else base.routes[i] for i in update.route_sources]
            )
        except (IndexError, StopIteration):
            raise PecmpError("the table refers to a route that was never sent") from None
    if cookie_of(table) != update.cookie:
        raise PecmpError(
            "the table does not match its cookie", remedy="do both ends run one release?"
        )
    return table
