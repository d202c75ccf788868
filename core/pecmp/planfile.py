"""Plans as JSON files: deterministic, versioned, and sealed with a hash of their content."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from os import PathLike
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from pecmp import spans
from pecmp.errors import InputError
from pecmp.plan import (
    PackedPlan,
    Plan,
    Route,
    SourceRoutes,
    canonical_text,
    digest_of,
    packed_adapter,
)
from pecmp.prefixes import clashes
from pecmp.selectors import MAX_OFFSET_SELECTORS, MAX_SELECTORS, Selectors
from pecmp.table import MAX_GROUP_SLOTS, Matrix
from pecmp.text import read_text
from pecmp.topology import MAX_LANES, OffsetScheme, Topology

FORMAT = "pecmp-plan"
VERSION = 3  # the newest; a plan is written in the oldest format that holds it
MAX_PLAN_BYTES = 256 * 2**20
_TOPOLOGY_HEADER = '{"version":2,"topology":'
_REMEDY = "compile the fabric again with `pecmp compile --output`"


def dumps(plan: Plan) -> str:
    version = 3 if plan.by_source else _version(plan.topology, plan.selectors)
    header = f'"format":"{FORMAT}","version":{version},"digest":"{plan.digest}"'
    return f"{{{header},{plan.once(canonical_text)[1:]}\n"


def _version(topology: Topology, selectors: Selectors | None = None) -> int:
    """A release that reads format 1 would skip these fields, and so misread the rest."""
    policy = topology.policy
    newer = (
        any(host.prefixes for host in topology.hosts),
        any(link.delay or not link.routed for link in topology.links),
        policy.offsets is OffsetScheme.LANES or policy.max_lanes != MAX_LANES,
        policy.path_health,
        selectors and selectors.lanes,
    )
    return 2 if any(newer) else 1


def is_plan(text: str) -> bool:
    """Tells a plan from a fabric file by its first characters."""
    return re.search(rf'"format"\s*:\s*"{FORMAT}"', text[:512]) is not None


def is_plan_file(path: Path) -> bool:
    """False also for what cannot be read, or only once, as a pipe; the fabric reader takes that."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return is_plan(file.read(1024).replace(b"\0", b"").decode("latin-1"))
    except OSError:
        return False


def dumps_topology(topology: Topology) -> str:
    text = TypeAdapter(Topology).dump_json(topology, exclude_defaults=True).decode()
    # Format 1 has no header, so a controller that knows no other refuses one that has.
    return text if _version(topology) == 1 else f"{_TOPOLOGY_HEADER}{text}}}"


def loads_topology(text: str, file: str | None = None) -> Topology:
    if text.startswith(_TOPOLOGY_HEADER):
        text = text[len(_TOPOLOGY_HEADER) : -1]
    with _refusing_malformed(file):
        topology = TypeAdapter(Topology).validate_json(text)
        _check_topology(topology)
        return topology


def load(path: str | PathLike[str]) -> Plan:
    return loads(read_text(path, MAX_PLAN_BYTES), str(path))


def loads(text: str, file: str | None = None) -> Plan:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError.of(f"is not JSON ({error.msg})", _REMEDY, file, error.lineno) from error
    except (RecursionError, ValueError) as error:
        raise InputError.of("is nested too deeply or has a huge number", _REMEDY, file) from error
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError.of("is not a pecmp plan", _REMEDY, file)
    if (version := document.pop("version", None)) not in range(1, VERSION + 1):
        cause = f"has plan format {version!r}, and this release reads up to format {VERSION}"
        raise InputError.of(cause, f"upgrade pecmp, or {_REMEDY}", file)
    if document.pop("digest", None) != digest_of(document):
        raise InputError.of("does not match its digest: it was edited or damaged", _REMEDY, file)
    with _refusing_malformed(file):
        return _plan(packed_adapter().validate_python(document))


@contextmanager
def _refusing_malformed(file: str | None) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise InputError.of(f"is malformed ({cause})", _REMEDY, file) from error
    except (LookupError, ValueError) as error:
        raise InputError.of(f"is malformed ({error})", _REMEDY, file) from error


def _plan(packed: PackedPlan) -> Plan:
    matrices = [
        Matrix(tuple(packed.groups[group] for group in rows), packed.row_maps[row_map])
        for rows, row_map in packed.matrices
    ]
    tables = [tuple(Route(own, matrices[m], flag) for own, m, flag in t) for t in packed.tables]
    routes = {node: tables[packed.nodes[node]] for node in packed.topology.nodes}
    plan = Plan(
        packed.topology,
        packed.selectors,
        routes,
        packed.notes,
        packed.oversubscription or {},
        packed.kept_paths,
        packed.rotor,
        tuple(
            SourceRoutes(sources, {node: tables[table] for node, table in own.items()})
            for sources, own in packed.by_source
        ),
    )
    _check_topology(plan.topology)
    _check_selectors(plan.selectors)
    ports_needed = {id(matrix): _ports_needed(matrix) for matrix in matrices}
    _check_sources(plan)
    for node, own in chain(routes.items(), *(each.routes.items() for each in plan.by_source)):
        if any(ports_needed[id(r.matrix)] > len(plan.topology.ports[node]) for r in own):
            raise ValueError(f"a group of {node} names a port that it lacks")
        _check_destinations(node, own, len(plan.topology.destinations))
    return plan


def _check_topology(topology: Topology) -> None:
    if len(topology.nodes) != len(topology.hosts) + len(topology.switches):
        raise ValueError("two nodes have one name")
    named = {end for link in topology.links for end in (link.a, link.b)}
    named.update(host for subnet in topology.subnets for host in subnet.hosts)
    if unknown := named - topology.nodes.keys():
        raise ValueError(f"{min(unknown)} is used but is not a node")
    if any(switch.prefixes for switch in topology.switches):
        raise ValueError("a switch has prefixes")
    if clash := next(clashes(topology.nodes.values()), None):
        raise ValueError(str(clash))


def _check_selectors(selectors: Selectors) -> None:
    first, second = selectors.codes
    offsets = selectors.offsets
    named = {*selectors.start, *selectors.lanes, *(t for own in selectors.successors for t in own)}
    if not 0 < len(offsets) <= min(len(first), MAX_OFFSET_SELECTORS):
        raise ValueError("the number of offset selectors is out of range")
    if len(first) != len(second) or len(first) > MAX_SELECTORS:
        raise ValueError("the banks differ in size or are too large")
    if not selectors.start or not named <= set(offsets):
        raise ValueError("a start, a lane or a successor is not an offset selector")


def _check_sources(plan: Plan) -> None:
    pieces = [span for own in plan.by_source for span in own.sources]
    if not all(0 <= start < stop <= len(plan.topology.destinations) for start, stop in pieces):
        raise ValueError("routes are for a source that the fabric lacks")
    if spans.size(pieces) != spans.size(spans.merge(pieces)):
        raise ValueError("a source has two sets of routes")
    if any(plan.topology.nodes[node].is_host for own in plan.by_source for node in own.routes):
        raise ValueError("a host has routes by source")


def _ports_needed(matrix: Matrix) -> int:
    if not matrix.rows or not all(0 < len(row) <= MAX_GROUP_SLOTS for row in matrix.rows):
        raise ValueError("a group is empty or too large")
    if not all(0 <= row < len(matrix.rows) for row in matrix.row_of):
        raise ValueError("a selector names a row that its matrix lacks")
    if min(map(min, matrix.rows)) < 0:
        raise ValueError("a group names a negative port")
    return 1 + max(map(max, matrix.rows))


def _check_destinations(node: str, routes: tuple[Route, ...], destinations: int) -> None:
    pieces = [span for route in routes for span in route.destinations]
    if not all(0 <= start < stop <= destinations for start, stop in pieces):
        raise ValueError(f"a route of {node} names a destination that the fabric lacks")
    if spans.size(pieces) != spans.size(spans.merge(pieces)):
        raise ValueError(f"routes of {node} overlap")
