"""How one version differs from another, for people."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from itertools import chain, islice
from typing import Any

from pecmp.cost import table_cost
from pecmp.packet import Prefix
from pecmp.table import NodeTable, SourceTable
from pecmp.topology import Topology
from pecmp_controller.drains import link_name
from pecmp_controller.versions import Version
from pecmp_proto.v1 import node_pb2
from pecmp_proto.v1 import operator_pb2 as pb

_MAX_CHANGES_LISTED = 1000
_MAX_VALUE_LENGTH = 60
_LISTED_APART = {"hosts", "switches", "links", "subnets"}


def describe_change(old: Version | None, new: Version, in_detail: bool) -> pb.Outcome:
    before = old.cookies if old else {}
    nodes = [node for node, cookie in new.cookies.items() if before.get(node) != cookie]
    changes = _topology_changes(old.intent if old else None, new.intent)
    listed = list(islice(changes, _MAX_CHANGES_LISTED))
    if more := sum(1 for _ in changes):
        listed.append(f"and {more} more")
    return pb.Outcome(
        changed=True,
        changes=listed,
        tables=[_table_diff(old, new, node) for node in nodes] if in_detail else [],
        tables_changed=len(nodes),
        notes=new.plan.notes,
    )


def _topology_changes(old: Topology | None, new: Topology) -> Iterator[str]:
    """Lines that start with +, - or ~."""
    if old is None:
        counts = f"{len(new.hosts)} hosts, {len(new.switches)} switches, {len(new.links)} links"
        yield f"+ fabric {new.name}: {counts}"
        return
    for field in fields(new):
        if field.name not in _LISTED_APART:
            changes = _differences(field.name, getattr(old, field.name), getattr(new, field.name))
            yield from (f"~ {change}" for change in changes)
    before, after = _parts(old, new), _parts(new, old)
    yield from (f"- {name}" for name in before if name not in after)
    for name, part in after.items():
        if name not in before:
            yield f"+ {name}"
        elif before[name] != part:
            yield f"~ {name}: {', '.join(_differences('', before[name], part))}"


def _table_diff(old: Version | None, new: Version, node: str) -> pb.TableDiff:
    had = old if old and node in old.tables else None
    before, after = _routes(had.plan.table(node)) if had else {}, _routes(new.plan.table(node))
    is_host = node in new.hosts

    def cost(version: Version | None) -> pb.TableCost | None:
        if version is None or is_host:
            return None
        used = table_cost(version.plan, node)
        return pb.TableCost(groups=used.groups, members=used.members)

    return pb.TableDiff(
        node=node,
        kind=node_pb2.NODE_KIND_HOST if is_host else node_pb2.NODE_KIND_SWITCH,
        prefixes_added=len(after.keys() - before.keys()),
        prefixes_removed=len(before.keys() - after.keys()),
        prefixes_changed=sum(before[p] != after[p] for p in before.keys() & after.keys()),
        cost_before=cost(had),
        cost_after=cost(new),
    )


def _parts(topology: Topology, other: Topology) -> Mapping[str, object]:
    """Without the very objects that `other` has too, which after a drain are nearly all."""
    shared = set(map(id, chain(other.hosts, other.switches, other.links)))
    return {
        **{f"host {h.name}": h for h in topology.hosts if id(h) not in shared},
        **{f"switch {s.name}": s for s in topology.switches if id(s) not in shared},
        **{f"link {link_name(k)}": k for k in topology.links if id(k) not in shared},
    }


def _differences(path: str, old: Any, new: Any) -> Iterator[str]:
    if old == new:
        return
    if is_dataclass(old) and is_dataclass(new):
        for name in (field.name for field in fields(old)):
            inner = f"{path}.{name}" if path else name
            yield from _differences(inner, getattr(old, name), getattr(new, name))
    elif path == "drained":
        yield "drained" if new else "undrained"
    elif len(change := f"{old} -> {new}") <= _MAX_VALUE_LENGTH:
        yield f"{path} {change}"
    else:
        yield f"{path} changed"


def _routes(table: NodeTable) -> dict[tuple[tuple[Prefix, ...], Prefix], object]:
    """By sources and prefix. Ports go by name, since a new port shifts the others' indexes."""
    routes: dict[tuple[tuple[Prefix, ...], Prefix], object] = {}
    for own in (SourceTable((), table.routes), *table.by_source):
        for route in own.routes:
            rows = [[table.ports[index].name for index in row] for row in route.matrix.rows]
            keys = ((own.prefixes, prefix) for prefix in route.prefixes)
            routes.update(dict.fromkeys(keys, (rows, route.matrix.row_of, route.symmetric)))
    return routes
