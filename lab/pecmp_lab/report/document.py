"""A result as JSON. Numbers are in base units, and one that is not finite becomes null."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

from pecmp.topology import Topology
from pecmp_lab.experiments.result import Bars, Cdf, FabricView, Lines, Result, Table

FORMAT = "pecmp-report"
FORMAT_VERSION = 1

KINDS = {Table: "table", Lines: "lines", Cdf: "cdf", Bars: "bars", FabricView: "fabric"}


def to_document(result: Result, name: str) -> dict[str, Any]:
    return {"format": FORMAT, "version": FORMAT_VERSION, "experiment": name, **_plain(result)}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Topology):
        nodes = [{"name": node.name, "tier": node.tier} for node in value.nodes.values()]
        links = [{"ends": [link.a, link.b], "speed": link.speed} for link in value.links]
        return {"name": value.name, "nodes": nodes, "links": links}
    if is_dataclass(value):
        kind = {"kind": KINDS[type(value)]} if type(value) in KINDS else {}
        return kind | {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):  # NumPy's arrays and booleans
        return _plain(value.tolist())
    return [_plain(item) for item in value] if isinstance(value, Iterable) else str(value)
