"""Writes a Topology as a fabric file that states no more than it must.

The file starts with only names and links. It is read back, and whatever then differs from the
topology is added under its field's name. So a field that is added to Topology later is either
written or makes the writing fail; it cannot be lost.
"""

from collections import Counter, defaultdict
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from typing import Any

import yaml

from pecmp.errors import InputError, PecmpError
from pecmp.formats import parse_fabric
from pecmp.formats.native.schema import FORMAT_VERSION
from pecmp.hashing import HashSpec
from pecmp.te_spec import Demand, Settings, TeSpec
from pecmp.topology import Link, Node, Topology
from pecmp.units import exact_duration, exact_rate

_ROUNDS = 3  # an address that is stated can move the automatic ones


class _OneLine(dict[str, Any]):
    pass


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


_Dumper.add_representer(
    _OneLine, lambda dumper, data: dumper.represent_mapping("tag:yaml.org,2002:map", data, True)
)
_Dumper.add_representer(
    tuple, lambda dumper, data: dumper.represent_sequence("tag:yaml.org,2002:seq", data, True)
)


def fabric_file(topology: Topology) -> str:
    """Text that reads back as `topology`. Raises PecmpError if there is none."""
    if topology.rotor:
        raise InputError.of("a rotor network has only one form", "keep its `schedule` section")
    if te := topology.policy.te:
        policy = replace(topology.policy, te=replace(te, demands=_by_pair(te.demands)))
        topology = replace(topology, policy=policy)
    draft = _Draft(topology)
    try:
        draft.complete()
    except InputError as error:
        cause = error.problems[0].cause
    else:
        if not (lost := _differences(topology, draft.read)):
            return draft.text
        cause = f"its {lost[0]} would change"
    raise PecmpError(f"a fabric file cannot hold {topology.name}: {cause}")


class _Draft:
    text: str
    read: Topology

    def __init__(self, topology: Topology) -> None:
        self._wanted = topology
        self._nodes: dict[str, dict[str, Any]] = {name: {} for name in topology.nodes}
        self._with_ports: set[tuple[str, str]] = set()
        hashed = topology.hosts[0].hash if topology.hosts else HashSpec()  # as the fabric's is
        self._settings = {"hash": _changes(hashed, HashSpec())}

    def complete(self) -> None:
        self._write()
        wanted = self._wanted
        for key in ("policy", "selector"):
            self._settings[key] = _changes(getattr(wanted, key), getattr(self.read, key))
        self._with_ports = {(x.a, x.b) for x in set(wanted.links).difference(self.read.links)}
        self._write()
        # A field at a time, since a node's hash follows from its tier.
        for key in [field.name for field in fields(Node)] * _ROUNDS:
            pairs = ((node, self.read.nodes[name]) for name, node in wanted.nodes.items())
            if wrong := [(a, b) for a, b in pairs if getattr(a, key) != getattr(b, key)]:
                for node, read in wrong:
                    self._nodes[node.name][key] = _changes(node, read)[key]
                self._write()

    def _write(self) -> None:
        wanted = self._wanted
        document = {
            "version": FORMAT_VERSION,
            "name": wanted.name,
            "hosts": self._section(wanted.hosts),
            "switches": self._section(wanted.switches),
            "links": list(map(self._link, wanted.links)),
            **self._settings,
        }
        stated = {key: value for key, value in document.items() if value}
        text = yaml.dump(stated, None, _Dumper, sort_keys=False, allow_unicode=True, width=10**6)
        if text != getattr(self, "text", None):
            self.text, self.read = text, parse_fabric(text).topology

    def _section(self, nodes: tuple[Node, ...]) -> object:
        settings = {node.name: _OneLine(self._nodes[node.name]) for node in nodes}
        return settings if any(settings.values()) else list(settings)

    def _link(self, link: Link) -> object:
        stated = _changes(link, Link(link.a, link.b, link.a_port, link.b_port))
        if link.speed:
            stated["speed"] = exact_rate(link.speed)
        stated |= {key: exact_duration(stated[key]) for key in ("delay", "jitter") if key in stated}
        if (link.a, link.b) in self._with_ports:
            stated = {"ports": (link.a_port, link.b_port), **stated}
        return _OneLine(ends=(link.a, link.b), **stated) if stated else (link.a, link.b)


def _changes(wanted: Any, other: Any) -> dict[str, Any]:
    """The fields in which one dataclass differs from another, as YAML holds them."""
    pairs = (
        (f.name, getattr(wanted, f.name), getattr(other, f.name, None)) for f in fields(wanted)
    )
    return {key: _plain(value, was) for key, value, was in pairs if value != was}


def _plain(value: Any, was: Any = None) -> Any:
    if isinstance(value, TeSpec):
        demands = [_OneLine(src=src, dst=dst, demand=rate) for src, dst, rate in value.demands]
        stated = _changes(value.settings, Settings())
        if value.by_source != bool(value.settings.spread):
            stated["by_source"] = value.by_source
        return {**stated, "demands": demands}
    if is_dataclass(value):
        return _changes(value, was)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value if isinstance(value, int | float | None) else str(value)


def _by_pair(demands: tuple[Demand, ...]) -> tuple[Demand, ...]:
    """A file of demands may repeat a pair, but the list in a fabric file may not."""
    rates: dict[tuple[str, str], float] = defaultdict(float)
    for src, dst, rate in demands:
        rates[src, dst] += rate
    return tuple(Demand(a, b, rate) for (a, b), rate in sorted(rates.items()) if a != b)


def _differences(wanted: Topology, read: Topology) -> list[str]:
    """Subnets follow from the addresses, and parallel links have no order."""
    alike = Counter(wanted.links) == Counter(read.links)
    read = replace(read, subnets=wanted.subnets, links=wanted.links if alike else read.links)
    keys = (field.name for field in fields(wanted))
    return [key for key in keys if getattr(wanted, key) != getattr(read, key, None)]
