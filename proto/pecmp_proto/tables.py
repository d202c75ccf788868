"""Converts node tables to and from their messages, whole or as the difference from another."""

import hashlib
from collections.abc import Callable
from functools import lru_cache, partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from pecmp.errors import PecmpError
from pecmp.hashing import HashFunction, HashSpec
from pecmp.memo import by_identity
from pecmp.packet import Prefix
from pecmp.plan import Plan
from pecmp.selectors import SelectorField, Selectors
from pecmp.table import Matrix, NodeTable, SourceTable, TablePort, TableRoute
from pecmp.topology import Topology
from pecmp_proto.rotor import decode_rotor, encode_rotor
from pecmp_proto.v1 import table_pb2 as pb

_FRESH = -1
_LENGTH_DELIMITED = 2  # a wire type
_FIELDS = pb.NodeTable.DESCRIPTOR.fields_by_name
_NEWER_FIELDS = "prefixes", "path_health"  # than the first release


def encode_table(table: NodeTable) -> pb.NodeTable:
    return pb.NodeTable.FromString(_Serialiser(_serialise_own).table(table))


def serialise_tables(plan: Plan) -> tuple[dict[str, bytes], dict[str, int]]:
    """Every node's message, byte for byte as protobuf would write it, and its cookie."""
    serialiser = _Serialiser(plan.topology.regardless_of_drains(_own_parts))
    contents, cookies = {}, {}
    for table in map(plan.table, plan.topology.nodes):
        content = contents[table.node] = serialiser.table(table)
        cookies[table.node] = _cookie(content, bool(table.by_source))
    return contents, cookies


class _Serialiser:
    """A message is its fields in order, one after another. So what tables share is written once."""

    def __init__(self, own: Callable[[NodeTable], tuple[bytes, bytes]]) -> None:
        self._own = own
        self._selectors = by_identity(_serialise_selectors)
        self._routes = by_identity(partial(_serialise_routes, by_identity(_serialise_matrix)))

    def table(self, table: NodeTable) -> bytes:
        identity, ports = self._own(table)
        shared = self._selectors(table.selectors), ports, self._routes(table.routes)
        return b"".join((identity, *shared, _serialise_rest(table)))


def _own_parts(_: Topology) -> Callable[[NodeTable], tuple[bytes, bytes]]:
    known: dict[str, tuple[bytes, bytes]] = {}
    return lambda t: known.get(t.node) or known.setdefault(t.node, _serialise_own(t))


def _serialise_own(table: NodeTable) -> tuple[bytes, bytes]:
    """What no drain changes: the fields before the selectors, and the ports."""
    spec = table.hash
    identity = pb.NodeTable(
        node=table.node,
        ipv4=table.ipv4.packed,
        ipv6=table.ipv6.packed,
        hash=pb.HashSpec(
            function=spec.function,
            seed=spec.seed,
            symmetric=spec.symmetric,
            flow_label=spec.flow_label,
        ),
    )
    ports = pb.NodeTable(ports=map(_encode_port, table.ports))
    return identity.SerializeToString(), ports.SerializeToString()


def _serialise_selectors(selectors: Selectors) -> bytes:
    return pb.NodeTable(selectors=_encode_selectors(selectors)).SerializeToString()


def _serialise_routes(matrix: Callable[[Matrix], bytes], routes: tuple[TableRoute, ...]) -> bytes:
    parts: list[bytes] = []
    for route in routes:
        content = b"".join((*map(_serialise_prefix, route.prefixes), matrix(route.matrix)))
        if route.symmetric:
            content += pb.Route(symmetric=route.symmetric).SerializeToString()
        parts += _route_header(len(content)), content
    return b"".join(parts)


@lru_cache(maxsize=2**16)
def _serialise_prefix(prefix: Prefix) -> bytes:
    return pb.Route(prefixes=[_encode_prefix(prefix)]).SerializeToString()


def _serialise_matrix(matrix: Matrix) -> bytes:
    rows = (pb.Numbers(values=row) for row in matrix.rows)
    return pb.Route(rows=rows, row_of=matrix.row_of).SerializeToString()


@lru_cache(maxsize=2**12)
def _route_header(length: int) -> bytes:
    """The field's tag, and the length as a varint."""
    header = bytearray([pb.NodeTable.ROUTES_FIELD_NUMBER << 3 | _LENGTH_DELIMITED])
    while length >> 7:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*header, length])


def _serialise_rest(table: NodeTable) -> bytes:
    """The fields after the routes."""
    return pb.NodeTable(
        aging=table.aging or None,
        rotor=encode_rotor(table.rotor) if table.rotor else None,
        prefixes=map(_encode_prefix, table.prefixes) if table.prefixes else None,
        path_health=table.path_health,
        by_source=map(_encode_source, table.by_source) if table.by_source else None,
    ).SerializeToString()


def decode_table(message: pb.NodeTable) -> NodeTable:
    spec = message.hash
    try:
        return NodeTable(
            node=message.node,
            ipv4=IPv4Address(message.ipv4),
            ipv6=IPv6Address(message.ipv6),
            hash=HashSpec(HashFunction(spec.function), spec.seed, spec.symmetric, spec.flow_label),
            selectors=_decode_selectors(message.selectors),
            ports=tuple(map(_decode_port, message.ports)),
            routes=tuple(map(_decode_route, message.routes)),
            aging=tuple(message.aging),
            rotor=decode_rotor(message.rotor) if message.HasField("rotor") else None,
            prefixes=tuple(map(_decode_prefix, message.prefixes)),
            path_health=message.path_health,
            by_source=tuple(map(_decode_source, message.by_source)),
        )
    except ValueError as error:
        raise PecmpError(f"the table is malformed: {error}") from error


def cookie_of(message: pb.NodeTable) -> int:
    """A 64-bit name for the table's content."""
    return _cookie(message.SerializeToString(deterministic=True), bool(message.by_source))


def _cookie(content: bytes, by_source: bool) -> int:
    # A node that does not know `by_source` would skip it. This way it finds another cookie, and
    # refuses the table.
    person = b"by_source" if by_source else b""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8, person=person).digest())


def make_update(table: pb.NodeTable, base: pb.NodeTable | None = None) -> pb.TableUpdate:
    """Carries only what differs from `base`."""
    update = pb.TableUpdate(cookie=cookie_of(table), changes=table)
    # A node that does not know a field cannot clear its old value, so it needs the whole table.
    if base is None or any(getattr(base, name) != getattr(table, name) for name in _NEWER_FIELDS):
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


def apply_update(update: pb.TableUpdate, base: pb.NodeTable | None = None) -> pb.NodeTable:
    base = base or pb.NodeTable()
    table = pb.NodeTable()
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
        raise PecmpError("the table does not match its cookie", remedy="run one release everywhere")
    return table


def _encode_selectors(selectors: Selectors) -> pb.Selectors:
    return pb.Selectors(
        field=selectors.field,
        codes=(pb.Numbers(values=codes) for codes in selectors.codes),
        successors=(pb.Numbers(values=following) for following in selectors.successors),
        start=selectors.start,
        spares=selectors.spares,
        lanes=selectors.lanes,
    )


def _decode_selectors(message: pb.Selectors) -> Selectors:
    if len(message.codes) != 2:
        raise ValueError(f"it has code points for {len(message.codes)} banks, not 2")
    return Selectors(
        SelectorField(message.field),
        (tuple(message.codes[0].values), tuple(message.codes[1].values)),
        tuple(tuple(following.values) for following in message.successors),
        tuple(message.start),
        message.spares,
        tuple(message.lanes),
    )


def _encode_port(port: TablePort) -> pb.Port:
    return pb.Port(
        name=port.name,
        peer=port.peer,
        peer_ipv4=port.peer_ipv4.packed,
        peer_ipv6=port.peer_ipv6.packed,
        mtu=port.mtu,
        speed=port.speed,
    )


def _decode_port(port: pb.Port) -> TablePort:
    addresses = IPv4Address(port.peer_ipv4), IPv6Address(port.peer_ipv6)
    speed = port.speed if port.HasField("speed") else None
    return TablePort(port.name, port.peer, *addresses, port.mtu, speed)


def _decode_route(route: pb.Route) -> TableRoute:
    matrix = Matrix(tuple(tuple(row.values) for row in route.rows), tuple(route.row_of))
    return TableRoute(tuple(map(_decode_prefix, route.prefixes)), matrix, route.symmetric)


def _encode_source(table: SourceTable) -> pb.SourceTable:
    routes = pb.NodeTable.FromString(_serialise_routes(_serialise_matrix, table.routes)).routes
    return pb.SourceTable(prefixes=map(_encode_prefix, table.prefixes), routes=routes)


def _decode_source(table: pb.SourceTable) -> SourceTable:
    prefixes = tuple(map(_decode_prefix, table.prefixes))
    return SourceTable(prefixes, tuple(map(_decode_route, table.routes)))


def _encode_prefix(prefix: Prefix) -> pb.Prefix:
    return pb.Prefix(address=prefix.network_address.packed, length=prefix.prefixlen)


def _decode_prefix(prefix: pb.Prefix) -> Prefix:
    network = IPv4Network if len(prefix.address) == 4 else IPv6Network
    return network((prefix.address, prefix.length))
