"""The Plan: the one thing that crosses from the algorithms to the daemons."""

import hashlib
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from pecmp import spans
from pecmp.memo import by_identity
from pecmp.prefixes import PrefixIndex
from pecmp.rotor import RotorPlan, RotorRouting, RotorSpec, RotorTable, byte_thresholds
from pecmp.selectors import Selectors
from pecmp.spans import SpanMap, Spans
from pecmp.table import Group, Matrix, NodeTable, SourceTable, TablePort, TableRoute
from pecmp.topology import Topology

if TYPE_CHECKING:
    from pydantic import TypeAdapter

T = TypeVar("T", bound=Hashable)
R = TypeVar("R")

_LONG_LISTS = "hosts", "switches", "links", "subnets"
_canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":"), check_circular=False).encode


@dataclass(frozen=True, slots=True)
class Route:
    destinations: Spans
    matrix: Matrix
    symmetric: bool = False  # see TableRoute


@dataclass(frozen=True, slots=True)
class SourceRoutes:
    """Where packets from `sources` leave a switch otherwise than by its ordinary routes."""

    sources: Spans  # numbered like destinations
    routes: Mapping[str, tuple[Route, ...]]  # by switch


@dataclass(frozen=True)
class Plan:
    """Every node's matrices. A plan belongs to no bank; the controller gives it one."""

    topology: Topology
    selectors: Selectors
    routes: Mapping[str, tuple[Route, ...]]  # by node; a node's routes never overlap
    notes: tuple[str, ...] = ()  # trade-offs that the compiler had to make
    # By switch, where weights had to be rounded: the most that a port gets, over its share.
    oversubscription: Mapping[str, float] = field(default_factory=dict)
    kept_paths: bool = False  # the rows were laid out to keep an earlier plan's paths
    rotor: RotorPlan | None = None
    by_source: tuple[SourceRoutes, ...] = ()  # no source is in two

    @cached_property
    def digest(self) -> str:
        """A hash of the content: equal plans have equal digests."""
        return hashlib.sha256(self.once(canonical_text).encode()).hexdigest()

    def once(self, work: Callable[["Plan"], R]) -> R:
        """`work(self)`, kept for whoever asks next: the verifier, say, after the compiler."""
        if work not in self._results:
            self._results[work] = work(self)
        return cast(R, self._results[work])

    def annotated(self, notes: tuple[str, ...], oversubscription: Mapping[str, float]) -> Self:
        """The same tables, and so with all that has been proved of them."""
        result = replace(self, notes=notes, oversubscription=oversubscription)
        result._results.update(self._results)
        result._results.pop(canonical_text, None)
        return result

    def route(self, node: str, destination: str) -> Route | None:
        if node not in self._lookups:
            self._lookups[node] = SpanMap((r.destinations, r) for r in self.routes[node])
        return self._lookups[node].get(self.topology.destination_index[destination])

    def all_routes(self, node: str) -> tuple[Route, ...]:
        """Those for single sources too."""
        return *self.routes[node], *(r for own in self.by_source for r in own.routes.get(node, ()))

    def seen_from(self, source: str) -> "Plan":
        """The plan that packets from `source` meet, which goes by destination alone."""
        if not self.by_source:
            return self
        number = self._source_numbers.get(self.topology.destination_index[source])
        if number is None:
            return self
        if number not in self._views:
            own = self.by_source[number].routes
            routes = {node: _override(self.routes[node], own[node]) for node in own}
            self._views[number] = replace(self, routes={**self.routes, **routes}, by_source=())
        return self._views[number]

    def table(self, name: str) -> NodeTable:
        """What `name` installs, with destinations turned into as few prefixes as possible."""
        if name not in self._tables:
            self._tables[name] = self._make_table(name)
        return self._tables[name]

    @cached_property
    def _lookups(self) -> dict[str, SpanMap[Route]]:
        return {}

    @cached_property
    def _source_numbers(self) -> SpanMap[int]:
        return SpanMap((own.sources, number) for number, own in enumerate(self.by_source))

    @cached_property
    def _views(self) -> dict[int, "Plan"]:
        return {}

    @cached_property
    def _tables(self) -> dict[str, NodeTable]:
        return {}

    @cached_property
    def _results(self) -> dict[object, Any]:
        return {}

    @cached_property
    def _prefixes(self) -> PrefixIndex:
        return self.topology.regardless_of_drains(PrefixIndex)

    @cached_property
    def _ports(self) -> Callable[[str], tuple[TablePort, ...]]:
        return self.topology.regardless_of_drains(_table_ports)

    @cached_property
    def _table_routes(self) -> Callable[[tuple[Route, ...]], tuple[TableRoute, ...]]:
        return by_identity(partial(_table_routes, self._prefixes, None))

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}  # without the caches

    def _make_table(self, name: str) -> NodeTable:
        node = self.topology.node(name)
        installed = self._table_routes
        if node.prefixes:
            local = self.topology.destination_index[name]
            installed = partial(_table_routes, self._prefixes, local)
        by_source = [
            SourceTable(self._prefixes.cover(own.sources), installed(own.routes[name]))
            for own in self.by_source
            if name in own.routes
        ]
        table = NodeTable(
            *(name, node.ipv4, node.ipv6, node.hash, self.selectors, self._ports(name)),
            routes=installed(self.routes[name]),
            prefixes=node.prefixes,
            path_health=self.topology.policy.path_health
            and node.is_host
            and bool(self.selectors.lanes),
            by_source=tuple(by_source),
        )
        spec = self.topology.rotor
        return self._with_circuits(table, spec, self.rotor) if spec and self.rotor else table

    def _with_circuits(self, table: NodeTable, spec: RotorSpec, rotor: RotorPlan) -> NodeTable:
        """Adds byte thresholds to a host's table, and circuits and paths to a switch's."""
        optics, index = spec.optics, self.topology.destination_index
        if table.node in optics.circuit_switches:
            return replace(table, rotor=RotorTable(optics))
        if table.node not in optics.tors:
            return replace(table, aging=byte_thresholds(spec, rotor.boundaries))
        peers = ([self.topology.nodes[p.peer] for p in self.topology.ports[t]] for t in optics.tors)
        hosts = (spans.of(index[peer.name] for peer in own if peer.is_host) for own in peers)
        racks = tuple(map(self._prefixes.cover, hosts))
        groups = rotor.groups[optics.tors.index(table.node)]
        spray = spec.paths.routing is RotorRouting.VLB
        return replace(table, rotor=RotorTable(optics, racks, rotor.boundaries, groups, spray))


def _override(ordinary: tuple[Route, ...], own: tuple[Route, ...]) -> tuple[Route, ...]:
    free = ~sum(spans.to_bits(route.destinations) for route in own)
    rest = ((spans.from_bits(spans.to_bits(r.destinations) & free), r) for r in ordinary)
    return *own, *(Route(left, r.matrix, r.symmetric) for left, r in rest if left)


def _table_ports(topology: Topology) -> Callable[[str], tuple[TablePort, ...]]:
    nodes, ports = topology.nodes, topology.ports

    @cache
    def ports_of(node: str) -> tuple[TablePort, ...]:
        return tuple(
            TablePort(name, peer, nodes[peer].ipv4, nodes[peer].ipv6, link.mtu, link.speed)
            for name, peer, _, link in ports[node]
        )

    return ports_of


def _table_routes(
    prefixes: PrefixIndex, local: int | None, routes: tuple[Route, ...]
) -> tuple[TableRoute, ...]:
    return tuple(
        TableRoute(prefixes.cover(r.destinations, local), r.matrix, r.symmetric) for r in routes
    )


@dataclass(frozen=True)
class PackedPlan:
    """A plan with each distinct part stored once and referred to by index."""

    topology: Topology
    selectors: Selectors
    groups: list[Group]
    row_maps: list[tuple[int, ...]]
    matrices: list[tuple[tuple[int, ...], int]]  # groups, row map
    tables: list[tuple[tuple[Spans, int, bool], ...]]  # destinations, matrix, symmetric
    nodes: dict[str, int]  # table
    notes: tuple[str, ...] = ()
    oversubscription: dict[str, float] | None = None
    kept_paths: bool = False
    rotor: RotorPlan | None = None
    by_source: tuple[tuple[Spans, dict[str, int]], ...] = ()  # sources, and a table by switch


@cache
def packed_adapter() -> "TypeAdapter[PackedPlan]":
    from pydantic import TypeAdapter  # which the agent's package does without

    return TypeAdapter(PackedPlan)


def canonical_text(plan: Plan) -> str:
    """The plan as JSON with sorted keys: what a plan file holds and what the digest covers."""
    packed, topology = _pack(plan), plan.topology
    long_lists = topology.regardless_of_drains(_ListTexts)
    document = _plain(packed_adapter(), packed, exclude={"topology": set(_LONG_LISTS)})
    inner = {key: _canonical(value) for key, value in document.pop("topology").items()}
    outer = {key: _canonical(value) for key, value in document.items()}
    return _object(outer | {"topology": _object(inner | long_lists.texts(topology))})


def _pack(plan: Plan) -> PackedPlan:
    groups, row_maps = _Pool[Group](), _Pool[tuple[int, ...]]()
    matrices = _Pool[tuple[tuple[int, ...], int]]()
    tables = _Pool[tuple[tuple[Spans, int, bool], ...]]()

    @by_identity
    def number(matrix: Matrix) -> int:
        return matrices.add((tuple(map(groups.add, matrix.rows)), row_maps.add(matrix.row_of)))

    @by_identity
    def table(routes: tuple[Route, ...]) -> int:
        return tables.add(tuple((r.destinations, number(r.matrix), r.symmetric) for r in routes))

    def pack(routes: Mapping[str, tuple[Route, ...]]) -> dict[str, int]:
        return {node: table(routes[node]) for node in plan.topology.nodes if node in routes}

    nodes = pack(plan.routes)
    by_source = tuple((own.sources, pack(own.routes)) for own in plan.by_source)
    return PackedPlan(
        plan.topology,
        plan.selectors,
        list(groups),
        list(row_maps),
        list(matrices),
        list(tables),
        nodes,
        plan.notes,
        {name: plan.oversubscription[name] for name in sorted(plan.oversubscription)} or None,
        plan.kept_paths,
        plan.rotor,
        by_source,
    )


class _ListTexts:
    """The JSON of each node, link and subnet. That is most of a plan, and a drain changes few."""

    def __init__(self, topology: Topology) -> None:
        self._items = {name: getattr(topology, name) for name in _LONG_LISTS}
        self._texts = {name: _item_texts(items) for name, items in self._items.items()}

    def texts(self, topology: Topology) -> dict[str, str]:
        lists = {}
        for name, known in self._items.items():
            items, texts = getattr(topology, name), list(self._texts[name])
            changed = [n for n, item in enumerate(items) if item is not known[n]]
            for n, text in zip(changed, _item_texts([items[n] for n in changed]), strict=True):
                texts[n] = text
            if texts or name != "subnets":  # the one that has a default
                lists[name] = f"[{','.join(texts)}]"
        return lists


def _item_texts(items: Sequence[object]) -> list[str]:
    if not items:
        return []
    kind: type = type(items[0])
    return list(map(_canonical, _plain(_list_adapter(kind), list(items))))


@cache
def _list_adapter(kind: type) -> "TypeAdapter[Any]":
    from pydantic import TypeAdapter

    return TypeAdapter(list[kind])  # type: ignore[valid-type]


def _plain(adapter: "TypeAdapter[R]", value: R, exclude: dict[str, set[str]] | None = None) -> Any:
    # Defaults are left out, so that a field added in a later release changes no digest.
    return adapter.dump_python(value, mode="json", exclude=exclude, exclude_defaults=True)


def _object(texts: Mapping[str, str]) -> str:
    return "{" + ",".join(f'"{key}":{texts[key]}' for key in sorted(texts)) + "}"


def digest_of(document: dict[str, Any]) -> str:
    return hashlib.sha256(_canonical(document).encode()).hexdigest()


class _Pool(dict[T, int]):
    """Numbers distinct values in the order in which they come."""

    def add(self, value: T) -> int:
        return self.setdefault(value, len(self))
